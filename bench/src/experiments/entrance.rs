//! The ways in which a load enters a cluster.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::sleep;

use super::Lab;
use crate::figures::Run;
use crate::load::{Data, Load, Op, Pace, Target};
use crate::systems::{Process, Spider};

pub const HOME: &str = "virginia";
pub const CALLERS: Pace = Pace::Callers(256);
/// Lets the last run's background work end, so that it is not charged to another system.
const REST: Duration = Duration::from_millis(150);

/// One way into one cluster.
pub struct Entrance {
    pub name: &'static str,
    pub targets: Vec<Target>,
    pub processes: Vec<Process>,
}

impl Entrance {
    pub async fn run(&self, lab: &Lab, load: Load) -> Result<Run> {
        sleep(REST).await;
        load.run(&self.targets, &self.processes, lab.options.seconds).await
    }

    /// A run of puts at their peak, and four times its rate.
    pub async fn find_overload(&self, lab: &Lab, data: Data) -> Result<(Run, Pace)> {
        // Enough callers to keep every stage busy, and too few to be refused.
        let peak = self.run(lab, Load { op: Op::Put, data, pace: Pace::Callers(2048) }).await?;
        let rate = peak.get("per_s").filter(|rate| *rate > 0.0).context("there is no peak to exceed")?;
        Ok((peak, Pace::PerSecond(4.0 * rate)))
    }

    /// Writes every key, and warms up.
    pub async fn fill(&self, lab: &Lab, sets: &[Data]) -> Result<()> {
        for &data in sets {
            self.targets[0].fill(data).await?;
            Load { op: Op::WeakRead, data, pace: CALLERS }.send(&self.targets, sleep(lab.options.seconds / 8)).await;
        }
        Ok(())
    }
}

/// A filled cluster, its gateway, and its Rust client.
pub async fn start(lab: &mut Lab, sets: &[Data]) -> Result<(Spider, Entrance, Entrance)> {
    let spider = lab.start_spider("--regions virginia").await?;
    let (client, mut processes) = (spider.rust_client(HOME)?, spider.processes()?);
    let leader = spider.leader().await?;
    processes.iter_mut().filter(|process| process.name == leader).for_each(|process| process.name += " (leader)");
    let targets = Target::etcd_connections(spider.gateway(HOME)?, lab.options.connections).await?;
    let gateway = Entrance { name: "Spider gateway", targets, processes: processes.clone() };
    gateway.fill(lab, sets).await?;
    Ok((spider, gateway, Entrance { name: "Spider Rust client", targets: vec![client], processes }))
}
