//! f = 1 in one region, with no delays.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::time::sleep;

use super::Lab;
use crate::figures::{Record, Run};
use crate::load::{Data, Load, Op, Pace, Target};
use crate::systems::{Process, Profiler, Spider, Usage};

const HOME: &str = "virginia";
const CALLERS: Pace = Pace::Callers(256);
/// Lets the last run's background work end, so that it is not charged to another system.
const REST: Duration = Duration::from_millis(150);

/// One way into one cluster.
struct Entrance {
    name: &'static str,
    targets: Vec<Target>,
    processes: Vec<Process>,
}

impl Entrance {
    async fn run(&self, lab: &Lab, load: Load) -> Result<Run> {
        sleep(REST).await;
        load.run(&self.targets, &self.processes, lab.options.seconds).await
    }

    async fn warm_up(&self, lab: &Lab, data: Data) {
        Load { op: Op::Put, data, pace: CALLERS }.send(&self.targets, sleep(lab.options.seconds / 4)).await;
    }
}

/// A filled cluster, its gateway, and its Rust client.
async fn start(lab: &mut Lab, data: Data) -> Result<(Spider, Entrance, Entrance)> {
    let spider = lab.start_spider("--regions virginia").await?;
    let (client, mut processes) = (spider.rust_client(HOME)?, spider.processes()?);
    eprintln!("  writing {} keys", data.keys);
    client.fill(data).await?;
    let leader = spider.leader().await?;
    processes.iter_mut().filter(|process| process.name == leader).for_each(|process| process.name += " (leader)");
    let targets = Target::etcd_connections(spider.gateway(HOME)?, lab.options.connections).await?;
    let gateway = Entrance { name: "Spider gateway", targets, processes: processes.clone() };
    gateway.warm_up(lab, data).await;
    Ok((spider, gateway, Entrance { name: "Spider Rust client", targets: vec![client], processes }))
}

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

pub async fn profile(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let data = Data::of(lab.options.keys);
    let (_spider, gateway, rust) = start(lab, data).await?;
    for (op, entrance, callers, case) in [
        (Op::Put, &gateway, 256, "256 clients"),
        (Op::Put, &rust, 256, "256 clients"),
        (Op::StrongRead, &gateway, 256, "256 clients"),
        (Op::WeakRead, &gateway, 256, "256 clients"),
        (Op::Put, &gateway, 1, "1 client"),
    ] {
        let samples = lab.scratch.join(format!("{} {} {case}.perf", op.name(), entrance.name).replace(' ', "-"));
        let profiler = Profiler::start(&samples).await?;
        let load = Load { op, data, pace: Pace::Callers(callers) };
        let mut run = load.run(&entrance.targets, &entrance.processes, lab.options.seconds * lab.options.runs).await?;
        for (part, share) in profiler.finish(&samples)? {
            run.set(format!("percent/{part}"), 100.0 * share);
        }
        record.add(op.name(), entrance.name, case, run);
    }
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
            // Enough callers to keep every stage busy, and too few to be refused.
            let peak = entrance.run(lab, Load { op: Op::Put, data, pace: Pace::Callers(2048) }).await?;
            let rate = peak.get("per_s").filter(|rate| *rate > 0.0);
            record.add("put", entrance.name, "peak", peak);
            let pace = Pace::PerSecond(4.0 * rate.context("there is no peak to exceed")?);
            record.add("put", entrance.name, "4× peak", entrance.run(lab, Load { op: Op::Put, data, pace }).await?);
        }
    }
    Ok(())
}
