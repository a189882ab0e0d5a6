//! One read that is not ordered, from its first asking to f+1 answers that match on result and revision together.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_proto::{Outcome, Query, StrongQuery, message};

use super::asked::Asked;
use super::groups::{Purpose, Target};
use super::queue::Bundle;
use super::vote::{Vote, agreed};
use super::{FIRST_RETRY, Freshness, Shared};
use crate::canary::Canary;
use crate::crypto::PublicKey;
use crate::outbox::Offence;
use crate::quorum::vouched;

/// How long after the first answer the others who were asked may take, before the whole group is.
const LATENESS: Duration = Duration::from_millis(10);
/// How long answers that differ wait for the remaining replicas.
const GRACE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Strength {
    Weak(Freshness),
    Strong,
}

/// What is kept of an answer.
#[derive(Clone, Copy)]
pub(super) struct Heard {
    pub id: u64,
    pub seq: u64,
    pub time_ms: u64,
    pub vote: Vote,
}

impl Heard {
    /// Correct replicas give the same answer to one query after the same batch.
    pub fn contradicts(&self, agreed: &Self) -> bool {
        (self.id, self.seq) == (agreed.id, agreed.seq) && !self.vote.matches(&agreed.vote)
    }
}

/// One asking of the group. A poll's first has an even id, and its pinned retry the odd one after it.
#[derive(Default)]
struct Round {
    floor: u64,
    answers: BTreeMap<PublicKey, Heard>,
    first_heard: Option<Duration>,
    /// When f+1 had answered without matching.
    split_since: Option<Duration>,
}

/// What f+1 replicas have answered.
pub(super) struct Agreed {
    pub outcome: Outcome,
    pub as_of_ms: u64,
    /// Set if it can convict an answer that comes late.
    pub evidence: Option<Heard>,
}

pub(super) enum Outlook {
    Open(Option<Duration>),
    /// Only the order can settle it.
    Hopeless,
}

pub(super) struct Poll {
    id: u64,
    pub bundle: Bundle,
    pub strength: Strength,
    pub asked: Asked,
    rounds: Vec<Round>,
    pub started: Duration,
    /// The client's floor then.
    pub seen: u64,
    retry_at: Duration,
    /// The f+1 who were asked first, or none once all have been asked for their results.
    chosen: Vec<PublicKey>,
    is_wide: bool,
    /// The first one's results, while they wait for digests.
    pub kept: Option<(Vote, Outcome)>,
}

impl Poll {
    pub fn start(
        now: Duration,
        id: u64,
        bundle: Bundle,
        strength: Strength,
        target: &Target,
        shared: &mut Shared,
    ) -> Self {
        let floor = match strength {
            Strength::Weak(Freshness::Monotonic) => shared.floor,
            Strength::Weak(Freshness::AtLeast(revision)) => shared.floor.max(revision),
            Strength::Weak(Freshness::Exactly(revision)) => revision,
            Strength::Strong => 0,
        };
        let (asked, rounds) = (Asked::new(now, target.clone()), vec![Round { floor, ..Round::default() }]);
        let (chosen, seen, retry_at) =
            (shared.rota.choose(now, target, &shared.groups), shared.floor, now + FIRST_RETRY);
        let mut poll = Self {
            id,
            bundle,
            strength,
            asked,
            rounds,
            started: now,
            seen,
            retry_at,
            chosen,
            is_wide: false,
            kept: None,
        };
        for (place, key) in poll.chosen.iter().enumerate() {
            shared.out.send(*key, poll.query(0, place > 0, shared.instance));
        }
        if poll.chosen.is_empty() {
            poll.ask_all(now, shared);
        }
        poll
    }

    pub fn is_page(&self) -> bool {
        matches!(self.strength, Strength::Weak(Freshness::Exactly(_)))
    }

    fn query(&self, round: usize, digest_only: bool, instance: u64) -> message::Kind {
        let (floor, operations) = (self.rounds[round].floor, self.bundle.operations.clone());
        let query =
            Query { id: self.id + round as u64, floor, pinned: round > 0 || self.is_page(), operations, digest_only };
        match self.strength {
            Strength::Weak(_) => message::Kind::Query(query),
            Strength::Strong => message::Kind::StrongQuery(StrongQuery { query: Some(query), instance }),
        }
    }

    pub fn resend_to(&self, replica: PublicKey, shared: &mut Shared) {
        if self.asked.current.keys.contains(&replica) {
            shared.out.send(replica, self.query(self.rounds.len() - 1, false, shared.instance));
        }
    }

    fn ask_all(&mut self, now: Duration, shared: &mut Shared) {
        (self.retry_at, self.chosen, self.is_wide) = (now + FIRST_RETRY, Vec::new(), true);
        shared.out.multicast(&self.asked.current.keys, self.query(self.rounds.len() - 1, false, shared.instance));
    }

    /// Asks the rest of the group, and shuns those who are late.
    fn widen(&mut self, now: Duration, shared: &mut Shared) {
        self.is_wide = true;
        for &key in &self.asked.current.keys {
            if !self.chosen.contains(&key) {
                shared.out.send(key, self.query(0, false, shared.instance));
            } else if !self.rounds[0].answers.contains_key(&key) {
                shared.rota.shun(now, key);
            }
        }
    }

    /// `outcome` is unset if only its digest came. It is kept for later digests only if `may_keep`.
    pub fn on_answer(
        &mut self,
        now: Duration,
        (from, answer): (PublicKey, Heard),
        (outcome, may_keep): (Option<Outcome>, bool),
        shared: &mut Shared,
    ) -> Option<Agreed> {
        let group = self.asked.group_of(&from, &shared.groups)?;
        // The pin of a strong read can move down, so its answers may be to an earlier one.
        let may_be_outdated = self.strength == Strength::Strong && answer.id != self.id;
        let round = self.rounds.get_mut((answer.id & 1) as usize)?;
        match answer.vote.revision() {
            Some(revision) if revision < round.floor => {
                shared.out.blame(from, Offence::WrongReply);
                round.first_heard.get_or_insert(now);
                return None;
            }
            Some(revision) if revision > round.floor && may_be_outdated => return None,
            _ => {}
        }
        round.answers.insert(from, answer);
        round.first_heard.get_or_insert(now);
        let answers = round.answers.iter().filter(|(key, _)| group.keys.contains(key));
        let matching = answers.clone().map(|(_, other)| other).filter(|other| other.vote.matches(&answer.vote));
        // The oldest of the f+1 freshest is no fresher than a correct replica's.
        let Some((as_of_ms, seq)) = vouched(matching.clone().map(|other| (other.time_ms, other.seq)), group.faults)
        else {
            if group.id == self.asked.current.id && answers.count() > group.faults {
                round.split_since.get_or_insert(now);
            }
            if let Some(outcome) = outcome.filter(|_| may_keep && self.chosen.first() == Some(&from)) {
                self.kept = Some((answer.vote, outcome));
            }
            return None;
        };
        let Some(outcome) = outcome.or_else(|| Some(self.kept.take_if(|(vote, _)| vote.matches(&answer.vote))?.1))
        else {
            if !self.chosen.is_empty() {
                // It has kept back its results, unless there was no room for them.
                self.chosen.first().filter(|_| may_keep).into_iter().for_each(|first| shared.rota.shun(now, *first));
                self.ask_all(now, shared);
            }
            return None;
        };
        // Only a position that f+1 replicas name with this answer can convict another answer.
        let convicts = !may_be_outdated && matching.filter(|other| other.seq == seq).count() > group.faults;
        let evidence = convicts.then_some(Heard { seq, ..answer });
        for (&outvoted, other) in answers.clone().filter(|(_, other)| !other.vote.matches(&answer.vote)) {
            shared.rota.shun(now, outvoted);
            if evidence.is_some_and(|evidence| other.contradicts(&evidence)) {
                shared.out.blame(outvoted, Offence::WrongReply);
            }
        }
        let outcome = agreed(outcome, answers.map(|(_, other)| other.vote), group.faults);
        Some(Agreed { outcome, as_of_ms, evidence })
    }

    /// Widens at the first delay or difference, and pins a read whose answers still differ.
    pub fn review(&mut self, now: Duration, shared: &mut Shared) -> Outlook {
        let first = &self.rounds[0];
        if !self.is_wide {
            match first.first_heard.map(|at| at + LATENESS) {
                Some(due) if due <= now || first.split_since.is_some() => self.widen(now, shared),
                due => return Outlook::Open(due),
            }
        }
        if self.strength == Strength::Strong {
            self.pin_strongly(now, shared);
        }
        let (group, is_pinned) = (&self.asked.current, self.rounds.len() > 1);
        let Some(round @ Round { split_since: Some(since), .. }) = self.rounds.last().filter(|_| !self.is_page())
        else {
            return Outlook::Open(None);
        };
        let is_complete =
            group.keys.iter().all(|key| round.answers.contains_key(key) || !shared.groups.is_connected(key));
        let due = *since + if is_pinned || self.strength == Strength::Strong { FIRST_RETRY } else { GRACE };
        if !is_complete && now < due {
            return Outlook::Open(Some(due));
        }
        if is_pinned || self.strength == Strength::Strong {
            return Outlook::Hopeless;
        }
        let floor = vouched(self.revisions(), group.faults).unwrap_or(0).max(round.floor);
        self.pin(now, floor, shared);
        Outlook::Open(None)
    }

    fn revisions(&self) -> Vec<u64> {
        self.asked.current.keys.iter().filter_map(|key| self.rounds[0].answers.get(key)?.vote.revision()).collect()
    }

    /// The (f+1)-lowest revision is no older than a correct replica's, which was past the barrier. It does not wait for
    /// those who were asked late, since their barrier is a wide-area round trip away. Their answers can only lower it.
    fn pin_strongly(&mut self, now: Duration, shared: &mut Shared) {
        let (mut revisions, faults) = (self.revisions(), self.asked.current.faults);
        revisions.sort_unstable();
        let place = if Canary::StrongPinTooLow.is_loose() { revisions.len().wrapping_sub(faults + 1) } else { faults };
        let differ = self.rounds[0].split_since.is_some() && revisions.first() != revisions.last();
        let is_lower = |floor: &&u64| self.rounds.get(1).is_none_or(|pinned| **floor < pinned.floor);
        if let Some(&floor) = revisions.get(place).filter(|_| differ).filter(is_lower) {
            self.pin(now, floor, shared);
        }
    }

    fn pin(&mut self, now: Duration, floor: u64, shared: &mut Shared) {
        self.rounds.truncate(1);
        self.rounds.push(Round { floor, ..Round::default() });
        self.ask_all(now, shared);
    }

    /// Repeats the read, and moves it to the group that is now chosen.
    pub fn tick(&mut self, now: Duration, purpose: Purpose, shared: &mut Shared) {
        // Waiting for a revision that may not exist yet is no failure.
        if self.rounds[0].floor > shared.floor {
            self.asked.since = now;
        }
        if self.asked.follow(now, purpose, &shared.groups) {
            for round in &mut self.rounds {
                let counts = |key: &PublicKey| self.asked.group_of(key, &shared.groups).is_some();
                round.answers.retain(|key, _| counts(key) && !self.asked.current.keys.contains(key));
                round.split_since = None;
            }
            self.ask_all(now, shared);
        } else if self.retry_at <= now {
            self.asked.judge(now, purpose, &mut shared.groups);
            self.ask_all(now, shared);
        }
    }
}
