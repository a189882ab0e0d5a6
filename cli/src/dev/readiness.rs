//! Waiting until groups and gateways serve.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::time::{Duration, Instant};

use spider_client::{Client, ReplicaReport, Status};
use tokio::net::TcpStream;

use super::supervisor::{Supervisor, gateway_name};
use crate::failure::{Failure, Result};

const POLL: Duration = Duration::from_millis(50);
/// People break things as soon as `dev` is ready, so it waits a while for the replicas beyond a quorum too.
const STRAGGLER_TIME: Duration = Duration::from_secs(20);
const STATUS_TIME: Duration = Duration::from_secs(3);

/// What a group or a gateway is still waiting for.
#[derive(Default)]
struct Wait {
    blockers: Vec<String>,
    has_stragglers: bool,
    /// Too many processes have ended for waiting to help.
    is_hopeless: bool,
}

/// Each name is `agreement` or a region's.
pub async fn serving(supervisor: &Supervisor, admin: &Client, names: &[String], deadline: Instant) -> Result<()> {
    let mut quorum_since = None;
    loop {
        let status = admin.with_timeout(STATUS_TIME).status().await.ok();
        let mut wait = Wait::default();
        for name in names {
            wait.for_group(supervisor, admin, status.as_ref(), name);
            wait.for_gateway(supervisor, name).await;
        }
        let now = Instant::now();
        if wait.blockers.is_empty() {
            if !wait.has_stragglers || now >= deadline.min(*quorum_since.get_or_insert(now) + STRAGGLER_TIME) {
                return Ok(());
            }
        } else if wait.is_hopeless || now >= deadline {
            return Err(Failure::unreachable(format!("not everything serves:\n  {}", wait.blockers.join("\n  "))));
        }
        tokio::time::sleep(POLL).await;
    }
}

impl Wait {
    fn for_group(&mut self, supervisor: &Supervisor, admin: &Client, status: Option<&Status>, name: &str) {
        let (members, reports, is_active): (Vec<_>, _, _) = match supervisor.state.region(name) {
            Some(region) if region.replicas.is_empty() => return,
            Some(region) => {
                let mut groups = status.into_iter().flat_map(|status| &status.groups);
                let found =
                    groups.find(|report| report.group.name == name && report.group.incarnation == region.incarnation);
                (
                    region.members().collect(),
                    found.map(|report| &report.replicas),
                    found.is_some_and(|report| report.group.active),
                )
            }
            None => {
                (supervisor.state.topology.agreement.members().collect(), status.map(|status| &status.agreement), true)
            }
        };
        let is_enough = |chosen: Vec<usize>| match name {
            "agreement" => admin.config().genesis.quorums().is_quorum(chosen),
            _ => 2 * chosen.len() > members.len(),
        };
        let trouble =
            |index: usize| reports.and_then(|reports| reports.get(index)).map_or(Some("no answer".into()), trouble);
        let ready: Vec<_> = (0..members.len()).filter(|&index| trouble(index).is_none()).collect();
        let alive: Vec<_> =
            (0..members.len()).filter(|&index| supervisor.processes.is_running(&members[index].name)).collect();
        self.has_stragglers |= alive.iter().any(|index| !ready.contains(index));
        if is_enough(ready) && is_active {
            return;
        }
        self.blockers.push(format!("group {name} {}", if is_active { "has no quorum" } else { "is joining" }));
        for (index, member) in members.iter().enumerate() {
            let cause =
                if alive.contains(&index) { trouble(index) } else { Some(last_words(supervisor, &member.name)) };
            self.blockers.extend(cause.map(|cause| format!("{}: {cause}", member.name)));
        }
        self.is_hopeless |= !is_enough(alive);
    }

    async fn for_gateway(&mut self, supervisor: &Supervisor, region: &str) {
        let Some(gateway) = supervisor.state.gateways.get(region) else { return };
        let ([endpoint, _], name) = (gateway.addresses(), gateway_name(region));
        if supervisor.processes.is_running(&name) && TcpStream::connect(&endpoint).await.is_err() {
            self.blockers.push(format!("{name}: it does not listen on {endpoint}"));
        }
    }
}

fn trouble(report: &ReplicaReport) -> Option<String> {
    match &report.status {
        Ok(status) if status.serving && status.caught_up => None,
        Ok(status) if status.condition.is_empty() => Some("it is catching up".into()),
        Ok(status) => Some(status.condition.clone()),
        Err(reason) => Some(reason.clone()),
    }
}

fn last_words(supervisor: &Supervisor, name: &str) -> String {
    let mut tail = Vec::new();
    if let Ok(mut log) = File::open(supervisor.folder.path.join(name).join("log")) {
        // A shorter log is read from its start.
        let _ = log.seek(SeekFrom::End(-2048));
        let _ = log.read_to_end(&mut tail);
    }
    format!("it has ended: {}", String::from_utf8_lossy(&tail).lines().last().unwrap_or("its log is empty"))
}
