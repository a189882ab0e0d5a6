//! Where the CPU goes under each load. It is printed, and not saved.

use anyhow::Result;

use super::entrance::{Entrance, start};
use super::wide_area::{self, Deployment, REGIONS};
use super::{Lab, works};
use crate::figures::Record;
use crate::load::{Load, Op};
use crate::systems::Profiler;

pub async fn run(lab: &mut Lab, record: &mut Record) -> Result<()> {
    one_region(lab, record).await?;
    if lab.options.only.is_empty() { four_regions(lab, record).await } else { Ok(()) }
}

async fn one_region(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let (_spider, gateway, rust) = start(lab, &works::data(&lab.options.only, lab.options.keys)).await?;
    for work in works::chosen(&lab.options.only) {
        let entrance = if work.is_native { &rust } else { &gateway };
        sample(lab, record, entrance, &work.case(), work.load(lab.options.keys)).await?;
    }
    Ok(())
}

async fn four_regions(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let deployment = Deployment::start(lab, "").await?;
    let targets = deployment.clients.iter().step_by(REGIONS.len()).cloned().collect();
    let home = Entrance { name: "Spider", targets, processes: deployment.spider.processes()? };
    sample(lab, record, &home, "four regions", wide_area::load(Op::Put, home.targets.len())).await
}

async fn sample(lab: &Lab, record: &mut Record, entrance: &Entrance, case: &str, load: Load) -> Result<()> {
    let samples = lab.scratch.join(format!("{} {case}.perf", load.op.name()).replace(' ', "-").replace(',', ""));
    let profiler = Profiler::start(&samples).await?;
    let mut run = load.run(&entrance.targets, &entrance.processes, lab.options.seconds).await?;
    for (part, share) in profiler.finish(&samples)? {
        run.set(format!("percent/{part}"), 100.0 * share);
    }
    record.add(load.op.name(), "Spider", case, run);
    Ok(())
}
