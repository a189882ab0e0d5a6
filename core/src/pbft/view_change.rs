//! Leaving a view, and the next leader's collection of `ViewChange`s.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use prost::Message;
use spider_proto::{
    Accepts, Certificate, CheckpointClaim, Promise, Signed, SlotBatch, ViewChange, Vote, consensus, record,
};

use super::one_round::CARRIED_PIPELINES;
use super::plan::Plan;
use super::slot::{Choice, Payload};
use super::{Pbft, Phase};
use crate::crypto::{Digest, Domain, Verified, encode};
use crate::limits::{KIB, MAX_BATCH_BYTES};
use crate::node::Peer;
use crate::outbox::{Offence, Outbox, detach, detach_message};
use crate::types::{GroupId, ReplicaIndex, Seq, View};

/// Enough for 64 certificates of 31 signatures, and three times as many accepts. A `NewView` with 31 of these still fits a message.
const MAX_VIEW_CHANGE_BYTES: usize = 160 * KIB;

const MAX_ACCEPTS: usize = 64 * CARRIED_PIPELINES as usize;

/// A `ViewChange`.
#[derive(Clone, Debug)]
pub(super) struct Ballot {
    pub signed: Signed,
    pub replica: ReplicaIndex,
    pub epoch: u64,
    pub view: View,
    pub stable: Seq,
    /// The era that signed that checkpoint.
    stable_era: Option<u64>,
    pub prepared: BTreeMap<Seq, Choice>,
    /// Its last accepts, which are only its own word.
    pub accepted: BTreeMap<Seq, Choice>,
    certificates: Vec<(Domain, Certificate)>,
}

impl Ballot {
    pub fn parse(signed: Signed) -> Option<Self> {
        let body =
            ViewChange::decode(signed.body.clone()).ok().filter(|_| signed.encoded_len() <= MAX_VIEW_CHANGE_BYTES)?;
        let (mut stable, mut stable_era) = (Seq(0), None);
        if let Some(certificate) = &body.checkpoint {
            let claim = CheckpointClaim::decode(certificate.body.clone()).ok()?;
            let claim = Some(claim).filter(|claim| GroupId(claim.group) == GroupId::AGREEMENT)?;
            (stable, stable_era) = (Seq(claim.seq), Some(claim.era));
        }
        let mut prepared = BTreeMap::new();
        for certificate in &body.prepared {
            let (seq, choice) = Choice::parse(&Vote::decode(certificate.body.clone()).ok()?).ok()?;
            if choice.view >= View(body.view) || prepared.insert(seq, choice).is_some() {
                return None;
            }
        }
        let checkpoint = body.checkpoint.map(|certificate| (Domain::Checkpoint, certificate));
        let certificates = body.prepared.into_iter().map(|one| (Domain::Prepare, one)).chain(checkpoint).collect();
        let (replica, epoch, view) = (body.replica as ReplicaIndex, body.epoch, View(body.view));
        // Level 1 takes a ballot whatever stands there, so accepts that make no sense are only left out.
        let accepts = Accepts::decode(signed.body.clone()).unwrap_or_default().last;
        let accepts =
            accepts.iter().filter_map(|vote| Choice::parse(vote).ok()).filter(|(_, choice)| choice.view < view);
        let accepted = accepts.take(MAX_ACCEPTS).collect();
        Some(Self { signed, replica, epoch, view, stable, stable_era, prepared, accepted, certificates })
    }
}

/// A ballot at the next leader, with the batches behind its certificates.
pub(super) struct Collected {
    pub ballot: Verified<Ballot>,
    pub batches: BTreeMap<Seq, Payload>,
    /// The batches behind its accepts that a plan needs: those that it was asked for, and those that it has sent.
    asked: BTreeSet<Seq>,
    accepted: BTreeMap<Seq, Payload>,
}

/// Each replica's newest ballot for a view that this one leads.
pub(super) type Ballots = BTreeMap<ReplicaIndex, Collected>;

impl Pbft {
    pub(super) fn start_view_change(&mut self, now: Duration, view: View, out: &mut Outbox) {
        tracing::info!(from = self.view.0, to = view.0, "changing view");
        let failed = self.suspicion.suspects && !(self.is_active() && self.suspicion.has_seen_progress());
        self.suspicion.restart(now, failed);
        self.leave_view(view);
        let view_change = self.epoch.map(|epoch| {
            let prepared = self.prepared.values().map(|prepared| prepared.certificate.clone()).collect();
            let checkpoint = self.stable_certificate.clone();
            let body = ViewChange { replica: self.me as u32, epoch, view: view.0, checkpoint, prepared };
            let body = [body.encode_to_vec(), self.one_round.for_ballot().encode_to_vec()].concat();
            Signed { signature: self.signer.sign(Domain::ViewChange, &body), body: body.into() }
        });
        self.phase = Phase::Changing { view_change };
        self.record_promise();
        self.submit_view_change(out);
    }

    pub(super) fn leave_view(&mut self, next: View) {
        self.view = next;
        self.view_changes += 1;
        self.slots.values_mut().for_each(|slot| (slot.proposed, slot.quorum_at) = (None, None));
        self.ballots.retain(|_, collected| collected.ballot.view >= next);
    }

    /// Logs the view and how it was entered. It is logged again at every checkpoint, so the newest is never released.
    pub(super) fn record_promise(&mut self) {
        let Some(epoch) = self.epoch else { return };
        let (view_change, new_view) = match &self.phase {
            Phase::Changing { view_change } => (view_change.clone(), None),
            Phase::Active { new_view, .. } => (None, new_view.clone()),
        };
        let promise = Promise { epoch, view: self.view.0, view_change, new_view };
        self.journal.record(self.stable + 1, record::Kind::Promise(promise));
    }

    /// Only the next leader needs the ballot. The others see it in the `NewView`.
    pub(super) fn submit_view_change(&mut self, out: &mut Outbox) {
        let Phase::Changing { view_change: Some(signed) } = &self.phase else { return };
        if self.view_leader() != self.me {
            out.send(self.key(self.view_leader()), consensus::Kind::ViewChange(signed.clone()));
        } else if let Some(ballot) = Ballot::parse(signed.clone()) {
            self.collect(Verified(ballot), out);
        }
    }

    pub(super) fn on_view_change(
        &mut self,
        from: ReplicaIndex,
        signed: &Signed,
        out: &mut Outbox,
    ) -> Result<(), Offence> {
        let ballot = Ballot::parse(detach_message(signed)).filter(|ballot| ballot.replica == from);
        let ballot = ballot.ok_or(Offence::InvalidViewChange)?;
        let is_open = ballot.view > self.view || (ballot.view == self.view && !self.is_active());
        if !is_open || self.genesis.quorums().leader(ballot.view) != self.me || ballot.epoch < self.epochs[from] {
            return Ok(());
        }
        let rank = |ballot: &Ballot| (ballot.epoch, ballot.view);
        let known = self.ballots.get(&from).map(|collected| &collected.ballot);
        let ballot = match known.filter(|known| rank(known) >= rank(&ballot)) {
            Some(known) => known.clone(),
            None => self.verify_ballot(ballot).ok_or(Offence::InvalidViewChange)?,
        };
        self.collect(ballot, out);
        Ok(())
    }

    /// Checks every signature, so that nothing a faulty replica merely claims can displace a prepared value.
    pub(super) fn verify_ballot(&self, ballot: Ballot) -> Option<Verified<Ballot>> {
        let keys = self.genesis.agreement_keys();
        let holds = |(domain, certificate): &(Domain, Certificate)| {
            let signers = self.signer.verify_all(*domain, keys, &certificate.body, &certificate.signatures);
            signers.is_some_and(|signers| self.genesis.quorums().is_quorum(signers))
        };
        let is_valid = ballot.prepared.len() as u64 <= self.pipeline()
            && ballot.stable_era.is_none_or(|era| era == self.genesis.era())
            && self.signer.verify(
                Domain::ViewChange,
                keys.get(ballot.replica)?,
                &ballot.signed.body,
                &ballot.signed.signature,
            )
            && ballot.certificates.iter().all(holds);
        is_valid.then_some(Verified(ballot))
    }

    /// A ballot counts once the leader holds its batches, since it has to propose them. A correct sender has them.
    fn collect(&mut self, ballot: Verified<Ballot>, out: &mut Outbox) {
        let mut batches = BTreeMap::new();
        for (&seq, choice) in &ballot.prepared {
            if let Some(payload) = self.find_batch(seq, choice.digest) {
                batches.insert(seq, payload);
            } else if seq > self.stable && ballot.replica != self.me {
                out.send(self.key(ballot.replica), consensus::Kind::FetchBatch(choice.vote(seq)));
            }
        }
        let accepted = self.ballots.remove(&ballot.replica).map(|earlier| earlier.accepted).unwrap_or_default();
        let accepted = accepted.into_iter().filter(|(seq, _)| ballot.accepted.contains_key(seq)).collect();
        self.ballots.insert(ballot.replica, Collected { ballot, batches, asked: BTreeSet::new(), accepted });
    }

    /// Asks for the batches that only accepts stand behind. Of the f+1 who name one, a correct replica has it.
    pub(super) fn has_planned_batches(&mut self, ballots: &[Ballot], out: &mut Outbox) -> bool {
        let mut missing = Plan::derive(ballots, &self.genesis).digests;
        missing.retain(|seq, digest| *seq > self.stable && self.find_batch(*seq, *digest).is_none());
        for Collected { ballot, asked, .. } in self.ballots.values_mut() {
            for (&seq, choice) in
                ballot.accepted.iter().filter(|(seq, choice)| missing.get(seq) == Some(&choice.digest))
            {
                if asked.insert(seq) {
                    out.send(
                        self.genesis.agreement_keys()[ballot.replica],
                        consensus::Kind::FetchBatch(choice.vote(seq)),
                    );
                }
            }
        }
        missing.is_empty()
    }

    pub(super) fn find_batch(&self, seq: Seq, digest: Digest) -> Option<Payload> {
        let empty = Payload::new(encode(&spider_proto::Batch::default()));
        let collected = self.ballots.values().flat_map(|one| [one.batches.get(&seq), one.accepted.get(&seq)]).flatten();
        let accepted = self.one_round.accepts.get(&seq).map(|(_, payload)| payload);
        let own = [self.prepared.get(&seq).map(|prepared| &prepared.payload), self.decided.get(&seq), accepted];
        own.into_iter().flatten().chain(collected).chain([&empty]).find(|payload| payload.digest == digest).cloned()
    }

    pub(super) fn on_fetch_batch(&self, from: ReplicaIndex, vote: &Vote, out: &mut Outbox) -> Result<(), Offence> {
        let ((seq, choice), peer) = (Choice::parse(vote)?, Peer::Replica(self.key(from)));
        if let Some(payload) = self.find_batch(seq, choice.digest).filter(|_| out.has_room(peer)) {
            out.answer_bulk(peer, consensus::Kind::FetchedBatch(SlotBatch { seq: seq.0, batch: payload.batch }));
        }
        Ok(())
    }

    pub(super) fn on_fetched_batch(&mut self, from: ReplicaIndex, fetched: &SlotBatch) -> Result<(), Offence> {
        if fetched.batch.len() > MAX_BATCH_BYTES {
            return Err(Offence::Malformed);
        }
        let (seq, payload) = (Seq(fetched.seq), Payload::new(detach(&fetched.batch)));
        if let Some(Collected { ballot, batches, asked, accepted }) = self.ballots.get_mut(&from) {
            let is_it = |choice: &Choice| choice.digest == payload.digest;
            if ballot.prepared.get(&seq).is_some_and(is_it) {
                batches.insert(seq, payload.clone());
            } else if asked.contains(&seq) && ballot.accepted.get(&seq).is_some_and(is_it) {
                accepted.insert(seq, payload.clone());
            }
        }
        if from == self.view_leader() { self.complete_abridged(seq, &payload) } else { Ok(()) }
    }
}
