//! Requests that go through the order: writes, commands and some strong reads. Each open one has a session to itself.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_proto::{RefusalCode, Reply, RequestKind, message};

use super::groups::Purpose;
use super::open::{End, Open};
use super::pace::Pace;
use super::queue::{Pending, Queue, refusal_code, revision_of};
use super::vote::Vote;
use super::{CallError, Shared};
use crate::budget::REQUEST_BYTES_PER_IDENTITY;
use crate::crypto::PublicKey;
use crate::limits::MAX_REQUEST_OPERATIONS;
use crate::outbox::Offence;
use crate::types::{Counter, SessionId};

const MAX_OPEN_REQUESTS: usize = 64;
/// With this much on its way, a client that sent more would only be dropped by the replicas.
const MAX_OPEN_BYTES: usize = REQUEST_BYTES_PER_IDENTITY / 2;
/// An unused session is given up long before the agreement group evicts it, so a write is not sent into an expired one.
const SESSION_REST: Duration = Duration::from_secs(30);

/// What is sent together, and what is safe to send again as a new request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Writes,
    Reads,
    Commands,
    Descriptions,
}

impl Class {
    pub fn is_repeatable(self) -> bool {
        matches!(self, Self::Reads | Self::Descriptions)
    }

    pub fn kind(self) -> RequestKind {
        match self {
            Self::Writes => RequestKind::Write,
            Self::Reads => RequestKind::Read,
            Self::Commands | Self::Descriptions => RequestKind::Command,
        }
    }

    pub fn purpose(self) -> Purpose {
        if self.kind() == RequestKind::Command { Purpose::Commands } else { Purpose::Ordered }
    }

    /// Correct replicas never give different results for one counter, unless they describe the registry without
    /// ordering that. Refusals depend on when a replica was asked.
    pub fn contradicts(self, vote: &Vote, agreed: &Vote) -> bool {
        self != Self::Descriptions && vote.revision().and(agreed.revision()).is_some() && !vote.matches(agreed)
    }
}

/// A session between requests, with its last result, against which late replies are checked.
struct Resting {
    session: SessionId,
    counter: Counter,
    agreed: (Counter, Vote),
    since: Duration,
}

pub(super) struct Lanes {
    pub class: Class,
    pub queue: Queue,
    open: BTreeMap<SessionId, Open>,
    resting: Vec<Resting>,
    pace: Pace,
}

impl Lanes {
    pub fn new(class: Class) -> Self {
        Self { class, queue: Queue::default(), open: BTreeMap::new(), resting: Vec::new(), pace: Pace::default() }
    }

    pub fn is_busy(&self) -> bool {
        !self.queue.is_empty() || !self.open.is_empty()
    }

    pub fn resend_to(&self, replica: PublicKey, shared: &mut Shared) {
        for open in self.open.values().filter(|open| open.is_for(&replica)) {
            shared.out.send(replica, message::Kind::Request(open.signed.clone()));
        }
    }

    /// Sends what is queued. Returns when to try again, if it is only a matter of pace.
    pub fn send(&mut self, now: Duration, shared: &mut Shared) -> Option<Duration> {
        while !self.queue.is_empty() {
            let open_bytes = || self.open.values().map(|open| open.signed.body.len()).sum::<usize>();
            if self.open.len() >= MAX_OPEN_REQUESTS || open_bytes() >= MAX_OPEN_BYTES {
                return None;
            }
            let due = self.pace.due(&self.queue, !self.open.is_empty());
            if now < due {
                return Some(due);
            }
            let target = shared.admission(now, self.class.purpose(), &mut self.queue)?;
            let rest = SESSION_REST.min(Duration::from_millis(shared.groups.genesis.parameters().session_idle_ms) / 4);
            self.resting.retain(|resting| now < resting.since + rest);
            let (session, counter) = match self.resting.pop() {
                Some(resting) => (resting.session, resting.counter + 1),
                None => (shared.new_session(now, &target)?, Counter(1)),
            };
            let bundle =
                self.queue.take(if self.class.kind() == RequestKind::Command { 1 } else { MAX_REQUEST_OPERATIONS });
            self.open.insert(session, Open::send(now, (session, counter), self.class, bundle, target, shared));
            self.pace.sent(now);
        }
        None
    }

    pub fn on_reply(&mut self, now: Duration, from: PublicKey, session: SessionId, reply: &Reply, shared: &mut Shared) {
        let counter = Counter(reply.counter);
        let Some(open) = self.open.get_mut(&session).filter(|open| open.has_used(counter)) else {
            let last = self.resting.iter().find(|resting| (resting.session, resting.agreed.0) == (session, counter));
            if let Some((last, outcome)) = last.zip(reply.outcome.as_ref())
                && self.class.contradicts(&Vote::of(outcome), &last.agreed.1)
            {
                shared.out.blame(from, Offence::WrongReply);
            }
            return;
        };
        let Some(end) = open.on_reply(now, from, reply, shared) else { return };
        let open_calls: usize = self.open.values().map(|open| open.bundle.operations.len()).sum();
        self.pace.answered(now, open_calls + self.queue.len());
        if let Some(open) = self.open.remove(&session) {
            self.conclude(now, session, open, end, shared);
        }
    }

    fn conclude(&mut self, now: Duration, session: SessionId, open: Open, end: End, shared: &mut Shared) {
        let End::Agreed(counter, vote, outcome) = end else {
            return open
                .bundle
                .fail(&mut shared.tally, &CallError::OutcomeUnknown("it ran, but its result was too large to keep"));
        };
        match refusal_code(&outcome) {
            Some(RefusalCode::SessionExpired) => {
                shared.groups.forget_births();
                self.resting.clear();
                if self.class.is_repeatable() {
                    return open.bundle.into_calls().for_each(|call| self.queue.push(call));
                }
                return open.bundle.fail(&mut shared.tally, &CallError::OutcomeUnknown("the session expired"));
            }
            // The session may never have opened.
            Some(RefusalCode::RevokedClient) => {}
            _ => self.resting.push(Resting { session, counter: open.counter, agreed: (counter, vote), since: now }),
        }
        if let Some(revision) = revision_of(&outcome).filter(|_| self.class.purpose() == Purpose::Ordered) {
            shared.saw_latest(revision, open.floor);
        }
        open.bundle.finish(&mut shared.tally, outcome, None);
    }

    /// Times out, retransmits, and moves requests to the group that is now chosen, with the same counter.
    pub fn tick(&mut self, now: Duration, shared: &mut Shared) {
        let class = self.class;
        let error = |call: &Pending| match class.is_repeatable() {
            true => CallError::Unreachable(call.timeout),
            false => CallError::OutcomeUnknown("the request was sent, and no f+1 replies matched in time"),
        };
        self.queue.expire(now, &mut shared.tally);
        // A session whose request is given up is never used again, since that request may still be ordered.
        self.open.retain(|_, open| open.bundle.expire(now, &mut shared.tally, error));
        self.open.values_mut().for_each(|open| open.tick(now, shared));
    }
}
