//! The normal case: propose, prepare, commit, deliver.

use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Certificate, Decision, Prepare, Proposal, Signature, Vote, consensus, record};

use super::slot::{Choice, Payload, PrepareVote, Prepared, Proposed, Slot, Stance};
use super::{HORIZON, Pbft, Phase};
use crate::blackbox::{BlackBox, Candidate, Opening, Verdict};
use crate::crypto::{Digest, Domain, SIGNATURE_BYTES, encode};
use crate::limits::{MAX_BATCH_BYTES, MIB};
use crate::outbox::{Offence, Outbox, detach};
use crate::types::{Now, ReplicaIndex, Seq, View};

/// Proposals beyond the pipeline that a lagging follower keeps.
const MAX_EARLY_BYTES: usize = 16 * MIB;

impl Pbft {
    /// Set while this replica leads, and the pipeline has room.
    pub(super) fn next_opening(&self) -> Option<Opening> {
        let Phase::Active { plan, .. } = &self.phase else { return None };
        let seq = self.next.max(self.delivered + 1);
        let is_decided = self.slots.get(&seq).is_some_and(|slot| slot.learned.is_some());
        let is_open = self.leads() && !is_decided && seq > plan.last() && seq <= self.reach();
        (is_open && !self.suspicion.resigned).then(|| Opening { seq, in_flight: seq.0 - self.delivered.0 - 1 })
    }

    pub(super) fn leads(&self) -> bool {
        self.is_voting() && self.leader() == Some(self.me)
    }

    pub(super) fn propose_at(&mut self, seq: Seq, payload: Payload, abridged: Option<Bytes>, out: &mut Outbox) {
        self.next = seq + 1;
        self.slots.entry(seq).or_default().proposed = Some(Proposed { payload, arrived_ms: 0, stance: Stance::Open });
        self.prepare(seq, abridged, out);
    }

    /// The slot, if votes on it can still matter.
    pub(super) fn open_slot(&mut self, seq: Seq) -> Option<&mut Slot> {
        let oldest = self.stable.max(self.delivered.back(self.pipeline()));
        (seq > oldest && seq <= self.last.min(self.delivered + HORIZON)).then(|| self.slots.entry(seq).or_default())
    }

    pub(super) fn on_proposal(&mut self, now: Now, from: ReplicaIndex, proposal: &Proposal) -> Result<(), Offence> {
        let (view, seq) = (self.view, Seq(proposal.seq));
        if proposal.batch.len() > MAX_BATCH_BYTES || proposal.signature.len() != SIGNATURE_BYTES {
            return Err(Offence::Malformed);
        }
        let Phase::Active { plan, .. } = &self.phase else { return Ok(()) };
        if proposal.view != view.0 || seq <= plan.floor {
            return Ok(());
        }
        if from != self.view_leader() {
            return Err(Offence::Unexpected);
        }
        if !proposal.digest.is_empty() {
            return self.on_abridged(now, proposal);
        }
        self.take_proposal(now, seq, Payload::new(detach(&proposal.batch)), &proposal.signature)
    }

    /// It is the current view's leader's.
    pub(super) fn take_proposal(
        &mut self,
        now: Now,
        seq: Seq,
        payload: Payload,
        signature: &[u8],
    ) -> Result<(), Offence> {
        let (Phase::Active { plan, .. }, view, leader) = (&self.phase, self.view, self.view_leader()) else {
            return Ok(());
        };
        if plan.digests.get(&seq).is_some_and(|planned| *planned != payload.digest) {
            return Err(Offence::InvalidBatch);
        }
        if seq > self.delivered + self.pipeline() && self.early_bytes() + payload.batch.len() > MAX_EARLY_BYTES {
            return Err(Offence::OverLimit);
        }
        let Some(slot) = self.open_slot(seq) else { return Ok(()) };
        if slot.proposed.as_ref().is_some_and(|first| first.payload.digest != payload.digest) {
            return Err(Offence::Equivocation);
        }
        let choice = Choice { view, digest: payload.digest };
        slot.add_prepare(leader, PrepareVote { choice, signature: detach(signature), checked: false });
        slot.proposed.get_or_insert(Proposed { payload, arrived_ms: now.wall_ms, stance: Stance::Open });
        Ok(())
    }

    fn early_bytes(&self) -> usize {
        let early = self.slots.range(self.delivered + self.pipeline() + 1..);
        early.filter_map(|(_, slot)| slot.proposed.as_ref()).map(|proposed| proposed.payload.batch.len()).sum()
    }

    pub(super) fn on_prepare(&mut self, now: Duration, from: ReplicaIndex, prepare: Prepare) -> Result<(), Offence> {
        let vote = prepare.vote.filter(|_| prepare.signature.len() == SIGNATURE_BYTES).ok_or(Offence::Malformed)?;
        let (seq, choice) = Choice::parse(&vote)?;
        if let Some(slot) = self.open_slot(seq) {
            slot.add_prepare(from, PrepareVote { choice, signature: detach(&prepare.signature), checked: false });
            let is_proposed = slot.proposed.as_ref().is_some_and(|proposed| proposed.payload.digest == choice.digest);
            if let Some(quorum_at) = slot.quorum_at.filter(|_| is_proposed) {
                self.one_round.on_late_accept(now, from, quorum_at);
            }
        }
        Ok(())
    }

    pub(super) fn on_commit(&mut self, from: ReplicaIndex, vote: &Vote, out: &mut Outbox) -> Result<(), Offence> {
        let (seq, choice) = Choice::parse(vote)?;
        if let Some(slot) = self.open_slot(seq) {
            slot.add_commit(from, choice);
            self.answer_commits(seq, out);
        }
        Ok(())
    }

    /// Votes within the pipeline. A delivered slot needs this replica's vote only if another is stuck on it.
    pub(super) fn vote(&mut self, now: Duration, judge: &mut dyn FnMut(Candidate<'_>) -> Verdict, out: &mut Outbox) {
        self.one_round.wake_at = Duration::MAX;
        let Phase::Active { plan, .. } = &self.phase else { return };
        let is_needed =
            std::mem::take(&mut self.catch_up.peer_is_stuck) || plan.last() + 1 > self.delivered.back(self.pipeline());
        let first = if is_needed { Seq(0) } else { self.delivered + 1 };
        let within = self.slots.range(first..).map(|(seq, _)| *seq).take_while(|seq| *seq <= self.reach());
        for seq in within.filter(|_| self.is_voting()).collect::<Vec<_>>() {
            if self.stance(seq) == Some(Stance::Open) {
                self.consider(seq, judge, out);
            }
            if self.stance(seq) == Some(Stance::Prepared) {
                self.commit(now, seq, out);
            }
        }
    }

    fn stance(&self, seq: Seq) -> Option<Stance> {
        Some(self.slots.get(&seq)?.proposed.as_ref()?.stance)
    }

    fn consider(&mut self, seq: Seq, judge: &mut dyn FnMut(Candidate<'_>) -> Verdict, out: &mut Outbox) {
        let (Phase::Active { plan, .. }, Some(slot)) = (&self.phase, self.slots.get_mut(&seq)) else { return };
        let Some(Proposed { payload, arrived_ms, .. }) = &slot.proposed else { return };
        let verdict = if seq <= self.delivered {
            let is_decided = self.decided.get(&seq).is_some_and(|decided| decided.digest == payload.digest);
            if is_decided { Verdict::Accept } else { Verdict::Later }
        } else if slot.learned.as_ref().is_some_and(|learned| learned.digest != payload.digest) {
            Verdict::Later
        } else if plan.digests.contains_key(&seq) {
            Verdict::Accept
        } else {
            let preparers = slot.preparers(Choice { view: self.view, digest: payload.digest }).count();
            let arrived_ms = Some(*arrived_ms).filter(|_| preparers <= self.genesis.faults());
            judge(Candidate { seq, batch: &payload.batch, arrived_ms })
        };
        match verdict {
            Verdict::Accept => self.prepare(seq, None, out),
            Verdict::Later => {}
            Verdict::Invalid => {
                slot.proposed.iter_mut().for_each(|proposed| proposed.stance = Stance::Refused);
                out.blame(self.key(self.view_leader()), Offence::InvalidBatch);
            }
        }
    }

    fn prepare(&mut self, seq: Seq, abridged: Option<Bytes>, out: &mut Outbox) {
        let pipeline = self.pipeline();
        let Some(slot) = self.slots.get_mut(&seq) else { return };
        let Some(proposed) = &mut slot.proposed else { return };
        proposed.stance = Stance::Prepared;
        let (payload, view) = (proposed.payload.clone(), self.view);
        let choice = Choice { view, digest: payload.digest };
        let signature = self.signer.sign(Domain::Prepare, &encode(&choice.vote(seq)));
        let accepted = proposal(view, seq, payload.batch.clone(), signature.clone());
        slot.prepares.insert(self.me, PrepareVote { choice, signature, checked: true });
        match abridged.map(|batch| Proposal { batch, digest: choice.digest.to_bytes(), ..accepted.clone() }) {
            Some(abridged) => self.broadcast(consensus::Kind::Proposal(abridged), out),
            None => self.own_votes(seq).into_iter().for_each(|vote| self.broadcast(vote, out)),
        }
        if seq >= self.one_round.first {
            self.one_round.keep(seq, view, payload, pipeline);
            self.journal.record(seq, record::Kind::AcceptedDecisively(accepted));
        } else {
            self.journal.record(seq, record::Kind::Accepted(accepted));
        }
    }

    fn commit(&mut self, now: Duration, seq: Seq, out: &mut Outbox) {
        let Some(slot) = self.slots.get(&seq).filter(|slot| !slot.has_committed(self.me, self.view)) else { return };
        let Some(payload) = slot.proposed.as_ref().map(|proposed| proposed.payload.clone()) else { return };
        let choice = Choice { view: self.view, digest: payload.digest };
        if self.unanimous(seq).is_some() {
            return self.answer_commits(seq, out);
        }
        if !self.genesis.quorums().is_quorum(slot.preparers(choice)) || self.holds_commit(now, seq, choice) {
            return;
        }
        let (quorums, keys) = (self.genesis.quorums(), self.genesis.agreement_keys());
        let Some(slot) = self.slots.get_mut(&seq) else { return };
        let body = encode(&choice.vote(seq));
        let others: Vec<_> = slot.preparers(choice).filter(|replica| *replica != self.me).collect();
        let mut signatures = Vec::new();
        let signers = |signatures: &[Signature]| quorums.is_quorum(signatures.iter().map(|one| one.signer as usize));
        for replica in std::iter::once(self.me).chain(others) {
            let Some(vote) = slot.prepares.get_mut(&replica).filter(|_| !signers(&signatures)) else { break };
            vote.checked = vote.checked || self.signer.verify(Domain::Prepare, &keys[replica], &body, &vote.signature);
            if vote.checked {
                signatures.push(Signature { signer: replica as u32, value: vote.signature.clone() });
            } else {
                // It stays, for a digest that no batch has, so that the sender cannot make us check again.
                vote.choice.digest = Digest([0; 32]);
                out.blame(keys[replica], Offence::BadSignature);
            }
        }
        if !signers(&signatures) {
            return;
        }
        slot.proposed.iter_mut().for_each(|proposed| proposed.stance = Stance::Committed);
        slot.commits.insert(self.me, choice);
        let certificate = Certificate { body, signatures };
        self.journal.record(seq, record::Kind::Prepared(certificate.clone()));
        self.keep_prepared(seq, Prepared { payload, certificate });
        self.broadcast(consensus::Kind::Commit(choice.vote(seq)), out);
    }

    pub(super) fn keep_prepared(&mut self, seq: Seq, prepared: Prepared) {
        self.prepared.insert(seq, prepared);
        let highest = self.prepared.last_key_value().map_or(seq, |(highest, _)| *highest);
        while self.prepared.first_key_value().is_some_and(|(first, _)| *first + self.pipeline() <= highest) {
            self.prepared.pop_first();
        }
    }

    /// What this replica has said of a slot in the current view.
    pub(super) fn own_votes(&self, seq: Seq) -> Vec<consensus::Kind> {
        let Some(slot) = self.slots.get(&seq) else { return Vec::new() };
        let own = slot.prepares.get(&self.me).filter(|own| own.choice.view == self.view);
        let Some((own, proposed)) = own.zip(slot.proposed.as_ref()) else { return Vec::new() };
        let (signature, batch) = (own.signature.clone(), proposed.payload.batch.clone());
        let mut votes = vec![if self.view_leader() == self.me {
            consensus::Kind::Proposal(proposal(self.view, seq, batch, signature))
        } else {
            consensus::Kind::Prepare(Prepare { vote: Some(own.choice.vote(seq)), signature })
        }];
        let commit = slot.commits.get(&self.me).filter(|commit| commit.view == self.view);
        votes.extend(commit.map(|commit| consensus::Kind::Commit(commit.vote(seq))));
        votes
    }

    pub(super) fn take_decided(&mut self) -> Option<(Seq, Bytes)> {
        let seq = Some(self.delivered + 1).filter(|seq| *seq <= self.last)?;
        let unanimous = self.unanimous(seq);
        let slot = self.slots.get_mut(&seq)?;
        let payload = slot.learned.take().or_else(|| {
            let digest = unanimous.or_else(|| slot.committed(self.genesis.quorums()))?;
            let proposed = slot.proposed.as_ref().map(|proposed| &proposed.payload);
            let prepared = self.prepared.get(&seq).map(|prepared| &prepared.payload);
            let accepted = self.one_round.accepts.get(&seq).map(|(_, payload)| payload);
            proposed.into_iter().chain(prepared).chain(accepted).find(|payload| payload.digest == digest).cloned()
        })?;
        let batch = (!slot.has_logged(payload.digest)).then(|| payload.batch.clone());
        self.journal
            .record(seq, record::Kind::Decided(Decision { seq: seq.0, digest: payload.digest.to_bytes(), batch }));
        self.delivered = seq;
        self.decided.insert(seq, payload.clone());
        while self.slots.first_key_value().is_some_and(|(first, _)| *first + self.pipeline() <= seq) {
            self.slots.pop_first();
        }
        Some((seq, payload.batch))
    }
}

fn proposal(view: View, seq: Seq, batch: Bytes, signature: Bytes) -> Proposal {
    Proposal { view: view.0, seq: seq.0, batch, signature, digest: Bytes::new() }
}
