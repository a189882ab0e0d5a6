//! Latencies in the paper's setting: four regions, each with 50 clients that together send 100 requests a second.

use anyhow::Result;
use futures::future::try_join_all;
use tokio::time::sleep;

use super::Lab;
use crate::figures::Record;
use crate::load::{Data, Load, Op, Pace, Target};
use crate::systems::Spider;

pub const REGIONS: [&str; 4] = ["virginia", "oregon", "ireland", "tokyo"];
const DATA: Data = Data::of(1000);

/// The load of this many clients.
pub fn load(op: Op, clients: usize) -> Load {
    Load { op, data: DATA, pace: Pace::PerSecond(2.0 * clients as f64) }
}

/// The options for one replica in each region, with the leader in this one.
pub fn bft(leader: &str) -> String {
    let others: Vec<_> = REGIONS.into_iter().filter(|region| *region != leader).collect();
    format!("--agreement-executes --agreement {leader},{}", others.join(","))
}

pub struct Deployment {
    options: String,
    /// Client `n` is in region `n % 4`.
    pub clients: Vec<Target>,
    pub spider: Spider,
}

impl Deployment {
    pub async fn start(lab: &mut Lab, options: &str) -> Result<Self> {
        let spider = lab.start_spider(&format!("--wan --regions {} {options}", REGIONS.join(","))).await?;
        spider.rust_client(REGIONS[0])?.fill(DATA).await?;
        let count = lab.options.clients.into();
        let by_region = try_join_all(REGIONS.map(|region| spider.new_clients(region, count))).await?;
        let clients = (0..count).flat_map(|index| by_region.iter().map(move |clients| clients[index].clone()));
        let clients: Vec<_> = clients.collect();
        load(Op::WeakRead, clients.len()).send(&clients, sleep(lab.options.seconds / 4)).await;
        Ok(Self { options: options.into(), clients, spider })
    }

    /// Where the replicas are far apart, a figure holds only for the leader that it names.
    pub async fn check_leader(&self) -> Result<Option<String>> {
        if !self.options.contains("--agreement ") {
            return Ok(None);
        }
        let leader = self.spider.leader().await?;
        Ok((leader != "agreement-0").then(|| format!("the leader was {leader:?}, and not agreement-0")))
    }
}

/// Measures each region's latency in the deployment with these options.
async fn latencies(lab: &mut Lab, record: &mut Record, system: &str, options: &str, op: Op, apart: bool) -> Result<()> {
    let deployment = match lab.kept.take().filter(|kept| kept.options == options) {
        Some(kept) => kept,
        None => Deployment::start(lab, options).await?,
    };
    let (processes, lanes) = (deployment.spider.processes()?, [0, 1, 2, 3]);
    let at_once = if apart || lab.options.regions_in_turn { 1 } else { REGIONS.len() };
    // A weak read takes no time to speak of, so a shorter run gives samples enough.
    let length = if op == Op::WeakRead { lab.options.seconds / 2 } else { lab.options.seconds };
    for _ in 0..lab.options.runs {
        for senders in lanes.chunks(at_once) {
            let clients = deployment.clients.iter().zip(lanes.iter().cycle());
            let clients: Vec<_> = clients.filter(|(_, lane)| senders.contains(lane)).map(|(c, _)| c.clone()).collect();
            let (samples, mut shared) = load(op, clients.len()).measure(&clients, &processes, length).await?;
            shared.values.retain(|name, _| !name.contains('/'));
            shared.problems.extend(deployment.check_leader().await?);
            for (lane, &sender) in senders.iter().enumerate() {
                let run = samples.summary(shared.clone(), |sample| sample.lane % at_once == lane);
                record.add(op.name(), system, REGIONS[sender], run);
            }
        }
    }
    lab.kept = Some(deployment);
    Ok(())
}

pub async fn above_the_wire(lab: &mut Lab, record: &mut Record) -> Result<()> {
    latencies(lab, record, "Spider", "", Op::Put, true).await?;
    latencies(lab, record, "Spider", "", Op::StrongRead, true).await?;
    latencies(lab, record, "Spider", "", Op::WeakRead, true).await
}

pub async fn writes(lab: &mut Lab, record: &mut Record) -> Result<()> {
    latencies(lab, record, "Spider", "", Op::Put, false).await?;
    for leader in REGIONS.into_iter().rev() {
        latencies(lab, record, &format!("BFT, leader in {leader}"), &bft(leader), Op::Put, false).await?;
    }
    Ok(())
}

pub async fn reads(lab: &mut Lab, record: &mut Record) -> Result<()> {
    for (system, options) in [("BFT", bft("virginia")), ("Spider", String::new())] {
        for op in [Op::StrongRead, Op::WeakRead] {
            latencies(lab, record, system, &options, op, false).await?;
        }
    }
    Ok(())
}

pub async fn modularity(lab: &mut Lab, record: &mut Record) -> Result<()> {
    for (system, options) in [("Spider", ""), ("Spider-1E", "--groups virginia"), ("Spider-0E", "--agreement-executes")]
    {
        latencies(lab, record, system, options, Op::Put, false).await?;
    }
    Ok(())
}

pub async fn two_faults(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let nearby = REGIONS.into_iter().zip(["ohio", "california", "london", "seoul"]);
    let executing = nearby.flat_map(|(region, nearby)| [3, 4].map(|index| format!("{region}-{index}={nearby}")));
    let places: Vec<_> = (4..7).map(|index| format!("agreement-{index}=ohio")).chain(executing).collect();
    // With all regions sending at once, Spider's 27 replicas would only measure the wait for a core.
    latencies(lab, record, "Spider", &format!("--faults 2 --place {}", places.join(",")), Op::Put, true).await?;
    latencies(lab, record, "BFT", &format!("{},ohio,california,london", bft("virginia")), Op::Put, true).await
}
