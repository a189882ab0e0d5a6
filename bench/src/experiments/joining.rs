//! São Paulo joins while the other regions keep sending.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::wide_area::{Deployment, bft, load};
use super::{Lab, REGIONS};
use crate::figures::{Record, Run};
use crate::load::Op;

const NEWCOMER: &str = "sao-paulo";
/// The points of the plot, in each run's length.
const POINTS: u32 = 4;

pub async fn run(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let weighted = format!("{},{NEWCOMER} --heavy virginia,oregon", bft("virginia"));
    for (system, options) in [("Spider", String::new()), ("BFT", bft("virginia")), ("BFT-WV", weighted)] {
        for op in [Op::Put, Op::WeakRead] {
            let deployment = Deployment::start(lab, &options).await?;
            join(&deployment, lab.options.seconds, op, system, record).await?;
        }
    }
    Ok(())
}

async fn join(deployment: &Deployment, length: Duration, op: Op, system: &str, record: &mut Record) -> Result<()> {
    let Deployment { clients, spider, .. } = deployment;
    let (revision, ended, started) = (clients[0].revision().await?, Notify::new(), Instant::now());
    let count = clients.len() / REGIONS.len();
    let newcomers = async {
        let outcome = async {
            sleep(length).await;
            spider.add_region(NEWCOMER).await?;
            let clients = spider.new_clients(NEWCOMER, count).await?;
            anyhow::Ok((Instant::now(), load(op, count).send(&clients, sleep(length)).await))
        };
        let outcome = outcome.await;
        ended.notify_one();
        outcome
    };
    let (mut samples, newcomers) = tokio::join!(load(op, clients.len()).send(clients, ended.notified()), newcomers);
    let (joined, newcomers) = newcomers?;
    let mut alone = newcomers.summary(Run::default(), |_| true);
    alone.set("setup_s", (joined - started - length).as_secs_f64());
    samples.all.extend(newcomers.all);

    // Connecting the newcomers took one write each, and one for them all.
    let made = clients[0].revision().await? - revision - (count as i64 + 1);
    let problems = samples.check_revisions(op, made).into_iter().chain(deployment.check_leader().await?).collect();
    let between = |from: Instant, to: Instant, shared: Run| {
        let mut run = samples.summary(shared, |sample| (from..to).contains(&sample.began));
        run.values.retain(|name, _| !name.ends_with("per_s"));
        run
    };
    let shared = Run { problems, ..Run::default() };
    alone.problems.extend(shared.problems.clone());
    record.add(op.name(), system, "all, before", between(started, started + length, shared.clone()));
    record.add(op.name(), system, "all, during setup", between(started + length, joined, shared.clone()));
    record.add(op.name(), system, "all, after", between(joined, joined + length, shared));
    record.add(op.name(), system, NEWCOMER, alone);

    let step = length / POINTS;
    let before = (joined - started).div_duration_f64(step) as u32;
    for point in 0..before + POINTS {
        let from = joined - step * before + step * point;
        let second = (f64::from(point) - f64::from(before) + 0.5) * step.as_secs_f64();
        // Its errors are in the figures above.
        let run = Run { problems: Vec::new(), ..between(from, from + step, Run::default()) };
        record.add_quietly(&format!("{} over time", op.name()), system, &format!("{second:.3}"), run);
    }
    Ok(())
}
