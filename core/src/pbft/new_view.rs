//! Entering a view: the `NewView`, and what it binds the leader to propose.

use std::collections::BTreeMap;
use std::time::Duration;

use prost::Message;
use spider_proto::{NewView, Signed, consensus};

use super::plan::Plan;
use super::view_change::{Ballot, Collected};
use super::{Pbft, Phase};
use crate::blackbox::BlackBox;
use crate::canary::Canary;
use crate::crypto::Domain;
use crate::outbox::{Offence, Outbox, detach_message};
use crate::types::{ReplicaIndex, View};

/// The view and its ballots, with no signature checked.
pub(super) fn parse_new_view(signed: &Signed, replicas: usize) -> Option<(View, Vec<Ballot>)> {
    let body = NewView::decode(signed.body.clone()).ok().filter(|body| body.view_changes.len() <= replicas)?;
    let ballots: Option<Vec<_>> = body.view_changes.into_iter().map(Ballot::parse).collect();
    Some((View(body.view), ballots?))
}

impl Pbft {
    pub(super) fn announce_new_view(&mut self, now: Duration, out: &mut Outbox) {
        if self.is_active() || self.view_leader() != self.me || !self.is_voting() || self.suspicion.resigned {
            return;
        }
        let counts = |Collected { ballot, batches, .. }: &&Collected| {
            ballot.view == self.view
                && ballot.epoch >= self.epochs[ballot.replica]
                && ballot.prepared.keys().all(|seq| *seq <= self.stable || batches.contains_key(seq))
        };
        let ballots: Vec<Ballot> = self.ballots.values().filter(counts).map(|one| one.ballot.0.clone()).collect();
        let voters = || ballots.iter().map(|ballot| ballot.replica);
        if !voters().any(|voter| voter == self.me) || !self.genesis.quorums().is_quorum(voters()) {
            return;
        }
        let Some(ballots) = self.without_rejoiners(now, ballots) else { return };
        if !self.has_planned_batches(&ballots, out) {
            return;
        }
        let view_changes = ballots.iter().map(|ballot| ballot.signed.clone()).collect();
        let new_view = self.signer.seal(Domain::NewView, &NewView { view: self.view.0, view_changes });
        self.broadcast(consensus::Kind::NewView(new_view.clone()), out);
        self.enter_view(now, new_view, &ballots);
    }

    /// A `Rejoin` ends every view that rests on its sender's ballot. So the f members that rejoined last are left out where
    /// the others make a quorum, and each can unseat a leader only once. `None` while that is worth waiting for.
    fn without_rejoiners(&mut self, now: Duration, mut ballots: Vec<Ballot>) -> Option<Vec<Ballot>> {
        let others = (0..self.epochs.len()).filter(|replica| *replica != self.me);
        let mut rejoiners: Vec<_> = others.clone().filter(|replica| self.epochs[*replica] > 0).collect();
        rejoiners.sort_by_key(|replica| std::cmp::Reverse(self.rejoined_at[*replica]));
        rejoiners.truncate(if Canary::TrustRejoiners.is_loose() { 0 } else { self.genesis.faults() });
        for rejoiner in &rejoiners {
            let rest = ballots.iter().map(|ballot| ballot.replica).filter(|voter| voter != rejoiner);
            if self.genesis.quorums().is_quorum(rest) {
                ballots.retain(|ballot| ballot.replica != *rejoiner);
            }
        }
        let has_voted = |replica: &ReplicaIndex| ballots.iter().any(|ballot| ballot.replica == *replica);
        let mut awaited = others.filter(|replica| !has_voted(replica) && !rejoiners.contains(replica));
        let may_improve = rejoiners.iter().any(has_voted) && awaited.any(|replica| self.suspicion.is_linked(replica));
        let patience = Duration::from_millis(self.genesis.parameters().view_timeout_ms) / 4;
        (!may_improve || *self.suspicion.ballots_at.get_or_insert(now) + patience <= now).then_some(ballots)
    }

    /// Any replica may pass it on, since the leader has signed it.
    pub(super) fn on_new_view(&mut self, now: Duration, signed: &Signed) -> Result<(), Offence> {
        let (quorums, signed) = (self.genesis.quorums(), detach_message(signed));
        let (view, ballots) = parse_new_view(&signed, quorums.size()).ok_or(Offence::InvalidViewChange)?;
        let leader = quorums.leader(view);
        // A voting leader has logged its own, so this would be from a life that it has forgotten.
        if view < self.view || (view == self.view && self.is_active()) || (leader == self.me && self.is_voting()) {
            return Ok(());
        }
        let voters: BTreeMap<_, _> = ballots.iter().map(|ballot| (ballot.replica, ballot.epoch)).collect();
        let is_valid = voters.len() == ballots.len()
            && voters.contains_key(&leader)
            && quorums.is_quorum(voters.keys().copied())
            && self.signer.verify(Domain::NewView, &self.key(leader), &signed.body, &signed.signature)
            && ballots.iter().all(|ballot| ballot.view == view && self.verify_ballot(ballot.clone()).is_some());
        if !is_valid {
            return Err(Offence::InvalidViewChange);
        }
        // Its sender has forgotten such a ballot, and may have voted against it since.
        if voters.iter().any(|(replica, epoch)| *epoch < self.epochs[*replica]) {
            return Ok(());
        }
        if view > self.view {
            self.leave_view(view);
        }
        self.enter_view(now, signed, &ballots);
        Ok(())
    }

    fn enter_view(&mut self, now: Duration, new_view: Signed, ballots: &[Ballot]) {
        tracing::info!(view = self.view.0, leader = self.genesis.founders()[self.view_leader()].name, "entered a view");
        let plan = Plan::derive(ballots, &self.genesis);
        self.next = plan.floor + 1;
        self.phase = Phase::Active { new_view: Some(new_view), plan };
        self.suspicion.restart(now, false);
        self.record_promise();
    }

    /// Proposes the inherited slots as the pipeline reaches them.
    pub(super) fn propose_planned(&mut self, out: &mut Outbox) {
        while let Phase::Active { plan, .. } = &self.phase
            && self.leads()
        {
            let seq = self.next.max(self.stable + 1).max(self.delivered.back(self.pipeline()) + 1);
            let Some(&digest) = plan.digests.get(&seq) else {
                let view = self.view;
                return self.ballots.retain(|_, collected| collected.ballot.view > view);
            };
            // Only a restart loses a batch. The followers then time out, and the next leader fetches it.
            let Some(payload) = self.find_batch(seq, digest) else { return };
            if seq > self.reach() {
                return;
            }
            if seq <= self.delivered && self.decided.get(&seq).is_none_or(|decided| decided.digest != digest) {
                self.next = seq + 1;
            } else {
                self.propose_at(seq, payload, None, out);
            }
        }
    }
}
