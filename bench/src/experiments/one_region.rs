//! f = 1 in one region, with no delays.

use anyhow::{Context, Result, ensure};
use tokio::time::sleep;

use super::Lab;
use super::entrance::{CALLERS, Entrance, HOME, start};
use crate::figures::Record;
use crate::load::{Data, Load, Op, Pace, Target};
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
    let data = Data::of(lab.options.keys);
    let (_spider, gateway, rust) = start(lab, data).await?;
    let cluster = lab.start_etcd().await?;
    record.setup.method += &format!(", etcd {}", cluster.version);
    let targets = Target::etcd_connections(cluster.leader, lab.options.connections).await?;
    let etcd = Entrance { name: "etcd", targets, processes: cluster.processes.clone() };
    etcd.targets[0].fill(data).await?;
    etcd.warm_up(lab, data).await;
    let (all, by_etcd_api) = ([&etcd, &gateway, &rust], [&etcd, &gateway]);
    for (op, callers, case, entrances) in [
        (Op::Put, 256, "256 clients", &all[..]),
        (Op::StrongRead, 256, "256 clients", &by_etcd_api),
        (Op::WeakRead, 256, "256 clients", &by_etcd_api),
        (Op::Put, 1, "1 client", &by_etcd_api),
    ] {
        for _ in 0..lab.options.runs {
            for entrance in entrances {
                let run = entrance.run(lab, Load { op, data, pace: Pace::Callers(callers) }).await?;
                record.add(op.name(), entrance.name, case, run);
            }
        }
    }
    ensure!(cluster.has_kept_its_leader().await?, "etcd changed its leader, so it was not driven at its best");
    Ok(())
}

pub async fn more_data(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let (small, large) = (Data::of(lab.options.keys), Data::of(10 * lab.options.keys));
    let (_large, _, to_large) = start(lab, large).await?;
    let (_small, _, to_small) = start(lab, small).await?;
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
    let (_spider, gateway, rust) = start(lab, data).await?;
    for entrance in [rust, gateway] {
        for _ in 0..lab.options.runs {
            let (peak, pace) = entrance.find_overload(lab, data).await?;
            record.add("put", entrance.name, "peak", peak);
            record.add("put", entrance.name, "4× peak", entrance.run(lab, Load { op: Op::Put, data, pace }).await?);
        }
    }
    Ok(())
}
