//! Reads that are not ordered, weak or strong. What the group cannot agree on is handed to the order.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use spider_proto::{Answer, RefusalCode};

use super::groups::{Purpose, Target};
use super::poll::{Agreed, Heard, Outlook, Poll, Strength};
use super::queue::{Bundle, Pending, Queue, refusal_code, revision_of};
use super::vote::Vote;
use super::{CallError, FAILOVER, FIRST_RETRY, Freshness, Shared};
use crate::crypto::PublicKey;
use crate::limits::MAX_REQUEST_OPERATIONS;
use crate::outbox::Offence;

/// Queries that many callers share. Beyond these, callers gather for the next.
const MAX_SHARED_QUERIES: usize = 2;
/// A shared query that has been open this long no longer holds up the next.
const PACE: Duration = Duration::from_millis(2);
const MAX_OPEN_QUERIES: usize = 256;
/// Pages are a megabyte each, so more at once would only be dropped.
const MAX_OPEN_PAGES: usize = 8;
/// Results that wait for their digests. Each can be as large as a message.
const MAX_KEPT_OUTCOMES: usize = 12;
const REMEMBERED_ANSWERS: usize = 4;

pub(super) struct Reads {
    /// Of those that share a query.
    strength: Strength,
    shared_queue: Queue,
    alone: VecDeque<(Pending, Freshness)>,
    polls: BTreeMap<u64, Poll>,
    /// The last agreed answers, against which late ones are checked.
    agreed: VecDeque<Heard>,
}

impl Reads {
    pub fn new(strength: Strength) -> Self {
        let (shared_queue, alone, polls, agreed) = Default::default();
        Self { strength, shared_queue, alone, polls, agreed }
    }

    /// A strong read needs a group that home can reach, as a write does.
    fn purpose(&self) -> Purpose {
        if self.strength == Strength::Strong { Purpose::Ordered } else { Purpose::Weak }
    }

    pub fn push(&mut self, call: Pending, strength: Strength) {
        match strength {
            Strength::Weak(freshness) if strength != self.strength => self.alone.push_back((call, freshness)),
            _ => self.shared_queue.push(call),
        }
    }

    pub fn is_busy(&self) -> bool {
        !(self.shared_queue.is_empty() && self.alone.is_empty() && self.polls.is_empty())
    }

    /// Whether an answer with this id is for one of these reads, or for one that has just ended.
    pub fn knows(&self, id: u64) -> bool {
        self.polls.contains_key(&(id & !1)) || self.agreed.iter().any(|agreed| agreed.id == id)
    }

    pub fn resend_to(&self, replica: PublicKey, shared: &mut Shared) {
        self.polls.values().for_each(|poll| poll.resend_to(replica, shared));
    }

    /// Sends what is queued. Returns when to try again, if it is only a matter of time.
    pub fn send(&mut self, now: Duration, ordered: &mut Queue, shared: &mut Shared) -> Option<Duration> {
        if self.strength == Strength::Strong && shared.groups.orders_strong_reads() {
            self.shared_queue.move_to(ordered);
        }
        if self.shared_queue.is_empty() && self.alone.is_empty() {
            return None;
        }
        let target = match shared.groups.admission(now, self.purpose()) {
            Ok(target) => target?,
            Err(refusal) => {
                self.alone.drain(..).for_each(|(call, _)| self.shared_queue.push(call));
                self.shared_queue.fail(&mut shared.tally, |_| Some(CallError::Refused(refusal.clone())));
                return None;
            }
        };
        let mut pages = self.polls.values().filter(|poll| poll.is_page()).count();
        for (call, freshness) in std::mem::take(&mut self.alone) {
            let is_page = matches!(freshness, Freshness::Exactly(_));
            if self.polls.len() >= MAX_OPEN_QUERIES / 2 || (is_page && pages >= MAX_OPEN_PAGES) {
                self.alone.push_back((call, freshness));
            } else {
                pages += usize::from(is_page);
                self.start(now, Bundle::new(vec![call]), Strength::Weak(freshness), &target, shared);
            }
        }
        while !self.shared_queue.is_empty() && self.polls.len() < MAX_OPEN_QUERIES {
            let mut recent = self.polls.values().rev().filter(|poll| poll.strength == self.strength);
            let due = recent.nth(MAX_SHARED_QUERIES - 1).map(|poll| poll.started + PACE);
            if due.is_some_and(|due| now < due) {
                return due;
            }
            let bundle = self.shared_queue.take(MAX_REQUEST_OPERATIONS);
            self.start(now, bundle, self.strength, &target, shared);
        }
        None
    }

    fn start(&mut self, now: Duration, bundle: Bundle, strength: Strength, target: &Target, shared: &mut Shared) {
        let id = shared.next_query;
        shared.next_query += 2;
        self.polls.insert(id, Poll::start(now, id, bundle, strength, target, shared));
    }

    pub fn on_answer(
        &mut self,
        now: Duration,
        from: PublicKey,
        answer: Answer,
        ordered: &mut Queue,
        shared: &mut Shared,
    ) {
        let Some(vote) = Vote::of_answer(&answer) else { return shared.out.blame(from, Offence::Malformed) };
        let (id, heard) = (answer.id & !1, Heard { id: answer.id, seq: answer.seq, time_ms: answer.time_ms, vote });
        let may_keep = self.polls.values().filter(|poll| poll.kept.is_some()).count() < MAX_KEPT_OUTCOMES;
        let Some(poll) = self.polls.get_mut(&id) else {
            if self.agreed.iter().any(|agreed| heard.contradicts(agreed)) {
                shared.out.blame(from, Offence::WrongReply);
            }
            return;
        };
        let outcome = answer.outcome.filter(|_| answer.digest.is_empty());
        let Some(agreed) = poll.on_answer(now, (from, heard), (outcome, may_keep), shared) else { return };
        if let Some(evidence) = agreed.evidence {
            self.agreed.truncate(REMEMBERED_ANSWERS - 1);
            self.agreed.push_front(evidence);
        }
        if let Some(poll) = self.polls.remove(&id) {
            conclude(poll, agreed, ordered, shared);
        }
    }

    /// Acts on answers that are late, or differ. Returns when to look again.
    pub fn review(&mut self, now: Duration, ordered: &mut Queue, shared: &mut Shared) -> Option<Duration> {
        let mut next_look = None;
        let hopeless = self.polls.extract_if(.., |_, poll| match poll.review(now, shared) {
            Outlook::Open(due) => {
                next_look = next_look.into_iter().chain(due).min();
                false
            }
            Outlook::Hopeless => true,
        });
        hopeless.flat_map(|(_, poll)| poll.bundle.into_calls()).for_each(|call| ordered.push(call));
        next_look
    }

    /// Times out, repeats, and moves reads to the group that is now chosen.
    pub fn tick(&mut self, now: Duration, ordered: &mut Queue, shared: &mut Shared) {
        let error = |call: &Pending| CallError::Unreachable(call.timeout);
        self.shared_queue.expire(now, &mut shared.tally);
        self.alone.retain(|(call, _)| {
            let is_alive = now < call.deadline;
            if !is_alive {
                shared.tally.finish(call, Err(error(call)));
            }
            is_alive
        });
        self.polls.retain(|_, poll| poll.bundle.expire(now, &mut shared.tally, error));
        // No group may ever reach a weak read's floor, if the data was discarded. A strong one may wait for a slot that
        // only another request gets decided.
        let patience = if self.strength == Strength::Strong { FIRST_RETRY } else { 2 * FAILOVER };
        let is_hopeless = |_: &u64, poll: &mut Poll| {
            let is_late = poll.strength == self.strength && poll.started + patience <= now;
            is_late && !shared.groups.is_backed_up(now, &poll.asked.current)
        };
        let hopeless = self.polls.extract_if(.., is_hopeless);
        hopeless.flat_map(|(_, poll)| poll.bundle.into_calls()).for_each(|call| ordered.push(call));
        let purpose = self.purpose();
        self.polls.values_mut().for_each(|poll| poll.tick(now, purpose, shared));
    }
}

fn conclude(poll: Poll, Agreed { outcome, as_of_ms, .. }: Agreed, ordered: &mut Queue, shared: &mut Shared) {
    if refusal_code(&outcome) == Some(RefusalCode::RevisionGone) && !poll.is_page() {
        return poll.bundle.into_calls().for_each(|call| ordered.push(call));
    }
    let is_weak = poll.strength != Strength::Strong;
    match revision_of(&outcome) {
        Some(revision) if is_weak => shared.floor = shared.floor.max(revision),
        Some(revision) => shared.saw_latest(revision, poll.seen),
        None => {}
    }
    poll.bundle.finish(&mut shared.tally, outcome, Some(as_of_ms).filter(|time| is_weak && *time > 0));
}
