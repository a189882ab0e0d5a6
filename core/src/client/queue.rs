//! Calls that wait to be sent, and calls that travel together.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Outcome, outcome};

use super::{CallError, Done, Ticket};
use crate::limits::{KIB, MAX_REQUEST_OPERATIONS};

/// A request is filled up to this. A larger operation travels alone.
const FILL_BYTES: usize = 256 * KIB;

#[derive(Clone, Debug)]
pub(super) struct Pending {
    pub ticket: Ticket,
    pub operation: Bytes,
    pub timeout: Duration,
    pub deadline: Duration,
}

/// The finished calls, and what the unfinished ones add up to.
#[derive(Debug, Default)]
pub(super) struct Tally {
    pub finished: Vec<(Ticket, Result<Done, CallError>)>,
    pub open_calls: usize,
    pub open_bytes: usize,
}

impl Tally {
    pub fn finish(&mut self, call: &Pending, result: Result<Done, CallError>) {
        self.open_calls -= 1;
        self.open_bytes -= call.operation.len();
        self.finished.push((call.ticket, result));
    }
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    calls: VecDeque<Pending>,
    bytes: usize,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    pub fn len(&self) -> usize {
        self.calls.len()
    }

    /// When the oldest call was made.
    pub fn since(&self) -> Option<Duration> {
        self.calls.front().map(|call| call.deadline - call.timeout)
    }

    pub fn fills_a_request(&self) -> bool {
        self.calls.len() >= MAX_REQUEST_OPERATIONS || self.bytes >= FILL_BYTES
    }

    pub fn push(&mut self, call: Pending) {
        self.bytes += call.operation.len();
        self.calls.push_back(call);
    }

    pub fn move_to(&mut self, other: &mut Self) {
        other.bytes += std::mem::take(&mut self.bytes);
        other.calls.append(&mut self.calls);
    }

    /// Up to `most` of the oldest calls, and at least one.
    pub fn take(&mut self, most: usize) -> Bundle {
        let (mut calls, mut bytes) = (Vec::new(), 0);
        while calls.len() < most
            && let Some(call) = self.calls.pop_front_if(|call| bytes == 0 || bytes + call.operation.len() <= FILL_BYTES)
        {
            bytes += call.operation.len();
            calls.push(call);
        }
        self.bytes -= bytes;
        Bundle::new(calls)
    }

    /// Fails the calls for which `error` has one. They never left the client.
    pub fn fail(&mut self, tally: &mut Tally, error: impl Fn(&Pending) -> Option<CallError>) {
        self.calls.retain(|call| {
            let Some(error) = error(call) else { return true };
            self.bytes -= call.operation.len();
            tally.finish(call, Err(error));
            false
        });
    }

    pub fn expire(&mut self, now: Duration, tally: &mut Tally) {
        self.fail(tally, |call| (call.deadline <= now).then_some(CallError::Unreachable(call.timeout)));
    }
}

/// The calls of one request or query. One that has timed out leaves its operation in place.
#[derive(Debug)]
pub(super) struct Bundle {
    pub operations: Vec<Bytes>,
    calls: Vec<Option<Pending>>,
}

impl Bundle {
    pub fn new(calls: Vec<Pending>) -> Self {
        Self {
            operations: calls.iter().map(|call| call.operation.clone()).collect(),
            calls: calls.into_iter().map(Some).collect(),
        }
    }

    pub fn into_calls(self) -> impl Iterator<Item = Pending> {
        self.calls.into_iter().flatten()
    }

    /// Fails the calls whose time is up. Returns whether any is left.
    pub fn expire(&mut self, now: Duration, tally: &mut Tally, error: impl Fn(&Pending) -> CallError) -> bool {
        for call in self.calls.iter_mut().filter_map(|call| call.take_if(|call| call.deadline <= now)) {
            tally.finish(&call, Err(error(&call)));
        }
        self.calls.iter().any(Option::is_some)
    }

    pub fn fail(self, tally: &mut Tally, error: &CallError) {
        self.into_calls().for_each(|call| tally.finish(&call, Err(error.clone())));
    }

    /// Ends every call with an outcome that f+1 replicas gave.
    pub fn finish(self, tally: &mut Tally, outcome: Outcome, as_of_ms: Option<u64>) {
        match outcome.kind {
            Some(outcome::Kind::Results(results)) if results.results.len() == self.calls.len() => {
                for (call, result) in self.calls.iter().zip(results.results) {
                    let done = Done { result, revision: results.revision, as_of_ms };
                    call.iter().for_each(|call| tally.finish(call, Ok(done.clone())));
                }
            }
            Some(outcome::Kind::Refusal(refusal)) => self.fail(tally, &CallError::Refused(refusal)),
            _ => self.fail(tally, &CallError::OutcomeUnknown("the group's reply does not fit the request")),
        }
    }
}

pub(super) fn revision_of(outcome: &Outcome) -> Option<u64> {
    match &outcome.kind {
        Some(outcome::Kind::Results(results)) => Some(results.revision),
        _ => None,
    }
}

pub(super) fn refusal_code(outcome: &Outcome) -> Option<spider_proto::RefusalCode> {
    match &outcome.kind {
        Some(outcome::Kind::Refusal(refusal)) => Some(refusal.code()),
        _ => None,
    }
}
