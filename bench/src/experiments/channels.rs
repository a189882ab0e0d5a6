//! IRMC-RC against IRMC-SC between Virginia and Tokyo. Each value crosses twice: to be ordered, and to be executed.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use super::Lab;
use crate::figures::{Record, Run};
use crate::load::{Data, Load, Op, Pace, Target};
use crate::systems::Spider;

const SIZES: [(&str, usize); 4] = [("256 B", 256), ("1 KiB", 1 << 10), ("4 KiB", 4 << 10), ("16 KiB", 16 << 10)];
/// The callers keep up to this much under way, to fill a round trip of 150 ms.
const OPEN_BYTES: usize = 8 << 20;
/// One identity may have only a quarter of that open.
const CLIENTS: usize = 4;
/// A caller has its answer before the slowest replica has sent its copy.
const STRAGGLERS: Duration = Duration::from_millis(200);

pub async fn run(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let mut systems = Vec::new();
    for (name, kind) in [("IRMC-RC", "rc"), ("IRMC-SC", "sc")] {
        let shape = "--wan --regions virginia,tokyo --groups tokyo";
        let spider = lab.start_spider(&format!("{shape} --channel {kind}")).await?;
        systems.push((name, spider.new_clients("tokyo", CLIENTS).await?, spider));
    }
    for (case, value_bytes) in SIZES {
        let pace = Pace::Callers((OPEN_BYTES / value_bytes).min(8000));
        let load = Load { op: Op::Put, data: Data { keys: lab.options.keys, value_bytes }, pace };
        for _ in 0..lab.options.runs {
            for (name, client, spider) in &systems {
                record.add("put", name, case, measure(spider, client, load, lab.options.seconds).await?);
            }
        }
    }
    Ok(())
}

async fn measure(spider: &Spider, client: &[Target], load: Load, length: Duration) -> Result<Run> {
    let before = spider.wide_area_bytes().await?;
    let mut run = load.run(client, &spider.processes()?, length).await?;
    sleep(STRAGGLERS).await;
    let bytes = spider.wide_area_bytes().await? - before;
    run.set("wide_area_kib", run.get("ops").map(|ops| bytes / ops / 1024.0));
    for (name, prefix) in [("agreement_cpu_us", "cpu_us/agreement-"), ("execution_cpu_us", "cpu_us/tokyo-")] {
        let of_group = run.values.iter().filter(|(name, _)| name.starts_with(prefix) && !name.ends_with("gateway"));
        run.set(name, of_group.map(|(_, us)| *us).reduce(|a, b| a + b));
    }
    Ok(run)
}
