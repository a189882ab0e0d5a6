//! Making up for lost messages, missed decisions and missed views, with no view change and no new traffic.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_proto::{SlotBatch, Standing, consensus};

use super::slot::{Payload, Stance};
use super::{Pbft, Phase};
use crate::blackbox::BlackBox;
use crate::limits::{MAX_BATCH_BYTES, MIB};
use crate::node::Peer;
use crate::outbox::{Offence, Outbox, detach};
use crate::types::{Interval, ReplicaIndex, Seq};

const REPORT_PERIOD: Duration = Duration::from_millis(250);
/// The most that one answer carries.
const ANSWER_SLOTS: usize = 512;
const ANSWER_BYTES: usize = 2 * MIB;

pub(super) struct CatchUp {
    report: Interval,
    reported: Standing,
    /// When each replica last reported.
    heard: BTreeMap<ReplicaIndex, Duration>,
    /// What the group had delivered at the last regular report.
    group_was_at: Seq,
    /// What this replica had delivered, and whether it was waiting for more.
    was_at: (Seq, bool),
    /// Set when a decision was learned from the others, who may have more.
    has_learned: bool,
    pub peer_is_stuck: bool,
}

impl CatchUp {
    pub fn new() -> Self {
        Self {
            report: Interval::new(REPORT_PERIOD),
            reported: Standing::default(),
            heard: BTreeMap::new(),
            group_was_at: Seq(0),
            was_at: (Seq(0), false),
            has_learned: false,
            peer_is_stuck: false,
        }
    }

    pub fn report_soon(&mut self) {
        self.report = Interval::new(REPORT_PERIOD);
    }

    pub fn has_heard(&self, replica: ReplicaIndex) -> bool {
        self.heard.contains_key(&replica)
    }
}

impl Pbft {
    /// Whether this replica has voted on nothing undecided, and a quorum has just said that it is no further.
    pub(super) fn has_quorum_abreast(&self, now: Duration) -> bool {
        let mut ahead = self.slots.range(self.delivered + 1..).filter_map(|(_, slot)| slot.proposed.as_ref());
        if ahead.any(|proposed| matches!(proposed.stance, Stance::Prepared | Stance::Committed)) {
            return false;
        }
        let recent = self.catch_up.heard.iter().filter(|(_, at)| now < **at + 4 * REPORT_PERIOD).map(|(from, _)| *from);
        let abreast = recent.filter(|from| self.standings[*from].delivered <= self.delivered.0);
        self.genesis.quorums().is_quorum(abreast.chain([self.me]))
    }

    /// Tells the others where this replica stands: regularly, when its view or wish changes, and to catch up.
    pub(super) fn report_standing(&mut self, now: Duration, out: &mut Outbox) {
        let mut standing = self.standing();
        let group = self.group_delivered().unwrap_or_default();
        let is_waiting = !self.is_active() || self.slots.range(self.delivered + 1..).next().is_some();
        let has_next = self.slots.get(&(self.delivered + 1)).is_some_and(|slot| slot.learned.is_some());
        let is_regular = self.catch_up.report.fire(now);
        let state = &mut self.catch_up;
        if is_regular {
            let missed_view = self.standings.iter().any(|other| other.active && other.view > self.view.0);
            let is_stuck = is_waiting && state.was_at == (self.delivered, true);
            standing.resend = !has_next && (is_stuck || missed_view || self.delivered < state.group_was_at);
            (state.was_at, state.group_was_at) = ((self.delivered, is_waiting), group);
        }
        // An answer is bounded, so one that was used up asks for the next without waiting.
        if !has_next && std::mem::take(&mut state.has_learned) && self.delivered < group {
            standing.resend |= self.delivered.0 >= state.reported.delivered + 2;
        }
        let wish = |standing: &Standing| (standing.view, standing.active, standing.wanted);
        if is_regular || standing.resend || wish(&standing) != wish(&state.reported) {
            state.reported = standing;
            self.broadcast(consensus::Kind::Standing(standing), out);
        }
        if is_regular && standing.resend {
            (0..self.standings.len()).for_each(|replica| self.repeat_proposals(replica, out));
        }
    }

    /// For a member that has just come into reach, or into this era.
    pub(super) fn repeat_votes(&self, to: ReplicaIndex, out: &mut Outbox) {
        if self.leads() {
            return self.repeat_proposals(to, out);
        }
        let peer = Peer::Replica(self.key(to));
        for (&seq, _) in self.slots.range(self.delivered + 1..).take(self.pipeline() as usize) {
            self.own_votes(seq).into_iter().for_each(|vote| out.answer(peer, vote));
        }
    }

    /// A follower that missed a proposal does not know that it waits, so it never asks for it.
    fn repeat_proposals(&self, to: ReplicaIndex, out: &mut Outbox) {
        let peer = Peer::Replica(self.key(to));
        for (&seq, slot) in self.slots.range(self.delivered + 1..).take_while(|_| self.leads()) {
            if slot.prepares.get(&to).is_none_or(|vote| vote.choice.view < self.view) && to != self.me {
                self.own_votes(seq).into_iter().for_each(|vote| out.answer(peer, vote));
            }
        }
    }

    pub(super) fn on_standing(&mut self, now: Duration, from: ReplicaIndex, standing: Standing, out: &mut Outbox) {
        self.standings[from] = standing;
        self.catch_up.heard.insert(from, now);
        self.follow_wishes(now, out);
        let peer = Peer::Replica(self.key(from));
        if !standing.resend || !out.has_room(peer) {
            return;
        }
        self.catch_up.peer_is_stuck = true;
        match &self.phase {
            Phase::Active { new_view: Some(new_view), .. }
                if (standing.view, standing.active) < (self.view.0, true) =>
            {
                out.answer_bulk(peer, consensus::Kind::NewView(new_view.clone()));
            }
            Phase::Changing { view_change: Some(view_change) } if from == self.view_leader() => {
                out.answer_bulk(peer, consensus::Kind::ViewChange(view_change.clone()));
            }
            _ => {}
        }
        let next = Seq(standing.delivered) + 1;
        let mut bytes = 0;
        // Without the next one, the peer needs a checkpoint first.
        for (seq, payload) in self.decided.range(next..).take(ANSWER_SLOTS) {
            if bytes >= ANSWER_BYTES || !self.decided.contains_key(&next) {
                break;
            }
            bytes += payload.batch.len();
            out.answer_bulk(peer, consensus::Kind::Decided(SlotBatch { seq: seq.0, batch: payload.batch.clone() }));
        }
        let open = self.slots.range(next..).take(2 * self.pipeline() as usize).map(|(seq, _)| *seq);
        for seq in open.collect::<Vec<_>>() {
            if out.has_room(peer) {
                // Its commit, which asks for this one, may have been lost.
                self.commit_decision(seq, out);
                self.own_votes(seq).into_iter().for_each(|vote| out.answer_bulk(peer, vote));
            }
        }
    }

    /// A batch that f+1 replicas have delivered is decided.
    pub(super) fn on_decided(&mut self, from: ReplicaIndex, decided: &SlotBatch) -> Result<(), Offence> {
        if decided.batch.len() > MAX_BATCH_BYTES {
            return Err(Offence::Malformed);
        }
        let (seq, faults, delivered) = (Seq(decided.seq), self.genesis.faults(), self.delivered);
        let Some(slot) = self.open_slot(seq).filter(|slot| seq > delivered && slot.learned.is_none()) else {
            return Ok(());
        };
        let payload = Payload::new(detach(&decided.batch));
        slot.claims.insert(from, payload.digest);
        if slot.claims.values().filter(|claim| **claim == payload.digest).count() > faults {
            slot.learned = Some(payload);
            self.catch_up.has_learned = true;
        }
        Ok(())
    }
}
