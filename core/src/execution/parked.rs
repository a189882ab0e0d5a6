//! The reads that wait: for a revision, for the barrier, or for room in a flush.

use std::collections::BTreeMap;
use std::time::Duration;

use prost::Message;
use spider_proto::Query;

use crate::budget::Budget;
use crate::crypto::PublicKey;
use crate::limits::KIB;
use crate::node::Peer;
use crate::outbox::Offence;

/// What a strong read waits for, and whose it is.
#[derive(Clone, Copy)]
pub(super) struct Gate {
    pub question: u64,
    pub instance: u64,
}

pub(super) struct Waiting {
    pub client: PublicKey,
    pub query: Query,
    pub gate: Option<Gate>,
    pub until: Duration,
}

pub(super) struct Parked {
    waiting: BTreeMap<(Peer, u64), Waiting>,
    budget: Budget<()>,
    /// The newest question that the barrier has let pass in the present state.
    passed: u64,
    /// For each connection, its client's instance and the newest read that has passed. Every read that the client began
    /// earlier has then passed too, so a pinned round needs no second trip to the agreement group.
    cleared: BTreeMap<Peer, (u64, u64)>,
}

impl Parked {
    pub fn new() -> Self {
        Self { waiting: BTreeMap::new(), budget: Budget::for_requests(), passed: 0, cleared: BTreeMap::new() }
    }

    /// `next_question` is the first that has not left yet.
    pub fn gate(&self, peer: Peer, instance: u64, id: u64, next_question: u64) -> Gate {
        let is_cleared = self.cleared.get(&peer).is_some_and(|(of, newest)| *of == instance && id <= *newest);
        Gate { question: if is_cleared { self.passed } else { next_question }, instance }
    }

    pub fn is_open(&self, gate: Option<Gate>) -> bool {
        gate.is_none_or(|gate| gate.question <= self.passed)
    }

    pub fn pass(&mut self, question: u64) {
        self.passed = question;
        for ((peer, id), waiting) in &self.waiting {
            let Some(Gate { instance, .. }) = waiting.gate.filter(|gate| gate.question <= question) else { continue };
            let earlier = self.cleared.get(peer).filter(|(of, _)| *of == instance).map_or(0, |(_, newest)| *newest);
            self.cleared.insert(*peer, (instance, earlier.max(id | 1)));
        }
    }

    /// The state was replaced, perhaps by an earlier one.
    pub fn close_gates(&mut self) {
        (self.passed, self.cleared) = Default::default();
    }

    /// The newest question that a read waits for.
    pub fn awaited(&self) -> Option<u64> {
        self.waiting.values().filter_map(|waiting| Some(waiting.gate?.question)).max().filter(|it| *it > self.passed)
    }

    pub fn take_due(&mut self, revision: u64) -> Vec<(Peer, Waiting)> {
        let passed = self.passed;
        self.take_where(|_, waiting| {
            waiting.query.floor <= revision && waiting.gate.is_none_or(|gate| gate.question <= passed)
        })
    }

    pub fn expire(&mut self, now: Duration) {
        self.take_where(|_, waiting| waiting.until <= now);
    }

    pub fn forget(&mut self, gone: Peer) {
        self.take_where(|(peer, _), _| *peer == gone);
        self.cleared.remove(&gone);
    }

    fn take_where(&mut self, mut is_taken: impl FnMut(&(Peer, u64), &Waiting) -> bool) -> Vec<(Peer, Waiting)> {
        let taken: Vec<_> = self.waiting.extract_if(.., |id, waiting| is_taken(id, waiting)).collect();
        taken.iter().for_each(|(_, waiting)| self.budget.refund((), Some(waiting.client), charge(&waiting.query)));
        taken.into_iter().map(|((peer, _), waiting)| (peer, waiting)).collect()
    }

    /// A read that is repeated keeps its place at the barrier, and may name another revision or want more than a digest.
    pub fn insert(&mut self, peer: Peer, waiting: Waiting) -> Result<(), Offence> {
        if let Some(repeated) = self.waiting.get_mut(&(peer, waiting.query.id)) {
            (repeated.until, repeated.query.floor) = (waiting.until, waiting.query.floor);
            repeated.query.digest_only &= waiting.query.digest_only;
            return Ok(());
        }
        let bytes = charge(&waiting.query);
        while let Some(hog) = self.budget.hog((), waiting.client, bytes) {
            self.take_where(|_, other| other.client == hog);
        }
        if !self.budget.fits((), Some(waiting.client), bytes) {
            return Err(Offence::OverLimit);
        }
        self.budget.charge((), Some(waiting.client), bytes);
        self.waiting.insert((peer, waiting.query.id), waiting);
        Ok(())
    }
}

fn charge(query: &Query) -> usize {
    query.operations.iter().map(|operation| operation.encoded_len() + size_of_val(operation)).sum::<usize>() + KIB
}
