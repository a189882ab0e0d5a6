//! One request on its way through the order.
//!
//! It may be sent to several groups, and a repeatable one under several counters. Any of these can be the one that is
//! ordered, so f+1 matching replies of one group to one counter end it, whichever was sent last.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spider_proto::{Outcome, Reply, Request, Signed, message};

use super::asked::Asked;
use super::groups::Target;
use super::ordered::Class;
use super::queue::Bundle;
use super::vote::{Vote, agreed};
use super::{FIRST_RETRY, LAST_RETRY, Shared};
use crate::crypto::{Domain, PublicKey};
use crate::outbox::Offence;
use crate::types::{Counter, SessionId};

const REMEMBERED_COUNTERS: u64 = 16;
const MOST_DOUBLINGS: u32 = 4;

pub(super) struct Open {
    session: SessionId,
    class: Class,
    pub bundle: Bundle,
    /// The client's floor when it was first sent.
    pub floor: u64,
    /// The oldest counter whose replies count, and the one that is being sent.
    oldest: Counter,
    pub counter: Counter,
    asked: Asked,
    pub signed: Signed,
    votes: BTreeMap<(Counter, PublicKey), Vote>,
    /// Those who say that the counter is used up, and its result not kept.
    used_up: BTreeSet<PublicKey>,
    /// When it was first sent under this counter, and how often a single replica caused that.
    renewed: (Duration, u32),
    retry_at: Duration,
    patience: Duration,
}

/// How a request has ended.
pub(super) enum End {
    Agreed(Counter, Vote, Outcome),
    NotKept,
}

impl Open {
    pub fn send(
        now: Duration,
        (session, counter): (SessionId, Counter),
        class: Class,
        bundle: Bundle,
        target: Target,
        shared: &mut Shared,
    ) -> Self {
        let mut open = Self {
            session,
            class,
            bundle,
            floor: shared.floor,
            oldest: counter,
            counter,
            asked: Asked::new(now, target),
            signed: Signed::default(),
            votes: BTreeMap::new(),
            used_up: BTreeSet::new(),
            renewed: (now, 0),
            retry_at: now,
            patience: FIRST_RETRY,
        };
        open.sign_and_send(now, shared);
        open
    }

    pub fn is_for(&self, replica: &PublicKey) -> bool {
        self.asked.current.keys.contains(replica)
    }

    pub fn has_used(&self, counter: Counter) -> bool {
        (self.oldest..=self.counter).contains(&counter)
    }

    pub fn on_reply(&mut self, now: Duration, from: PublicKey, reply: &Reply, shared: &mut Shared) -> Option<End> {
        let counter = Counter(reply.counter);
        let Some(outcome) = &reply.outcome else { return self.on_used_up(now, from, counter, shared) };
        let group = self.asked.group_of(&from, &shared.groups)?;
        let vote = Vote::of(outcome);
        self.votes.insert((counter, from), vote);
        let votes = group.keys.iter().filter_map(|key| Some((*key, *self.votes.get(&(counter, *key))?)));
        if votes.clone().filter(|(_, other)| other.matches(&vote)).count() <= group.faults {
            return None;
        }
        for (liar, _) in votes.clone().filter(|(_, other)| self.class.contradicts(other, &vote)) {
            shared.out.blame(liar, Offence::WrongReply);
        }
        Some(End::Agreed(counter, vote, agreed(outcome.clone(), votes.map(|(_, vote)| vote), group.faults)))
    }

    fn on_used_up(&mut self, now: Duration, from: PublicKey, counter: Counter, shared: &mut Shared) -> Option<End> {
        if counter != self.counter || !self.is_for(&from) {
            return None;
        }
        self.used_up.insert(from);
        match self.used_up.len() > self.asked.current.faults {
            true if self.class.is_repeatable() => self.renew(now, shared),
            true => return Some(End::NotKept),
            false => {}
        }
        None
    }

    /// Retransmits, and follows the choice of a group, with the same counter.
    pub fn tick(&mut self, now: Duration, shared: &mut Shared) {
        let purpose = self.class.purpose();
        if self.asked.follow(now, purpose, &shared.groups) {
            self.votes.retain(|(_, key), _| self.asked.group_of(key, &shared.groups).is_some());
            self.patience = FIRST_RETRY;
            return self.sign_and_send(now, shared);
        }
        if now < self.retry_at {
            return;
        }
        self.asked.judge(now, purpose, &mut shared.groups);
        self.patience = LAST_RETRY.min(2 * self.patience);
        // A new counter displaces one that waits to be ordered. So one replica's word gets that ever more rarely.
        let (at, count) = self.renewed;
        if self.class.is_repeatable() && !self.used_up.is_empty() && at + FIRST_RETRY * (1 << count) <= now {
            self.renewed.1 = MOST_DOUBLINGS.min(count + 1);
            self.renew(now, shared);
        } else {
            self.transmit(now, shared);
        }
    }

    fn renew(&mut self, now: Duration, shared: &mut Shared) {
        (self.counter, self.renewed.0) = (self.counter + 1, now);
        self.oldest = self.oldest.max(self.counter.back(REMEMBERED_COUNTERS));
        self.votes.retain(|(counter, _), _| *counter >= self.oldest);
        self.sign_and_send(now, shared);
    }

    fn sign_and_send(&mut self, now: Duration, shared: &mut Shared) {
        let request = Request {
            session: self.session.to_bytes(),
            counter: self.counter.0,
            group: self.asked.current.id.0,
            kind: self.class.kind().into(),
            operations: self.bundle.operations.clone(),
        };
        self.signed = shared.signer.seal(Domain::Request, &request);
        self.used_up.clear();
        self.transmit(now, shared);
    }

    fn transmit(&mut self, now: Duration, shared: &mut Shared) {
        self.retry_at = now + self.patience;
        shared.out.multicast(&self.asked.current.keys, message::Kind::Request(self.signed.clone()));
    }
}
