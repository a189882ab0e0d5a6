//! Counts of what happened in a run, which show that the checkers had something to check.

use std::collections::BTreeMap;
use std::fmt;

use spider_core::proto::ReplicaStatus;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    pub fn add(&mut self, what: &'static str, count: u64) {
        *self.0.entry(what).or_default() += count;
    }

    pub fn get(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or(0)
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(what, count)| self.add(what, *count));
    }

    /// Takes the counters of a process that is about to end.
    pub(crate) fn add_status(&mut self, status: &ReplicaStatus) {
        self.add("checkpoints", status.checkpoints);
        self.add("state transfers", status.transfers);
        self.add("view changes", status.agreement.as_ref().map_or(0, |agreement| agreement.view_changes));
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(what, count)| writeln!(formatter, "{count:>12} {what}"))
    }
}
