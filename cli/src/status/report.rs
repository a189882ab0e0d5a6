//! What `spider status` says, as JSON and as text.

use std::fmt;

use bytesize::ByteSize;
use serde::Serialize;

use crate::output::table;

#[derive(Serialize)]
pub struct Report {
    pub cluster: String,
    pub healthy: bool,
    pub health: Health,
    pub problems: Vec<String>,
    /// What is amiss, and costs the cluster nothing yet.
    pub notes: Vec<String>,
    pub level: Option<u64>,
    pub store: Option<Store>,
    pub agreement: Agreement,
    pub groups: Vec<Group>,
    pub suspects: Vec<Suspect>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Healthy,
    /// Everything is served, with less in reserve.
    Degraded,
    /// Some group cannot do its work.
    Unavailable,
}

#[derive(Serialize)]
pub struct Store {
    pub used_bytes: u64,
    /// The part of it that is not history.
    pub live_bytes: u64,
    pub quota_bytes: u64,
    pub keys: u64,
    pub full: bool,
}

#[derive(Serialize)]
pub struct Agreement {
    pub era: u64,
    pub leader: Option<String>,
    pub view: Option<u64>,
    #[serde(flatten)]
    pub group: Group,
}

#[derive(Serialize)]
pub struct Group {
    pub name: String,
    #[serde(skip)]
    pub incarnation: u64,
    pub region: String,
    pub state: &'static str,
    pub available: bool,
    pub faults_tolerated: usize,
    pub faults_left: usize,
    /// In batches.
    pub lag: Option<u64>,
    pub replicas: Vec<Replica>,
}

#[derive(Serialize)]
pub struct Replica {
    pub name: String,
    pub key: String,
    pub reachable: bool,
    pub serving: bool,
    pub caught_up: bool,
    pub lying: bool,
    pub condition: String,
    pub seq: Option<u64>,
    pub lag: Option<u64>,
    pub revision: Option<u64>,
    pub checkpoint: Option<Checkpoint>,
    pub damaged_chunks: Option<u64>,
    pub repaired_chunks: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forked_era: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub view_changes: Option<u64>,
}

#[derive(Serialize)]
pub struct Checkpoint {
    pub seq: u64,
    pub digest: String,
}

#[derive(Serialize)]
pub struct Suspect {
    pub replica: String,
    /// This client saw the lie itself, or f+1 replicas of one group report it.
    pub proven: bool,
    pub evidence: Vec<Evidence>,
}

#[derive(Serialize)]
pub struct Evidence {
    /// The replica that reports it, or none for what this client saw.
    pub witness: Option<String>,
    pub what: String,
    pub count: u64,
}

impl Report {
    pub fn all_groups(&self) -> impl Iterator<Item = &Group> {
        [&self.agreement.group].into_iter().chain(&self.groups)
    }
}

impl Replica {
    pub fn state(&self) -> &'static str {
        match self {
            Self { lying: true, .. } => "lying",
            Self { reachable: false, .. } => "unreachable",
            Self { serving: false, .. } => "not serving",
            Self { caught_up: false, .. } => "behind",
            _ if self.damaged_chunks > self.repaired_chunks => "mending damaged chunks",
            _ => "ok",
        }
    }
}

impl fmt::Display for Suspect {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict =
            if self.proven { "was caught lying" } else { "is accused of lying, by too few to rule out that they lie" };
        write!(out, "{} {verdict}", self.replica)?;
        for (index, Evidence { witness, what, count }) in self.evidence.iter().enumerate() {
            let times = if *count > 1 { format!(", {count} times") } else { String::new() };
            let (separator, witness) =
                (if index == 0 { ':' } else { ';' }, witness.as_deref().unwrap_or("this client"));
            write!(out, "{separator} {what} (seen by {witness}{times})")?;
        }
        Ok(())
    }
}

impl fmt::Display for Store {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [used, live, quota] = [self.used_bytes, self.live_bytes, self.quota_bytes].map(ByteSize);
        let percent = self.used_bytes.saturating_mul(100) / self.quota_bytes.max(1);
        let full = if self.full { "is full. It " } else { "" };
        write!(out, "The store {full}uses {used} of its quota of {quota} ({percent}%): ")?;
        let keys = if self.keys == 1 { "key" } else { "keys" };
        write!(out, "{live} for {} {keys}, and the rest for history.", self.keys)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = |value: Option<u64>| value.map_or("-".into(), |value| value.to_string());
        writeln!(out, "Cluster {:.12} is {}.", self.cluster, format!("{:?}", self.health).to_lowercase())?;
        for problem in &self.problems {
            writeln!(out, "  - {problem}")?;
        }
        for note in &self.notes {
            writeln!(out, "Note: {note}")?;
        }
        if let Some(level) = self.level {
            let era = if self.agreement.era > 0 { format!(", in era {}", self.agreement.era) } else { String::new() };
            writeln!(out, "It is at level {level}{era}.")?;
        }
        if let Some(store) = &self.store {
            writeln!(out, "{store}")?;
        }
        let groups = self.all_groups().map(|group| {
            let state = if group.available || group.state == "joining" { group.state } else { "unavailable" };
            let faults_left = format!("{} of {}", group.faults_left, group.faults_tolerated);
            [group.name.clone(), group.region.clone(), state.into(), faults_left, number(group.lag)]
        });
        writeln!(out, "\n{}", table(["GROUP", "REGION", "STATE", "FAULTS LEFT", "LAG"], groups))?;
        let replicas = self.all_groups().flat_map(|group| &group.replicas).map(|replica| {
            let role = if self.agreement.leader.as_ref() == Some(&replica.name) { ", leader" } else { "" };
            let checkpoint =
                replica.checkpoint.as_ref().map_or("-".into(), |at| format!("{} {:.8}", at.seq, at.digest));
            [
                replica.name.clone(),
                format!("{}{role}", replica.state()),
                number(replica.seq),
                number(replica.lag),
                checkpoint,
            ]
        });
        write!(out, "\n{}", table(["REPLICA", "STATE", "SEQ", "LAG", "CHECKPOINT"], replicas))
    }
}
