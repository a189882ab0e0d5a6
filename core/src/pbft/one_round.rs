//! Deciding in one round: on the accepts of all members in one view, with no commit and no signature checked.
//!
//! That leaves no certificate. So ballots carry each slot's last accept, and every quorum then has f+1 for the decision.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_proto::{Accepts, consensus};

use super::Pbft;
use super::slot::{Choice, Payload};
use crate::blackbox::BlackBox;
use crate::canary::Canary;
use crate::crypto::Digest;
use crate::outbox::Outbox;
use crate::types::{ReplicaIndex, Seq, View};

/// Ballots carry the accepts of so many pipelines. A plan's floor is never further below the highest.
pub(super) const CARRIED_PIPELINES: u64 = 3;
/// The bounds of how long a commit waits for the last accepts. It is all that a liar gains by being late.
const SHORTEST_HOLD: Duration = Duration::from_millis(1);
const LONGEST_HOLD: Duration = Duration::from_millis(10);

pub(super) struct OneRound {
    /// The first slot that may be decided in one round.
    pub first: Seq,
    /// This replica's last accept of each such slot. They outlive view changes and restarts.
    pub accepts: BTreeMap<Seq, (View, Payload)>,
    hold: Duration,
    /// The earliest end of a hold.
    pub wake_at: Duration,
    /// Whether each member's accept was in time when it last mattered.
    is_punctual: Vec<bool>,
}

impl OneRound {
    pub fn new(replicas: usize) -> Self {
        let (accepts, is_punctual) = (BTreeMap::new(), vec![true; replicas]);
        Self { first: Seq(u64::MAX), accepts, hold: SHORTEST_HOLD, wake_at: Duration::MAX, is_punctual }
    }

    pub fn set_sync_time(&mut self, time: Duration) {
        self.hold = time.clamp(SHORTEST_HOLD, LONGEST_HOLD);
    }

    pub fn keep(&mut self, seq: Seq, view: View, payload: Payload, pipeline: u64) {
        if !(Canary::OldAcceptCounts.is_loose() && self.accepts.contains_key(&seq)) {
            self.accepts.insert(seq, (view, payload));
        }
        let highest = self.accepts.last_key_value().map_or(seq, |(highest, _)| *highest);
        while self.accepts.first_key_value().is_some_and(|(first, _)| *first + CARRIED_PIPELINES * pipeline <= highest)
        {
            self.accepts.pop_first();
        }
    }

    pub fn for_ballot(&self) -> Accepts {
        let vote = |(seq, (view, payload)): (&Seq, &(View, Payload))| {
            Choice { view: *view, digest: payload.digest }.vote(*seq)
        };
        Accepts { last: self.accepts.iter().map(vote).collect() }
    }

    /// For an accept that completes those of a quorum, which were there at `quorum_at`.
    pub fn on_late_accept(&mut self, now: Duration, from: ReplicaIndex, quorum_at: Duration) {
        self.is_punctual[from] = now <= quorum_at + self.hold;
    }
}

impl Pbft {
    /// The value that all members have accepted in one view: all n, and not only those who vote now.
    pub(super) fn unanimous(&self, seq: Seq) -> Option<Digest> {
        let slot = self.slots.get(&seq).filter(|_| seq >= self.one_round.first)?;
        let needed = self.genesis.quorums().size() - usize::from(Canary::OneRoundOneShort.is_loose());
        let own = slot.prepares.get(&self.me)?.choice;
        (slot.preparers(own).count() >= needed).then_some(own.digest)
    }

    /// Whether the commit of a slot that has a quorum's accepts should wait for the rest. Safety does not rest on it.
    pub(super) fn holds_commit(&mut self, now: Duration, seq: Seq, choice: Choice) -> bool {
        let state = &mut self.one_round;
        let Some(slot) = self.slots.get_mut(&seq).filter(|_| seq >= state.first && seq > self.delivered) else {
            return false;
        };
        let until = *slot.quorum_at.get_or_insert(now) + state.hold;
        let missing = (0..self.epochs.len()).filter(|replica| slot.preparers(choice).all(|voter| voter != *replica));
        let missing: Vec<_> = missing.collect();
        if until <= now {
            missing.iter().for_each(|replica| state.is_punctual[*replica] = false);
        }
        let is_awaited = |replica: &ReplicaIndex| state.is_punctual[*replica] && self.suspicion.is_linked(*replica);
        let holds = missing.iter().all(is_awaited);
        if holds {
            state.wake_at = state.wake_at.min(until);
        }
        holds
    }

    /// A liar can show its accept to this replica alone, and leave the others one commit short. The slot is decided
    /// whatever this replica remembers, so that commit needs no certificate and no sync.
    pub(super) fn answer_commits(&mut self, seq: Seq, out: &mut Outbox) {
        if self.slots.get(&seq).is_some_and(|slot| slot.commits.values().any(|commit| commit.view == self.view)) {
            self.commit_decision(seq, out);
        }
    }

    pub(super) fn commit_decision(&mut self, seq: Seq, out: &mut Outbox) {
        let may_answer = self.is_voting() && self.is_active() && !Canary::NoAnswerToCommits.is_loose();
        let decided = self.decided.get(&seq).map(|payload| payload.digest).or_else(|| self.unanimous(seq));
        let decided = decided.filter(|_| may_answer && seq >= self.one_round.first);
        let Some((digest, slot)) = decided.zip(self.slots.get_mut(&seq)) else { return };
        let choice = Choice { view: self.view, digest };
        if !slot.has_committed(self.me, self.view) {
            slot.commits.insert(self.me, choice);
            self.broadcast(consensus::Kind::Commit(choice.vote(seq)), out);
        }
    }
}
