//! Sends operations, times them, and checks that they happened.

mod etcd_client;
mod samples;
mod target;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
pub use etcd_client::EtcdClient;
pub use samples::{Outcome, Sample, Samples};
pub use target::{Data, Op, Target};
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};

use crate::figures::Run;
use crate::systems::{Process, Usage};

/// A paced load starts nothing while this many are open, and then offers less than it was asked to.
const MAX_OPEN: usize = 65_536;
/// A paced load that is behind starts this many before it lets answers in.
const BURST: u64 = 256;

/// Runs on through all runs, so that no run finds the keys of the last one in a cache.
static NEXT_INDEX: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// Each starts its next operation when its last has ended.
    Callers(usize),
    /// Starts them on time, however many are still open.
    PerSecond(f64),
}

#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub op: Op,
    pub data: Data,
    pub pace: Pace,
}

impl Load {
    pub async fn run(self, targets: &[Target], processes: &[Process], length: Duration) -> Result<Run> {
        let (samples, shared) = self.measure(targets, processes, length).await?;
        Ok(samples.summary(shared, |_| true))
    }

    /// Gives the samples, and what holds for all of them: CPU, memory, and the check of the revision.
    pub async fn measure(self, targets: &[Target], processes: &[Process], length: Duration) -> Result<(Samples, Run)> {
        let before = targets[0].revision().await?;
        let usage = Usage::start(processes)?;
        let samples = self.send(targets, sleep(length)).await;
        let mut shared = usage.finish(samples.done())?;
        shared.problems.extend(samples.check_revisions(self.op, targets[0].revision().await? - before));
        Ok((samples, shared))
    }

    /// Takes the targets in turn until `end`, and then waits for what is still open.
    pub async fn send(self, targets: &[Target], end: impl Future<Output = ()>) -> Samples {
        let started = Instant::now();
        let (all, sending) = match self.pace {
            Pace::Callers(count) => self.send_by_callers(targets, count, end).await,
            Pace::PerSecond(rate) => self.send_paced(targets, rate, end).await,
        };
        Samples { all, sending, elapsed: started.elapsed() }
    }

    async fn send_by_callers(
        self,
        targets: &[Target],
        count: usize,
        end: impl Future<Output = ()>,
    ) -> (Vec<Sample>, Duration) {
        let (started, ended, mut callers) = (Instant::now(), Arc::new(AtomicBool::new(false)), JoinSet::new());
        for lane in (0..targets.len()).cycle().take(count) {
            let (target, ended) = (targets[lane].clone(), ended.clone());
            callers.spawn(async move {
                let mut samples = Vec::new();
                while !ended.load(Relaxed) {
                    let sample = self.time(&target, lane).await;
                    if sample.outcome != Outcome::Done {
                        // A failure can come without any waiting, and would starve the other tasks.
                        sleep(Duration::from_millis(10)).await;
                    }
                    samples.push(sample);
                }
                samples
            });
        }
        end.await;
        ended.store(true, Relaxed);
        let sending = started.elapsed();
        (callers.join_all().await.concat(), sending)
    }

    async fn send_paced(self, targets: &[Target], rate: f64, end: impl Future<Output = ()>) -> (Vec<Sample>, Duration) {
        let (started, mut open, mut samples) = (Instant::now(), JoinSet::new(), Vec::new());
        let pace = async {
            for (index, lane) in (0u64..).zip((0..targets.len()).cycle()) {
                let due = started + Duration::from_secs_f64(index as f64 / rate);
                if due > Instant::now() {
                    sleep_until(due.into()).await;
                } else if index % BURST == 0 {
                    tokio::task::yield_now().await;
                }
                samples.extend(std::iter::from_fn(|| open.try_join_next()).map(|sample| sample.expect("no panic")));
                if open.len() < MAX_OPEN {
                    let target = targets[lane].clone();
                    open.spawn(async move { self.time(&target, lane).await });
                }
            }
        };
        tokio::select! {
            () = pace => {}
            () = end => {}
        }
        let sending = started.elapsed();
        samples.extend(open.join_all().await);
        (samples, sending)
    }

    async fn time(self, target: &Target, lane: usize) -> Sample {
        let began = Instant::now();
        let outcome = target.perform(self.op, self.data, NEXT_INDEX.fetch_add(1, Relaxed)).await;
        let outcome = outcome.unwrap_or_else(|error| Outcome::Failed(format!("{error:#}")));
        Sample { lane, began, latency: began.elapsed(), outcome }
    }
}
