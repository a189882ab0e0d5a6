//! The one order of executions, as the correct replicas report it, and the store that follows from it.

use std::collections::BTreeMap;

use bytes::Bytes;
use spider_core::client::Call;

use super::{CallRecord, violation};
use crate::operation::{CallId, Change, Key};
use crate::world::Execution;

#[derive(Clone, Default)]
pub struct Ledger {
    executions: Vec<Execution>,
    results: BTreeMap<CallId, Bytes>,
    /// Of the registers, by revision.
    changes: Vec<Change>,
}

impl Ledger {
    pub fn executed(&mut self, name: &str, execution: Execution, calls: &[CallRecord]) {
        let place = execution.place as usize;
        match self.executions.get(place) {
            Some(first) if *first == execution => {}
            Some(first) => violation!(ExactlyOnce, "{name} runs {execution:?}, and another replica ran {first:?}"),
            None if place > self.executions.len() => violation!(ExactlyOnce, "{name} skips to write number {place}"),
            None => {
                if !execution.by_faulty_client {
                    self.account_for(name, &execution, calls);
                }
                self.executions.push(execution);
            }
        }
    }

    fn account_for(&mut self, name: &str, execution: &Execution, calls: &[CallRecord]) {
        let call = CallId::split(&execution.operation).and_then(|(id, _)| Some((id, calls.get(id.0 as usize)?)));
        let sent = Call::Write(execution.operation.clone());
        let Some((id, call)) = call.filter(|(id, call)| call.operation.to_call(*id) == sent) else {
            violation!(ExactlyOnce, "{name} runs a write that no client sent: {execution:?}");
        };
        if self.results.insert(id, execution.result.clone()).is_some() {
            violation!(ExactlyOnce, "{name} runs {id:?} a second time: {call:?}");
        }
        if matches!(&call.outcome, Some(Err(error)) if error.is_not_applied()) {
            violation!(ExactlyOnce, "{name} runs {id:?}, whose client was told that it was not applied: {call:?}");
        }
        let answer = call.operation.read_answer(&execution.result).expect("the store answers a write");
        if let Some((key @ Key::Register(_), value)) = call.operation.effect(id, &answer) {
            self.changes.push((execution.revision, key, value));
        }
    }

    /// The ledger of a store that has run this many writes and is at this revision, if there was such a store.
    pub fn up_to(&self, writes: usize, revision: u64) -> Option<Self> {
        let (done, later) = self.executions.split_at_checked(writes)?;
        // Leases that end add revisions between writes.
        let fits = done.last().is_none_or(|last| last.revision <= revision)
            && later.first().is_none_or(|next| revision <= next.revision);
        let changes = self.changes(0, revision + 1).to_vec();
        fits.then(|| Self { executions: done.to_vec(), results: BTreeMap::new(), changes })
    }

    /// What the write returned, if it ran.
    pub fn result(&self, id: CallId) -> Option<&Bytes> {
        self.results.get(&id)
    }

    pub fn value_at(&self, key: Key, revision: u64) -> Option<CallId> {
        self.changes(0, revision.saturating_add(1)).iter().rev().find(|change| change.1 == key)?.2
    }

    /// The changes from one revision up to, but without, another.
    pub fn changes(&self, from: u64, to: u64) -> &[Change] {
        let [from, to] = [from, to].map(|revision| self.changes.partition_point(|change| change.0 < revision));
        &self.changes[from..to.max(from)]
    }
}
