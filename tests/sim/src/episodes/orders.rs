//! Calls that are repeated through any faults, until the cluster has said yes or no.

use prost::Message;
use spider_core::client::CallError;
use spider_core::proto::command::Kind;
use spider_core::proto::{Empty, Refusal, RefusalCode, Registry};

use crate::checkers::violation;
use crate::dice::ms;
use crate::operation::{Answer, CallId, Key, Operation};
use crate::trace::clipped;
use crate::world::{NodeId, World};

impl World {
    pub(super) fn persist(&mut self, client: NodeId, operation: Operation) -> (CallId, Result<Answer, Refusal>) {
        self.persist_while(client, operation, |_| {})
    }

    pub(super) fn persist_while(
        &mut self,
        client: NodeId,
        operation: Operation,
        mut meanwhile: impl FnMut(&mut Self),
    ) -> (CallId, Result<Answer, Refusal>) {
        let what = format!("{} has an answer to {}", self.name(client), clipped(&operation));
        let passing = [RefusalCode::SessionExpired, RefusalCode::UnknownClient];
        self.retry(&what, |world| {
            let call = world.call(client, operation.clone(), 2 * world.patience());
            world.until(&what, |world| {
                meanwhile(world);
                world.outcome(call).is_some()
            });
            match world.outcome(call).cloned()? {
                Ok(answer) => Some((call, Ok(answer))),
                Err(CallError::Refused(refusal)) if !passing.contains(&refusal.code()) => Some((call, Err(refusal))),
                Err(_) => None,
            }
        })
    }

    /// Makes attempts, which may take time, until one gives something.
    pub(super) fn retry<T>(&mut self, what: &str, mut attempt: impl FnMut(&mut Self) -> Option<T>) -> T {
        let deadline = self.now() + self.patience();
        loop {
            match attempt(self) {
                Some(result) => return result,
                None if self.now() < deadline => self.run_for(ms(100)),
                None => violation!(Progress, "tried in vain until {what}\n{}", self.report()),
            }
        }
    }

    /// The command must be carried out.
    pub(super) fn order<M: Message + Default>(&mut self, by: NodeId, command: Kind) -> M {
        let (call, outcome) = self.persist(by, Operation::Command(command));
        self.expect_done(call, outcome)
    }

    pub(super) fn expect_done<M: Message + Default>(&self, call: CallId, outcome: Result<Answer, Refusal>) -> M {
        match outcome {
            Ok(Answer::Command(result)) => M::decode(result).expect("a command's result is of its kind"),
            other => violation!(Verdicts, "{} ends with {other:?}", clipped(&self.record(call).operation)),
        }
    }

    pub(super) fn carry_out(&mut self, by: NodeId, command: Kind) {
        self.order::<Empty>(by, command);
    }

    pub(super) fn describe(&mut self, by: NodeId) -> Registry {
        self.order(by, Kind::Describe(Empty {}))
    }

    /// The command must be refused, and for this reason if one is given.
    pub(super) fn expect_refusal(&mut self, by: NodeId, command: Kind, code: Option<RefusalCode>) {
        match self.persist(by, Operation::Command(command.clone())).1 {
            Err(refusal) if code.is_none_or(|code| code == refusal.code()) => {}
            other => {
                violation!(Verdicts, "{} of {} ends with {other:?}, not {code:?}", clipped(command), self.name(by))
            }
        }
    }

    /// A write that starts after its client's revocation must never run.
    pub(super) fn expect_revoked(&mut self, client: NodeId) {
        let mut calls = Vec::new();
        self.retry("a revoked client is told so", |world| {
            let call = world.call(client, Operation::Put(Key::Register(0)), 2 * world.patience());
            calls.push(call);
            let outcome = world.wait(call);
            if calls.iter().any(|call| world.has_run(*call)) {
                violation!(Verdicts, "the revoked {} writes", world.name(client));
            }
            matches!(outcome, Err(CallError::Refused(_))).then_some(())
        });
        self.checkers.tally.add("revocations", 1);
    }

    /// Whether a command from this one on may yet be ordered, although its client has given up on it.
    pub(super) fn has_stray_command(&self, since: CallId) -> bool {
        (since.0..self.next_call().0).map(|id| self.record(CallId(id))).any(|call| {
            matches!((&call.operation, &call.outcome), (Operation::Command(_), Some(Err(CallError::OutcomeUnknown(_)))))
        })
    }
}
