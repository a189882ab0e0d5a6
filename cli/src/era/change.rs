//! Proposing an era, and waiting for it. All that it knows comes from the cluster, so it can be run again at any point.

use std::time::{Duration, Instant};

use spider_client::proto::{Era, ReplicaStatus};
use spider_client::{Client, Genesis, Status};
use spider_core::level::{Level, Rule};
use spider_core::quorum::vouched;

use super::Change;
use crate::failure::{Failure, Result};
use crate::stall;

const POLL: Duration = Duration::from_millis(100);
/// Between two lines of progress.
const QUIET: Duration = Duration::from_secs(1);

/// Gives the batch that ordered the proposal, unless the era has begun already.
pub async fn propose(
    client: &Client,
    status: &Status,
    era: &Era,
    mut tell: impl AsyncFnMut(String),
) -> Result<Option<u64>> {
    if status.genesis.era() >= era.number {
        return Ok(None);
    }
    check_level(status)?;
    let old_clients = status.replicas().filter_map(|it| it.status.as_ref().ok()).map(|word| word.old_clients).max();
    if let Some(count) = old_clients.filter(|count| *count > 0) {
        let what = format!("warning: clients of the first release are connected, {count} to one replica");
        tell(what + "; they cannot follow a change of era, so upgrade them").await;
    }
    let seq = stall::explained(client, async { Ok(client.propose_era(era.clone()).await?) }).await?;
    tell(format!("era {} is proposed", era.number)).await;
    Ok(Some(seq))
}

/// Returns once the era before is no longer needed. A refusal means that this era will not begin.
pub async fn await_era(
    client: &Client,
    era: &Era,
    proposed_at: Option<u64>,
    patience: Duration,
    mut tell: impl AsyncFnMut(String),
) -> Result<Genesis> {
    let deadline = Instant::now() + patience;
    let mut told = (String::new(), Instant::now() - QUIET / 2);
    loop {
        let waiting = match client.status().await {
            Ok(status) => match progress(&status, era, proposed_at)? {
                Some(waiting) => waiting,
                None => return Ok(status.genesis),
            },
            Err(error) => error.to_string(),
        };
        if Instant::now() >= deadline {
            return Err(Failure::unreachable(format!(
                "{waiting}\nthe cluster goes on; run this again to wait longer, or `spider era cancel`"
            )));
        }
        if waiting != told.0 && told.1.elapsed() >= QUIET {
            told = (waiting.clone(), Instant::now());
            tell(waiting).await;
        }
        tokio::time::sleep(POLL).await;
    }
}

fn words(status: &Status) -> impl Iterator<Item = &ReplicaStatus> {
    status.agreement.iter().filter_map(|report| report.status.as_ref().ok())
}

/// Level 1 would only say that it does not know the command.
fn check_level(status: &Status) -> Result<()> {
    match vouched(words(status).map(|word| Level::new(word.level)), status.genesis.faults()) {
        Some(level) if !level.has(Rule::Eras) => Err(Failure::refused(format!(
            "at level {level} the agreement group cannot change; run `spider level raise` first"
        ))),
        _ => Ok(()),
    }
}

/// What is still being waited for, by the word of f+1 members.
fn progress(status: &Status, era: &Era, proposed_at: Option<u64>) -> Result<Option<String>> {
    let (number, current) = (era.number, status.genesis.era());
    let say =
        |claim: &dyn Fn(&ReplicaStatus) -> bool| words(status).filter(|it| claim(it)).count() > status.genesis.faults();
    let is_settled =
        |word: &ReplicaStatus| word.era >= number && word.agreement.as_ref().is_some_and(|it| !it.needs_leavers);
    let is_dropped = |word: &ReplicaStatus| {
        let lacks_it = word.agreement.as_ref().is_some_and(|it| {
            it.change.as_ref().and_then(|change| change.next.as_ref()).is_none_or(|next| !next.is_same_proposal(era))
        });
        word.era < number && proposed_at.is_some_and(|seq| word.seq >= seq) && word.serving && lacks_it
    };
    let cancelled = || Err(Failure::refused(format!("the proposal of era {number} was cancelled")));
    match status.genesis.at(number) {
        Some(begun) if !begun.definition().is_same_proposal(era) => cancelled(),
        Some(_) if current > number || say(&is_settled) => Ok(None),
        Some(_) => Ok(Some(format!("era {number} has begun, and needs the old members until its first checkpoint"))),
        None if say(&is_dropped) => cancelled(),
        None => Ok(Some(
            Change::of(status).map_or("too few members answer; see `spider status`".into(), |it| it.to_string()),
        )),
    }
}
