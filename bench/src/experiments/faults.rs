//! Every rate, with one replica of each group lying, and then with those two down.

use anyhow::{Result, ensure};

use super::entrance::{Entrance, HOME, start};
use super::{Lab, works};
use crate::figures::Record;

/// Each that makes a replica cost the others time without getting it replaced.
const LIES: &str = "replies,payloads,reports,accepts";

pub async fn run(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let (spider, mut gateway, mut rust) = start(lab, &works::data(&lab.options.only, lab.options.keys)).await?;
    let follower = if spider.leader().await? == "agreement-1" { "agreement-2" } else { "agreement-1" };
    let faulty = [follower.to_owned(), format!("{HOME}-0")];
    rates(lab, record, "all well", [&gateway, &rust]).await?;

    faulty.iter().try_for_each(|replica| spider.tell_to_lie(replica, LIES))?;
    rates(lab, record, "lying", [&gateway, &rust]).await?;
    ensure!(rust.targets[0].has_met_a_liar().await, "no replica lied; build spider with `--features lying`");

    faulty.iter().try_for_each(|replica| spider.kill(replica))?;
    [&mut gateway, &mut rust].into_iter().for_each(|it| it.processes.retain(|process| !faulty.contains(&process.name)));
    rates(lab, record, "down", [&gateway, &rust]).await
}

async fn rates(lab: &Lab, record: &mut Record, state: &str, entrances: [&Entrance; 2]) -> Result<()> {
    for _ in 0..lab.options.runs {
        for work in works::chosen(&lab.options.only).filter(|work| work.is_rate()) {
            let run = entrances[usize::from(work.is_native)].run(lab, work.load(lab.options.keys)).await?;
            record.add(work.op.name(), state, &work.case(), run);
        }
    }
    Ok(())
}
