//! Every call of every client, and whether its end was true.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spider_core::client::{CallError, Done};
use spider_kv::messages::Cause;

use super::leases::Leases;
use super::ledger::Ledger;
use super::{Snapshot, backups, linearizability, violation};
use crate::operation::{Answer, CallId, Key, Operation};
use crate::workload::REGISTERS;
use crate::world::{Execution, NodeId};

/// A machine, and one life of the client on it.
type Instance = (NodeId, u64);

#[derive(Clone, Debug)]
pub struct CallRecord {
    pub operation: Operation,
    pub started: Duration,
    pub outcome: Option<Result<Answer, CallError>>,
    /// The revision that came with the answer.
    pub revision: u64,
    /// `None` for a faulty client, whose calls are not judged.
    pub(super) instance: Option<Instance>,
    /// The answer must be at least this new.
    floor: u64,
    /// The places of its start and its end among all starts and ends.
    pub(super) span: (i64, i64),
}

#[derive(Default)]
pub struct History {
    calls: Vec<CallRecord>,
    ledger: Ledger,
    leases: Leases,
    events: i64,
    /// The highest revision that each client has been shown, and that any has.
    seen: BTreeMap<Instance, u64>,
    seen_by_any: u64,
}

impl History {
    pub fn record(&self, id: CallId) -> &CallRecord {
        &self.calls[id.0 as usize]
    }

    pub fn has_run(&self, id: CallId) -> bool {
        self.ledger.result(id).is_some()
    }

    pub fn begin(&mut self, instance: Option<Instance>, operation: Operation, now: Duration) -> CallId {
        let own = instance.and_then(|instance| self.seen.get(&instance).copied()).unwrap_or(0);
        let floor = match operation {
            Operation::WeakGet(_) => own,
            Operation::GetAt(_, revision) => revision,
            Operation::Watch(from) => own.max(from),
            _ => self.seen_by_any,
        };
        self.leases.begun(&operation);
        self.events += 1;
        let span = (self.events, i64::MAX);
        self.calls.push(CallRecord { operation, started: now, outcome: None, revision: 0, instance, floor, span });
        CallId(self.calls.len() as u64 - 1)
    }

    pub fn executed(&mut self, name: &str, execution: Execution) {
        self.ledger.executed(name, execution, &self.calls);
    }

    pub fn finish(&mut self, id: CallId, end: Result<Done, CallError>, now: Duration) {
        let call = &mut self.calls[id.0 as usize];
        let unreadable = Answer::Rejected(Cause::Unsupported);
        let read = |done: &Done| call.operation.read_answer(&done.result).unwrap_or(unreadable);
        call.outcome = Some(end.as_ref().map(read).map_err(CallError::clone));
        let Some(instance) = call.instance.filter(|_| !matches!(call.operation, Operation::Command(_))) else { return };
        match end {
            Err(error) if error.is_not_applied() && self.ledger.result(id).is_some() => {
                violation!(ExactlyOnce, "{id:?} ran, and its client is told that it was not applied: {call:?}");
            }
            Err(_) => {}
            Ok(done) => {
                self.events += 1;
                (call.revision, call.span.1) = (done.revision, self.events);
                judge(&self.ledger, id, call, &done);
                self.leases.answered(call, now);
                let seen = self.seen.entry(instance).or_default();
                (*seen, self.seen_by_any) = (done.revision.max(*seen), done.revision.max(self.seen_by_any));
            }
        }
    }

    pub fn next_call(&self) -> CallId {
        CallId(self.calls.len() as u64)
    }

    /// The highest that any client has been shown.
    pub fn newest_revision(&self) -> u64 {
        self.seen_by_any
    }

    /// Takes the chunks of the application's state, oldest first.
    pub fn check_backup<'a>(&self, chunks: impl Iterator<Item = &'a Bytes>) -> Snapshot {
        backups::check(chunks, &self.ledger)
    }

    /// The history of a new cluster. It keeps the calls unjudged, because a restore brings their numbers back as values.
    pub fn successor(self) -> Self {
        let calls = self.calls.into_iter().map(|call| CallRecord { instance: None, ..call }).collect();
        Self { calls, ..Self::default() }
    }

    /// From now on the store is the backup's, as if the write of each value took place now.
    pub fn restore(&mut self, snapshot: &Snapshot) {
        (self.ledger, self.seen_by_any) = (snapshot.ledger.clone(), snapshot.revision);
        for key in (0..REGISTERS).map(Key::Register) {
            let Some(id) = self.ledger.value_at(key, snapshot.revision) else { continue };
            self.events += 2;
            let call = &mut self.calls[id.0 as usize];
            (call.operation, call.outcome) = (Operation::Put(key), Some(Ok(Answer::Wrote(true))));
            (call.instance, call.span) = (Some(Instance::default()), (self.events - 1, self.events));
        }
    }

    pub fn check_linearizability(&self) {
        linearizability::check(&self.calls, &self.ledger);
    }
}

fn judge(ledger: &Ledger, id: CallId, call: &CallRecord, done: &Done) {
    let is_weak = matches!(call.operation, Operation::WeakGet(_) | Operation::GetAt(..) | Operation::Watch(_));
    if call.operation.is_write() && ledger.result(id) != Some(&done.result) {
        violation!(ExactlyOnce, "{id:?} returns what no correct replica computed: {call:?}");
    }
    match done.revision < call.floor {
        true if is_weak => violation!(Reads, "{id:?} goes back in time: {call:?}"),
        true => violation!(Linearizability, "{id:?} misses what an earlier call saw: {call:?}"),
        false => {}
    }
    let Some(Ok(answer)) = &call.outcome else { return };
    let is_true = match (&call.operation, answer) {
        (Operation::Get(key @ Key::Register(_)) | Operation::WeakGet(key @ Key::Register(_)), _) => {
            *answer == Answer::Value(ledger.value_at(*key, done.revision))
        }
        (Operation::GetAt(key, revision), _) => {
            *answer == Answer::Value(ledger.value_at(*key, *revision)) && done.revision == *revision
        }
        (Operation::Watch(from), Answer::Changes { changes, next }) => {
            next > from && *next <= done.revision + 1 && changes == ledger.changes(*from, *next)
        }
        (Operation::Watch(_), _) => *answer == Answer::Rejected(Cause::Compacted),
        _ => true,
    };
    if !is_true {
        violation!(Reads, "{id:?} does not show the store as it was at its revision: {call:?}");
    }
}
