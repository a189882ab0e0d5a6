//! What keeps a cluster from taking writes, and the way out. Any f reports of a group may be false, so each finding
//! rests on f+1.

use std::collections::BTreeSet;
use std::fmt;

use spider_core::genesis::Genesis;
use spider_core::level::{Level, Rule};
use spider_core::quorum::{execution_faults, vouched};
use spider_proto::{AgreementStatus, Group, ReplicaStatus};

use crate::{ReplicaReport, Status};

/// How the first release, which has no flag for it, says that a replica waits to rejoin.
const FIRST_RELEASE_REJOINING: &str = "it has no record of its votes";

/// Its `Display` names the cause, and a command that works in that state.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Trouble {
    /// Too many agreement replicas have lost their logs for the others to let them rejoin.
    VotesLost {
        replicas: Vec<String>,
    },
    /// Two groups have proved different states for one checkpoint.
    Dispute {
        seq: u64,
        groups: Box<[Group; 2]>,
    },
    /// More than z groups lag. `lagging` is empty if none is ahead of another.
    HistoryFull {
        lagging: Vec<Group>,
        level: Level,
    },
    /// The agreement group orders nothing.
    Stalled,
    /// No batch reaches this group, though the agreement group is not known to have stalled.
    CutOff {
        group: Group,
    },
    /// The group knows that it was removed, and the directory at hand still lists it.
    Removed {
        group: Group,
    },
    Restoring {
        level: Level,
    },
    NoActiveGroup,
    QuotaFull,
}

/// The reports of one group.
struct Witnesses<'a> {
    reports: &'a [ReplicaReport],
    faults: usize,
}

impl<'a> Witnesses<'a> {
    fn words(&self) -> impl Iterator<Item = &'a ReplicaStatus> + use<'a> {
        self.reports.iter().filter_map(|report| report.status.as_ref().ok())
    }

    fn say(&self, claim: impl Fn(&ReplicaStatus) -> bool) -> bool {
        self.words().filter(|word| claim(word)).count() > self.faults
    }

    fn level(&self) -> Level {
        vouched(self.words().map(|word| Level::new(word.level)), self.faults).unwrap_or(Level::FIRST)
    }

    fn reached(&self, figure: impl Fn(&ReplicaStatus) -> Option<u64>) -> Option<u64> {
        vouched(self.words().filter_map(figure), self.faults)
    }
}

impl Status {
    /// What f+1 replicas of a group report, the cause before its effects. Replicas that are down are not among it.
    pub fn troubles(&self, genesis: &Genesis) -> Vec<Trouble> {
        // The reports are those of the newest era's members.
        let genesis = if genesis.era() == self.genesis.era() { genesis } else { &self.genesis };
        let home = Witnesses { reports: &self.agreement, faults: genesis.faults() };
        let groups = self.groups.iter().map(|report| {
            (&report.group, Witnesses { reports: &report.replicas, faults: execution_faults(report.replicas.len()) })
        });
        let groups: Vec<_> = groups.collect();
        let stands_still = |word: &ReplicaStatus| word.still_ms > 0;

        let stop = self.votes_lost(genesis).or_else(|| self.history_full(&home));
        let mut found = Vec::from_iter(stop.or_else(|| home.say(stands_still).then_some(Trouble::Stalled)));
        let is_ordering = found.is_empty();
        for (group, members) in &groups {
            if members.say(|word| word.removed) {
                found.push(Trouble::Removed { group: (*group).clone() });
            } else if is_ordering && group.active && members.say(stands_still) {
                found.push(Trouble::CutOff { group: (*group).clone() });
            }
        }
        found.extend(self.disputes(&home));
        // A group that lags tells of the past.
        let active = groups.iter().filter(|(group, _)| group.active).map(|(_, members)| members);
        let freshest = active.max_by_key(|members| members.reached(|word| Some(word.seq)));
        let store = if genesis.hosts_application() { Some(&home) } else { freshest };
        if home.say(|word| word.restoring) || store.is_some_and(|store| store.say(|word| word.restoring)) {
            found.push(Trouble::Restoring { level: home.level() });
        }
        match store {
            None if self.directory_version.is_some() => found.push(Trouble::NoActiveGroup),
            Some(store) if store.say(|word| word.gauges.get("quota_alarm") == Some(&1)) => {
                found.push(Trouble::QuotaFull)
            }
            _ => {}
        }
        found
    }

    fn votes_lost(&self, genesis: &Genesis) -> Option<Trouble> {
        let is_rejoining = |word: &ReplicaStatus| {
            word.agreement.as_ref().is_some_and(|status| status.rejoining)
                || word.condition.starts_with(FIRST_RELEASE_REJOINING)
        };
        let (lost, others): (Vec<_>, Vec<_>) =
            (0..self.agreement.len()).partition(|&index| self.agreement[index].status.as_ref().is_ok_and(is_rejoining));
        let replicas = lost.into_iter().map(|index| self.agreement[index].member.name.clone()).collect();
        (!genesis.quorums().is_quorum(others)).then_some(Trouble::VotesLost { replicas })
    }

    fn history_full(&self, home: &Witnesses<'_>) -> Option<Trouble> {
        if !home.say(|word| word.agreement.as_ref().is_some_and(|status| status.history_full)) {
            return None;
        }
        let proven = |group: &Group| {
            let of_group =
                |status: &AgreementStatus| Some(status.groups.iter().find(|at| at.group == group.id)?.proven);
            home.reached(|word| of_group(word.agreement.as_ref()?))
        };
        let active = || self.groups.iter().map(|report| &report.group).filter(|group| group.active);
        let newest = active().filter_map(proven).max();
        let level = home.level();
        Some(Trouble::HistoryFull {
            lagging: active().filter(|group| proven(group) < newest).cloned().collect(),
            level,
        })
    }

    fn disputes(&self, home: &Witnesses<'_>) -> Vec<Trouble> {
        let claims = |word: &ReplicaStatus| -> BTreeSet<(u64, u64, u64)> {
            let disputes = word.agreement.iter().flat_map(|status| &status.disputes);
            disputes.map(|dispute| (dispute.seq, dispute.other, dispute.group)).collect()
        };
        let claims: Vec<_> = home.words().map(claims).collect();
        let is_vouched = |claim: &&_| claims.iter().filter(|of_one| of_one.contains(claim)).count() > home.faults;
        let group = |id| self.groups.iter().map(|report| &report.group).find(|group| group.id == id).cloned();
        let (vouched, mut pairs): (BTreeSet<_>, _) =
            (claims.iter().flatten().filter(is_vouched).collect(), BTreeSet::new());
        // Two groups that differ go on differing, and either may prove first.
        let earliest =
            vouched.into_iter().filter(|(_, first, second)| pairs.insert((first.min(second), first.max(second))));
        let trouble =
            |&(seq, first, second)| Some(Trouble::Dispute { seq, groups: [group(first)?, group(second)?].into() });
        earliest.filter_map(trouble).collect()
    }
}

/// The command that removes just this incarnation. A name is its admin's choice, so it may need quotes.
fn removal(group: &Group) -> String {
    let is_plain = group.name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    let name = if is_plain { group.name.clone() } else { format!("'{}'", group.name.replace('\'', r"'\''")) };
    format!("`spider group remove {name} --incarnation {}`", group.incarnation)
}

impl fmt::Display for Trouble {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::VotesLost { replicas } => write!(
                out,
                "{} have no record of their votes, and too few are left to let them rejoin, so waiting will not help; \
                 save the data with `spider backup rescue.backup`, or, if those that hold it have stopped, with \
                 `spider backup rescue.backup --from-data-dir DIR`, and run \
                 `spider restore rescue.backup` in a new cluster",
                replicas.join(", ")
            ),
            Self::Dispute { seq, groups } => write!(
                out,
                "groups {} and {} have proved different states for checkpoint {seq}, so more than f replicas of one \
                 are faulty; find out which, and run {} or {}",
                groups[0].name,
                groups[1].name,
                removal(&groups[0]),
                removal(&groups[1])
            ),
            Self::HistoryFull { lagging, .. } if lagging.is_empty() => out.write_str(
                "the history is full, so writes wait; no group takes checkpoints, so bring their replicas back with \
                 `spider replica --config FOLDER/replica.toml`",
            ),
            Self::HistoryFull { lagging, level } => {
                let names: Vec<_> = lagging.iter().map(|group| group.name.as_str()).collect();
                let removals: Vec<_> = lagging.iter().map(removal).collect();
                write!(out, "the history is full, so writes wait for {}; ", names.join(", "))?;
                write!(out, "bring the replicas back, or run {}", removals.join(" and "))?;
                if level.has(Rule::Reserve) {
                    write!(out, ", or go on without them: `spider group set-z {}`", lagging.len())
                } else {
                    write!(out, "; at level {level} every other change waits too")
                }
            }
            Self::Stalled => out.write_str(
                "the agreement group orders nothing, so writes wait and no lease ends; check its replicas' links, disks \
                 and logs, and restart the leader with `spider replica --config FOLDER/replica.toml`",
            ),
            Self::CutOff { group } => write!(
                out,
                "time stands still in group {}: it gets nothing from the agreement group, so its weak reads are stale; \
                 mend its link to the home region, or run {} from another region",
                group.name,
                removal(group)
            ),
            Self::Removed { group } => write!(
                out,
                "group {} was removed; stop its replicas, and see those that are left with `spider group list`",
                group.name
            ),
            Self::Restoring { level } => write!(
                out,
                "a restore has begun and not ended, so clients are refused; if it has stopped, run \
                 `spider restore FILE` again{}",
                if level.has(Rule::LaterCommands) { ", or give it up with `spider restore --cancel`" } else { "" }
            ),
            Self::NoActiveGroup => out.write_str("no execution group is active; add one with `spider group add FILE`"),
            Self::QuotaFull => out.write_str(
                "the store is full, so puts and new leases are refused; delete keys with `spider del PREFIX --prefix`, \
                 and run `spider compact`",
            ),
        }
    }
}
