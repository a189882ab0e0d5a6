//! f = 1 in one region, with no delays.

use anyhow::{Context, Result, ensure};
use tokio::time::sleep;

use super::entrance::{CALLERS, Entrance, HOME, start};
use super::{Lab, works};
use crate::figures::Record;
use crate::load::{Data, Load, Op, Target};
use crate::systems::Usage;

pub async fn idle(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let spider = lab.start_spider("--regions virginia").await?;
    let client = spider.rust_client(HOME)?;
    client.perform(Op::Put, Data::of(1), 0).await?;
    sleep(lab.options.seconds / 2).await;
    // One long run, since CPU time is counted in hundredths of a second.
    let usage = Usage::start(&spider.processes()?)?;
    sleep(lab.options.seconds * 5).await;
    let run = usage.finish(0)?;
    client.perform(Op::StrongRead, Data::of(1), 0).await.context("the idle cluster no longer serves")?;
    record.add("idle", "Spider", "no load", run);
    Ok(())
}

pub async fn against_etcd(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let sets = works::data(&lab.options.only, lab.options.keys);
    let (_spider, gateway, rust) = start(lab, &sets).await?;
    let cluster = lab.start_etcd().await?;
    record.setup.method += &format!(", etcd {}", cluster.version);
    let targets = Target::etcd_connections(cluster.leader, lab.options.connections).await?;
    let etcd = Entrance { name: "etcd", targets, processes: cluster.processes.clone() };
    etcd.fill(lab, &sets).await?;
    for work in works::chosen(&lab.options.only) {
        for _ in 0..lab.options.runs {
            for (system, entrance) in [("etcd", &etcd), ("Spider", if work.is_native { &rust } else { &gateway })] {
                record.add(work.op.name(), system, &work.case(), entrance.run(lab, work.load(lab.options.keys)).await?);
            }
        }
    }
    ensure!(cluster.has_kept_its_leader().await?, "etcd changed its leader, so it was not driven at its best");
    Ok(())
}

pub async fn more_data(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let (small, large) = (Data::of(lab.options.keys), Data::of(10 * lab.options.keys));
    let (_large, _, to_large) = start(lab, &[large]).await?;
    let (_small, _, to_small) = start(lab, &[small]).await?;
    for op in [Op::Put, Op::WeakRead] {
        for _ in 0..lab.options.runs {
            for (case, data, entrance) in [("1× keys", small, &to_small), ("10× keys", large, &to_large)] {
                record.add(op.name(), entrance.name, case, entrance.run(lab, Load { op, data, pace: CALLERS }).await?);
            }
        }
    }
    Ok(())
}

pub async fn overload(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let data = Data::of(lab.options.keys);
    let (_spider, gateway, rust) = start(lab, &[data]).await?;
    for entrance in [rust, gateway] {
        for _ in 0..lab.options.runs {
            let (peak, pace) = entrance.find_overload(lab, data).await?;
            record.add("put", entrance.name, "peak", peak);
            record.add("put", entrance.name, "4× peak", entrance.run(lab, Load { op: Op::Put, data, pace }).await?);
        }
    }
    Ok(())
}
