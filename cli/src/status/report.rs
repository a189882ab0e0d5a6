//! What `spider status` says, as JSON and as text.

use std::fmt;

use serde::Serialize;

use crate::output::table;

#[derive(Serialize)]
pub struct Report {
    pub cluster: String,
    pub healthy: bool,
    pub health: Health,
    pub problems: Vec<String>,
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
pub struct Agreement {
    pub leader: Option<String>,
    pub view: Option<u64>,
    #[serde(flatten)]
    pub group: Group,
}

#[derive(Serialize)]
pub struct Group {
    pub name: String,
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
    pub reachable: bool,
    pub serving: bool,
    pub caught_up: bool,
    pub lying: bool,
    pub condition: String,
    pub seq: Option<u64>,
    pub lag: Option<u64>,
    pub revision: Option<u64>,
    pub checkpoint: Option<Checkpoint>,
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
    fn all_groups(&self) -> impl Iterator<Item = &Group> {
        [&self.agreement.group].into_iter().chain(&self.groups)
    }

    /// Lists the problems, the worst first.
    pub fn conclude(&mut self, history_full: bool) {
        let mut found = Vec::new();
        for group in self.all_groups() {
            let name = &group.name;
            if group.state == "joining" {
                found.push((
                    Health::Degraded,
                    format!("group {name} is joining, and serves no client until it has the data"),
                ));
            } else if !group.available {
                found
                    .push((Health::Unavailable, format!("group {name} has too few working replicas; bring them back")));
            }
        }
        if self.agreement.group.available && self.agreement.leader.is_none() {
            found.push((
                Health::Unavailable,
                "the agreement group has no leader; writes wait for its view change".into(),
            ));
        }
        if history_full {
            found.push((
                Health::Unavailable,
                "the history is full, so writes wait; repair or remove the groups that lag".into(),
            ));
        }
        found.extend(self.suspects.iter().map(|suspect| (Health::Degraded, suspect.to_string())));
        for replica in self.all_groups().flat_map(|group| &group.replicas) {
            if !matches!(replica.state(), "ok" | "lying") {
                let cause =
                    if replica.condition.is_empty() { String::new() } else { format!(": {}", replica.condition) };
                found.push((Health::Degraded, format!("{} is {}{cause}", replica.name, replica.state())));
            }
        }
        for (health, problem) in found {
            self.add_problem(health, problem);
        }
        self.healthy = self.problems.is_empty();
    }

    pub fn add_problem(&mut self, health: Health, problem: String) {
        self.problems.insert(if health > self.health { 0 } else { self.problems.len() }, problem);
        self.health = self.health.max(health);
        self.healthy = false;
    }
}

impl Replica {
    fn state(&self) -> &'static str {
        match self {
            Self { lying: true, .. } => "lying",
            Self { reachable: false, .. } => "unreachable",
            Self { serving: false, .. } => "not serving",
            Self { caught_up: false, .. } => "behind",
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

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = |value: Option<u64>| value.map_or("-".into(), |value| value.to_string());
        writeln!(out, "Cluster {:.12} is {}.", self.cluster, format!("{:?}", self.health).to_lowercase())?;
        for problem in &self.problems {
            writeln!(out, "  - {problem}")?;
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
