//! Calls of clients.

use std::time::Duration;

use spider_core::client::{CallError, Done};
use spider_core::proto::command;
use spider_kv::messages::Cause;

use super::node::Process;
use super::{NodeId, World};
use crate::checkers::CallRecord;
use crate::operation::{Answer, CallId, Operation};

impl World {
    /// Starts a call. It ends within the timeout, or with its client's process.
    pub fn call(&mut self, client: NodeId, operation: Operation, timeout: Duration) -> CallId {
        let time = self.now();
        self.checkers.levels.may_rise |=
            matches!(&operation, Operation::Command(command::Kind::RaiseLevel(raise)) if raise.level > 1);
        let node = &mut self.nodes[client];
        let instance = node.adversary.is_none().then_some((client, node.life));
        let id = self.checkers.history.begin(instance, operation.clone(), time);
        tracing::debug!(node = node.name, "{id:?} starts: {}", crate::trace::clipped(&operation));
        let submitted = match &mut node.process {
            Some(Process::Client(client, tickets)) => {
                let ticket = client.submit(node.clock.read(time), operation.to_call(id), timeout);
                ticket.map(|ticket| tickets.insert(ticket, id))
            }
            _ => Err(CallError::Unreachable(Duration::ZERO)),
        };
        if let Err(error) = submitted {
            self.finish_call(id, Err(error));
        }
        self.flush_soon(client);
        id
    }

    /// The number that the next call gets.
    pub fn next_call(&self) -> CallId {
        self.checkers.history.next_call()
    }

    pub fn record(&self, call: CallId) -> &CallRecord {
        self.checkers.history.record(call)
    }

    pub fn outcome(&self, call: CallId) -> Option<&Result<Answer, CallError>> {
        self.record(call).outcome.as_ref()
    }

    /// Whether a correct replica has executed this write.
    pub fn has_run(&self, call: CallId) -> bool {
        self.checkers.history.has_run(call)
    }

    pub(super) fn finish_call(&mut self, id: CallId, end: Result<Done, CallError>) {
        self.checkers.history.finish(id, end, self.agenda.now());
        let CallRecord { operation, outcome, revision, .. } = self.record(id);
        tracing::debug!(revision, "{id:?} ends: {}", crate::trace::clipped(outcome));
        let what = match (operation, outcome) {
            (_, Some(Err(CallError::OutcomeUnknown(_)))) => "calls with an unknown outcome",
            (_, None | Some(Err(_))) => "calls not applied",
            (_, Some(Ok(Answer::Rejected(Cause::NoSpace)))) => "writes over the quota",
            (_, Some(Ok(Answer::Rejected(_)))) => "calls rejected by the store",
            (Operation::Get(_), _) => "strong reads",
            (Operation::WeakGet(_), _) => "weak reads",
            (Operation::GetAt(..), _) => "reads at a past revision",
            (Operation::Watch(_), _) => "watch answers",
            (Operation::Compact(_), _) => "compactions",
            (Operation::Command(_), _) => "commands",
            _ => "writes",
        };
        self.checkers.tally.add(what, 1);
    }
}
