//! `spider status`: is it healthy, and if not, who is at fault?

mod problems;
mod report;
#[cfg(test)]
mod tests;
mod verdict;

use std::time::{Duration, UNIX_EPOCH};

use futures::future::join_all;
use spider_client::proto::{Offence, ReplicaStatus};
use spider_client::{Client, Freshness, GroupReport, ReplicaReport, Status, Trouble};
use spider_core::quorum::vouched;

use self::report::Report;
use self::verdict::Survey;
use crate::connect::ClientArgs;
use crate::era;
use crate::failure::Result;

/// A group that is down must not hold up the answer that says so.
const PROBE_TIME: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider status
  spider status -o json | jq -e .healthy

It exits with 0 whenever a replica answered, healthy or not.")]
pub struct Args {
    #[command(flatten)]
    client: ClientArgs,
}

pub async fn run(args: Args) -> Result<()> {
    let client = args.client.connect()?;
    let report = examine(&client, &client.status().await?).await;
    args.client.output.print(&report, &report)
}

/// The members of the agreement group that anybody has named as liars.
pub async fn accused(client: &Client, status: &Status) -> Vec<String> {
    let Report { agreement, suspects, .. } = examine(client, status).await;
    let names = agreement.group.replicas.into_iter().map(|replica| replica.name);
    names.filter(|name| suspects.iter().any(|suspect| suspect.replica == *name)).collect()
}

async fn examine(client: &Client, status: &Status) -> Report {
    let (seen, genesis) = (probe(client, status).await, &status.genesis);

    let members = |reports: &[ReplicaReport]| {
        reports.iter().map(|report| (report.member.clone(), report.status.clone())).collect()
    };
    let mut regions: Vec<&str> = status.agreement.iter().map(|report| report.member.region.as_str()).collect();
    regions.sort_unstable();
    regions.dedup();
    let agreement = Survey {
        name: "agreement".into(),
        region: regions.join(","),
        incarnation: 0,
        active: true,
        quorums: Some(genesis.quorums().clone()),
        members: members(&status.agreement),
    };
    let groups = status.groups.iter().map(|report| Survey {
        name: report.group.name.clone(),
        region: report.group.region.clone(),
        incarnation: report.group.incarnation,
        active: report.group.active,
        quorums: None,
        members: members(&report.replicas),
    });
    let mut report = verdict::judge(genesis.cluster_id().to_string(), &agreement, &groups.collect::<Vec<_>>(), &seen);
    let mut troubles = status.troubles(genesis);
    if troubles.is_empty() && report.agreement.group.available && has_stalled(client, status).await {
        troubles.push(Trouble::Stalled);
    }
    report.agreement.era = genesis.era();
    report.conclude(&troubles, status.directory_version.is_some());
    report.notes = verdict::skewed_clocks(&agreement, genesis.parameters().clock_bound_ms);
    report.notes.extend(era::Change::of(status).map(|change| format!("{change}; `spider era` has more")));
    report
}

/// Replicas say that time stands still only after two view timeouts, and those of the first release never. This
/// machine's clock may be the one that is wrong, so an old batch is only a reason to look again.
async fn has_stalled(client: &Client, first: &Status) -> bool {
    let genesis = &first.genesis;
    let reached = |status: &Status, figure: fn(&ReplicaStatus) -> u64| {
        let reports = status.agreement.iter().filter_map(|report| report.status.as_ref().ok());
        vouched(reports.map(figure), genesis.faults())
    };
    let wait = 2 * Duration::from_millis(genesis.parameters().heartbeat_ms) + Duration::from_secs(1);
    let age = |time_ms| UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(Duration::from_millis(time_ms));
    if wait > client.timeout() || reached(first, |report| report.time_ms).is_none_or(|time_ms| age(time_ms) < 2 * wait)
    {
        return false;
    }
    tokio::time::sleep(wait).await;
    let seq = |status: &Status| reached(status, |report| report.seq);
    client.status().await.is_ok_and(|second| seq(&second) == seq(first))
}

/// Reads from each group, because a replica that lies only to clients is seen by no other replica.
async fn probe(client: &Client, status: &Status) -> Vec<Offence> {
    let config = client.config();
    // A probe poses as a client of the group's region, and so dials its internal addresses.
    let can_probe = |GroupReport { group, replicas, .. }: &&GroupReport| {
        let answering =
            replicas.iter().filter(|replica| replica.status.is_ok() && replica.address == replica.member.address);
        group.active && 2 * answering.count() > replicas.len()
    };
    let mut regions: Vec<&str> =
        status.groups.iter().filter(can_probe).map(|report| report.group.region.as_str()).collect();
    regions.extend(config.genesis.hosts_application().then_some(config.region.as_str()));
    regions.sort_unstable();
    regions.dedup();
    let probes = regions.into_iter().map(|region| async move {
        let mut config = config.clone();
        (config.region, config.genesis) = (region.into(), status.genesis.clone());
        let Ok(prober) = Client::new(config) else { return Vec::new() };
        let prober = prober.with_timeout(PROBE_TIME.min(client.timeout()));
        // A read ends at f+1 matching answers. The later ones bring in the answers that were still on their way.
        for _ in 0..5 {
            if prober.weak_read(Vec::new(), Freshness::Monotonic).await.is_err() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        prober.offences().await
    });
    join_all(probes).await.concat()
}
