//! Weak reads: asked of one group, and matched on result and revision together.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use spider_proto::{Answer, Outcome, Query, RefusalCode, message};

use super::asked::Asked;
use super::groups::{Purpose, Target};
use super::queue::{Bundle, Pending, Queue, refusal_code, revision_of};
use super::vote::{Vote, agreed};
use super::{CallError, FAILOVER, FIRST_RETRY, Freshness, Shared};
use crate::crypto::PublicKey;
use crate::limits::MAX_REQUEST_OPERATIONS;
use crate::outbox::Offence;
use crate::quorum::vouched;

/// Queries that many callers share. Beyond these, callers gather for the next.
const MAX_SHARED_QUERIES: usize = 2;
/// A shared query that has been open this long no longer holds up the next.
const PACE: Duration = Duration::from_millis(2);
const MAX_OPEN_QUERIES: usize = 256;
/// Pages are a megabyte each, so more at once would only be dropped.
const MAX_OPEN_PAGES: usize = 8;
/// How long answers that differ wait for the remaining replicas.
const GRACE: Duration = Duration::from_millis(5);
const REMEMBERED_ANSWERS: usize = 4;

/// What is kept of an answer.
#[derive(Clone, Copy)]
struct Heard {
    id: u64,
    seq: u64,
    time_ms: u64,
    vote: Vote,
}

/// One asking of the group. A poll's first has an even id, and its pinned retry the odd one after it.
#[derive(Default)]
struct Round {
    floor: u64,
    answers: BTreeMap<PublicKey, Heard>,
    /// When f+1 had answered without matching.
    split_since: Option<Duration>,
}

struct Poll {
    bundle: Bundle,
    freshness: Freshness,
    asked: Asked,
    rounds: Vec<Round>,
    started: Duration,
    retry_at: Duration,
}

#[derive(Default)]
pub(super) struct WeakReads {
    pub shared_queue: Queue,
    alone: VecDeque<(Pending, Freshness)>,
    polls: BTreeMap<u64, Poll>,
    next_id: u64,
    /// The last agreed answers, against which late ones are checked.
    agreed: VecDeque<Heard>,
}

impl WeakReads {
    pub fn push(&mut self, call: Pending, freshness: Freshness) {
        match freshness {
            Freshness::Monotonic => self.shared_queue.push(call),
            Freshness::AtLeast(_) | Freshness::Exactly(_) => self.alone.push_back((call, freshness)),
        }
    }

    pub fn is_busy(&self) -> bool {
        !(self.shared_queue.is_empty() && self.alone.is_empty() && self.polls.is_empty())
    }

    pub fn resend_to(&self, replica: PublicKey, shared: &mut Shared) {
        for (&id, poll) in self.polls.iter().filter(|(_, poll)| poll.asked.current.keys.contains(&replica)) {
            shared.out.send(replica, poll.query(id));
        }
    }

    /// Sends what is queued. Returns when to try again, if it is only a matter of time.
    pub fn send(&mut self, now: Duration, shared: &mut Shared) -> Option<Duration> {
        if self.shared_queue.is_empty() && self.alone.is_empty() {
            return None;
        }
        let target = match shared.groups.admission(now, Purpose::Weak) {
            Ok(target) => target?,
            Err(refusal) => {
                self.alone.drain(..).for_each(|(call, _)| self.shared_queue.push(call));
                self.shared_queue.fail(&mut shared.tally, |_| Some(CallError::Refused(refusal.clone())));
                return None;
            }
        };
        let is_page = |freshness| matches!(freshness, Freshness::Exactly(_));
        let mut pages = self.polls.values().filter(|poll| is_page(poll.freshness)).count();
        for (call, freshness) in std::mem::take(&mut self.alone) {
            if self.polls.len() >= MAX_OPEN_QUERIES / 2 || (is_page(freshness) && pages >= MAX_OPEN_PAGES) {
                self.alone.push_back((call, freshness));
            } else {
                pages += usize::from(is_page(freshness));
                self.start(now, Bundle::new(vec![call]), freshness, &target, shared);
            }
        }
        while !self.shared_queue.is_empty() && self.polls.len() < MAX_OPEN_QUERIES {
            let mut recent = self.polls.values().rev().filter(|poll| poll.freshness == Freshness::Monotonic);
            let due = recent.nth(MAX_SHARED_QUERIES - 1).map(|poll| poll.started + PACE);
            if due.is_some_and(|due| now < due) {
                return due;
            }
            let bundle = self.shared_queue.take(MAX_REQUEST_OPERATIONS);
            self.start(now, bundle, Freshness::Monotonic, &target, shared);
        }
        None
    }

    fn start(&mut self, now: Duration, bundle: Bundle, freshness: Freshness, target: &Target, shared: &mut Shared) {
        let floor = match freshness {
            Freshness::Monotonic => shared.floor,
            Freshness::AtLeast(revision) => shared.floor.max(revision),
            Freshness::Exactly(revision) => revision,
        };
        let rounds = vec![Round { floor, ..Round::default() }];
        let mut poll =
            Poll { bundle, freshness, asked: Asked::new(now, target.clone()), rounds, started: now, retry_at: now };
        poll.transmit(now, self.next_id, shared);
        self.polls.insert(self.next_id, poll);
        self.next_id += 2;
    }

    /// Reads that the group cannot agree on go to `strong`.
    pub fn on_answer(
        &mut self,
        now: Duration,
        from: PublicKey,
        answer: Answer,
        strong: &mut Queue,
        shared: &mut Shared,
    ) {
        let Some(outcome) = answer.outcome else { return shared.out.blame(from, Offence::Malformed) };
        let answer = Heard { id: answer.id, seq: answer.seq, time_ms: answer.time_ms, vote: Vote::of(&outcome) };
        let id = answer.id & !1;
        let Some(poll) = self.polls.get_mut(&id) else {
            if self.agreed.iter().any(|agreed| contradicts(&answer, agreed)) {
                shared.out.blame(from, Offence::WrongReply);
            }
            return;
        };
        let Some(group) = poll.asked.group_of(&from, &shared.groups) else { return };
        let Some(round) = poll.rounds.get_mut((answer.id & 1) as usize) else { return };
        if answer.vote.revision().is_some_and(|revision| revision < round.floor) {
            return shared.out.blame(from, Offence::WrongReply);
        }
        round.answers.insert(from, answer);
        let answers = round.answers.iter().filter(|(key, _)| group.keys.contains(key));
        let matching = answers.clone().map(|(_, other)| other).filter(|other| other.vote.matches(&answer.vote));
        // The oldest of the f+1 freshest is no fresher than a correct replica's.
        let Some((as_of_ms, seq)) = vouched(matching.clone().map(|other| (other.time_ms, other.seq)), group.faults)
        else {
            if group.id == poll.asked.current.id && answers.count() > group.faults {
                round.split_since.get_or_insert(now);
            }
            return;
        };
        // Only a position that f+1 replicas name with this answer can convict another answer.
        if matching.filter(|other| other.seq == seq).count() > group.faults {
            let agreed = Heard { seq, ..answer };
            for (&liar, _) in answers.clone().filter(|(_, other)| contradicts(other, &agreed)) {
                shared.out.blame(liar, Offence::WrongReply);
            }
            self.agreed.truncate(REMEMBERED_ANSWERS - 1);
            self.agreed.push_front(agreed);
        }
        let outcome = agreed(outcome, answers.map(|(_, other)| other.vote), group.faults);
        if let Some(poll) = self.polls.remove(&id) {
            poll.conclude(outcome, as_of_ms, strong, shared);
        }
    }

    /// Retries reads whose answers differ: first pinned, then strongly. Returns when to look again.
    pub fn resolve_splits(&mut self, now: Duration, strong: &mut Queue, shared: &mut Shared) -> Option<Duration> {
        let (mut next_look, mut hopeless) = (None::<Duration>, Vec::new());
        for (&id, poll) in self.polls.iter_mut().filter(|(_, poll)| !matches!(poll.freshness, Freshness::Exactly(_))) {
            let Some(round @ Round { split_since: Some(since), .. }) = poll.rounds.last() else { continue };
            let is_complete = poll
                .asked
                .current
                .keys
                .iter()
                .all(|key| round.answers.contains_key(key) || !shared.groups.is_connected(key));
            let due = *since + if poll.rounds.len() == 1 { GRACE } else { FIRST_RETRY };
            if !is_complete && now < due {
                next_look = Some(next_look.map_or(due, |other| other.min(due)));
            } else if poll.rounds.len() == 1 {
                let revisions =
                    poll.asked.current.keys.iter().filter_map(|key| round.answers.get(key)?.vote.revision());
                let floor = vouched(revisions, poll.asked.current.faults).unwrap_or(0).max(round.floor);
                poll.rounds.push(Round { floor, ..Round::default() });
                poll.transmit(now, id, shared);
            } else {
                hopeless.push(id);
            }
        }
        let polls = hopeless.iter().filter_map(|id| self.polls.remove(id));
        polls.flat_map(|poll| poll.bundle.into_calls()).for_each(|call| strong.push(call));
        next_look
    }

    /// Times out, repeats, and moves reads to the group that is now chosen.
    pub fn tick(&mut self, now: Duration, strong: &mut Queue, shared: &mut Shared) {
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
        // No group may ever reach the floor, if the data was discarded. A strong read finds out.
        let is_hopeless = |_: &u64, poll: &mut Poll| {
            let is_late = poll.freshness == Freshness::Monotonic && poll.started + 2 * FAILOVER <= now;
            is_late && !shared.groups.is_backed_up(now, &poll.asked.current)
        };
        self.polls
            .extract_if(.., is_hopeless)
            .flat_map(|(_, poll)| poll.bundle.into_calls())
            .for_each(|call| strong.push(call));
        for (&id, poll) in &mut self.polls {
            // Waiting for a revision that may not exist yet is no failure.
            if poll.rounds[0].floor > shared.floor {
                poll.asked.since = now;
            }
            if poll.asked.follow(now, Purpose::Weak, &shared.groups) {
                for round in &mut poll.rounds {
                    let counts = |key: &PublicKey| poll.asked.group_of(key, &shared.groups).is_some();
                    round.answers.retain(|key, _| counts(key) && !poll.asked.current.keys.contains(key));
                    round.split_since = None;
                }
                poll.transmit(now, id, shared);
            } else if poll.retry_at <= now {
                poll.asked.judge(now, Purpose::Weak, &mut shared.groups);
                poll.transmit(now, id, shared);
            }
        }
    }
}

impl Poll {
    fn query(&self, id: u64) -> message::Kind {
        let round = self.rounds.len() - 1;
        let pinned = round > 0 || matches!(self.freshness, Freshness::Exactly(_));
        let (floor, operations) = (self.rounds[round].floor, self.bundle.operations.clone());
        message::Kind::Query(Query { id: id + round as u64, floor, pinned, operations })
    }

    fn transmit(&mut self, now: Duration, id: u64, shared: &mut Shared) {
        self.retry_at = now + FIRST_RETRY;
        shared.out.multicast(&self.asked.current.keys, self.query(id));
    }

    fn conclude(self, outcome: Outcome, as_of_ms: u64, strong: &mut Queue, shared: &mut Shared) {
        if refusal_code(&outcome) == Some(RefusalCode::RevisionGone) && !matches!(self.freshness, Freshness::Exactly(_))
        {
            return self.bundle.into_calls().for_each(|call| strong.push(call));
        }
        shared.floor = shared.floor.max(revision_of(&outcome).unwrap_or(0));
        self.bundle.finish(&mut shared.tally, outcome, Some(as_of_ms).filter(|time| *time > 0));
    }
}

/// Correct replicas give the same answer to one query after the same batch.
fn contradicts(answer: &Heard, agreed: &Heard) -> bool {
    (answer.id, answer.seq) == (agreed.id, agreed.seq) && !answer.vote.matches(&agreed.vote)
}
