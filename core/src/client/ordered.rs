//! Requests that go through the order: writes, strong reads and commands. Each open one has a session to itself.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_proto::{Outcome, RefusalCode, Reply, Request, RequestKind, Signed, message};

use super::groups::{Purpose, Target};
use super::pace::Pace;
use super::queue::{Bundle, Pending, Queue, refusal_code, revision_of};
use super::{CallError, FAILOVER, FIRST_RETRY, LAST_RETRY, Shared};
use crate::budget::REQUEST_BYTES_PER_IDENTITY;
use crate::crypto::{Domain, PublicKey};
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
    fn is_repeatable(self) -> bool {
        matches!(self, Self::Reads | Self::Descriptions)
    }

    fn kind(self) -> RequestKind {
        match self {
            Self::Writes => RequestKind::Write,
            Self::Reads => RequestKind::Read,
            Self::Commands | Self::Descriptions => RequestKind::Command,
        }
    }

    pub fn purpose(self) -> Purpose {
        if self.kind() == RequestKind::Command { Purpose::Commands } else { Purpose::Ordered }
    }
}

struct Open {
    counter: Counter,
    bundle: Bundle,
    target: Target,
    signed: Signed,
    /// `None` says that the counter is used up, and the result not kept.
    replies: BTreeMap<PublicKey, Option<Outcome>>,
    /// The client's floor when it was first sent.
    floor: u64,
    /// When it was first sent to this group.
    since: Duration,
    retry_at: Duration,
    patience: Duration,
}

/// A session between requests, with its last result, against which late replies are checked.
struct Resting {
    session: SessionId,
    counter: Counter,
    outcome: Option<Outcome>,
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
        for open in self.open.values().filter(|open| open.target.keys.contains(&replica)) {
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
            let rest = SESSION_REST.min(shared.session_idle / 4);
            self.resting.retain(|resting| now < resting.since + rest);
            let (session, counter) = match self.resting.pop() {
                Some(resting) => (resting.session, resting.counter + 1),
                None => (shared.new_session(now, &target)?, Counter(1)),
            };
            let bundle =
                self.queue.take(if self.class.kind() == RequestKind::Command { 1 } else { MAX_REQUEST_OPERATIONS });
            let (signed, replies, floor) = (Signed::default(), BTreeMap::new(), shared.floor);
            let mut open = Open {
                counter,
                bundle,
                target,
                signed,
                replies,
                floor,
                since: now,
                retry_at: now,
                patience: FIRST_RETRY,
            };
            open.sign_and_send(now, session, self.class, shared);
            self.open.insert(session, open);
            self.pace.sent(now);
        }
        None
    }

    pub fn on_reply(&mut self, now: Duration, from: PublicKey, session: SessionId, reply: &Reply, shared: &mut Shared) {
        let counter = Counter(reply.counter);
        let Some(open) = self.open.get_mut(&session).filter(|open| open.counter == counter) else {
            let last = self.resting.iter().find(|resting| (resting.session, resting.counter) == (session, counter));
            if last.is_some_and(|last| contradicts(&reply.outcome, &last.outcome)) {
                shared.out.blame(from, Offence::WrongReply);
            }
            return;
        };
        if !open.target.keys.contains(&from) {
            return;
        }
        open.replies.insert(from, reply.outcome.clone());
        if open.replies.values().filter(|other| **other == reply.outcome).count() <= open.target.faults {
            return;
        }
        for (&liar, _) in open.replies.iter().filter(|(_, other)| contradicts(other, &reply.outcome)) {
            shared.out.blame(liar, Offence::WrongReply);
        }
        if reply.outcome.is_none() && self.class.is_repeatable() {
            open.counter = counter + 1;
            return open.sign_and_send(now, session, self.class, shared);
        }
        let open_calls: usize = self.open.values().map(|open| open.bundle.operations.len()).sum();
        self.pace.answered(now, open_calls + self.queue.len());
        if let Some(open) = self.open.remove(&session) {
            self.conclude(now, session, open, reply.outcome.clone(), shared);
        }
    }

    fn conclude(
        &mut self,
        now: Duration,
        session: SessionId,
        open: Open,
        outcome: Option<Outcome>,
        shared: &mut Shared,
    ) {
        let Some(outcome) = outcome else {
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
            _ => self.resting.push(Resting {
                session,
                counter: open.counter,
                outcome: Some(outcome.clone()),
                since: now,
            }),
        }
        if let Some(revision) = revision_of(&outcome).filter(|_| self.class.purpose() == Purpose::Ordered) {
            // Only discarded data puts an ordered result before what the client had seen when it asked.
            shared.floor = if revision < open.floor { revision } else { shared.floor.max(revision) };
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
        for (&session, open) in &mut self.open {
            if let Some(chosen) = shared.groups.target(class.purpose()).filter(|chosen| chosen.id != open.target.id) {
                (open.target, open.since, open.patience) = (chosen.clone(), now, FIRST_RETRY);
                open.sign_and_send(now, session, class, shared);
            } else if open.retry_at <= now {
                if open.since + FAILOVER <= now {
                    shared.groups.avoid(now, class.purpose(), open.target.id);
                }
                open.patience = LAST_RETRY.min(2 * open.patience);
                if class.is_repeatable() && open.replies.values().any(Option::is_none) {
                    open.counter = open.counter + 1;
                    open.sign_and_send(now, session, class, shared);
                } else {
                    open.transmit(now, shared);
                }
            }
        }
    }
}

impl Open {
    fn sign_and_send(&mut self, now: Duration, session: SessionId, class: Class, shared: &mut Shared) {
        let request = Request {
            session: session.to_bytes(),
            counter: self.counter.0,
            group: self.target.id.0,
            kind: class.kind().into(),
            operations: self.bundle.operations.clone(),
        };
        self.signed = shared.signer.seal(Domain::Request, &request);
        self.replies.clear();
        self.transmit(now, shared);
    }

    fn transmit(&mut self, now: Duration, shared: &mut Shared) {
        self.retry_at = now + self.patience;
        shared.out.multicast(&self.target.keys, message::Kind::Request(self.signed.clone()));
    }
}

/// Correct replicas never give different results for one counter. Refusals depend on when a replica was asked.
fn contradicts(reply: &Option<Outcome>, agreed: &Option<Outcome>) -> bool {
    let has_results = |outcome: &Option<Outcome>| outcome.as_ref().and_then(revision_of).is_some();
    has_results(reply) && has_results(agreed) && reply != agreed
}
