//! Starting up: from the log, from nothing, and again after the log was lost.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Certificate, Promise, Proposal, Record, Standing, Vote, record};

use super::catch_up::CatchUp;
use super::journal::Journal;
use super::new_view::parse_new_view;
use super::one_round::OneRound;
use super::plan::Plan;
use super::slot::{Choice, Payload, PrepareVote, Prepared, Proposed, Stance};
use super::suspicion::Suspicion;
use super::{Pbft, Phase};
use crate::blackbox::BlackBox;
use crate::canary::Canary;
use crate::crypto::{Digest, Signer};
use crate::genesis::Genesis;
use crate::outbox::Outbox;
use crate::storage::{Log, Result, StorageError, decode_stored};
use crate::types::{ReplicaIndex, Seq, View};

/// The logged batches, while the log is replayed.
type Batches = BTreeMap<(Seq, Digest), Payload>;

fn damaged(what: &str) -> StorageError {
    StorageError::Damaged(format!("the log has {what}"))
}

impl Pbft {
    /// A replica that only listens, in view 0. The host's state is at `delivered`.
    pub fn new(
        genesis: Genesis,
        signer: Signer,
        me: ReplicaIndex,
        log: Box<dyn Log>,
        delivered: Seq,
        now: Duration,
    ) -> Self {
        let replicas = genesis.quorums().size();
        Self {
            signer: signer.in_era(genesis.era()),
            me,
            journal: Journal::new(log),
            epoch: None,
            epochs: vec![0; replicas],
            rejoined_at: vec![Seq(0); replicas],
            view: View(0),
            phase: Phase::Active { new_view: None, plan: Plan::default() },
            next: genesis.first_seq(),
            delivered,
            once_delivered: delivered,
            last: Seq(u64::MAX),
            stable: genesis.first_seq().back(1),
            stable_certificate: None,
            slots: BTreeMap::new(),
            abridged: BTreeMap::new(),
            one_round: OneRound::new(replicas),
            prepared: BTreeMap::new(),
            decided: BTreeMap::new(),
            standings: vec![Standing::default(); replicas],
            ballots: BTreeMap::new(),
            suspicion: Suspicion::new(now, replicas),
            catch_up: CatchUp::new(),
            view_changes: 0,
            genesis,
        }
    }

    /// Takes up every vote and promise of the log. Batches that were decided after the host's state are delivered again.
    pub fn recover(&mut self, stable: Option<(Seq, Certificate)>, records: Vec<Bytes>, out: &mut Outbox) -> Result<()> {
        if let Some((seq, certificate)) = stable {
            (self.stable, self.stable_certificate) = (seq, Some(certificate));
        }
        let mut batches = Batches::new();
        let (mut accepted, mut prepared) = (Vec::new(), Vec::new());
        for record in records {
            let kind = decode_stored::<Record>("a record of the log", record)?.kind;
            let is_decisive = matches!(kind, Some(record::Kind::AcceptedDecisively(_)));
            match kind.ok_or_else(|| damaged("an unknown record"))? {
                record::Kind::Promise(promise) => self.recover_promise(promise)?,
                record::Kind::Accepted(proposal) | record::Kind::AcceptedDecisively(proposal)
                    if Seq(proposal.seq) > self.stable =>
                {
                    let payload = Payload::new(proposal.batch.clone());
                    if is_decisive && !Canary::AcceptsDieWithRestart.is_loose() {
                        let pipeline = self.pipeline();
                        self.one_round.keep(Seq(proposal.seq), View(proposal.view), payload.clone(), pipeline);
                    }
                    batches.insert((Seq(proposal.seq), payload.digest), payload.clone());
                    accepted.push((proposal, payload));
                }
                record::Kind::Prepared(certificate) => prepared.push(certificate),
                record::Kind::Decided(decision) if Seq(decision.seq) > self.stable => {
                    let seq = Seq(decision.seq);
                    let logged = || batches.get(&(seq, Digest::parse(&decision.digest)?)).cloned();
                    let payload = decision.batch.map(Payload::new).or_else(logged);
                    self.decided.insert(seq, payload.ok_or_else(|| damaged("a decision without its batch"))?);
                }
                record::Kind::Accepted(_)
                | record::Kind::AcceptedDecisively(_)
                | record::Kind::Decided(_)
                | record::Kind::Candidacy(_) => {}
            }
        }
        accepted.into_iter().for_each(|(proposal, payload)| self.recover_accepted(proposal, payload));
        prepared.into_iter().try_for_each(|certificate| self.recover_prepared(certificate, &batches))?;
        self.resume_at(self.delivered);
        self.submit_view_change(out);
        Ok(())
    }

    fn recover_promise(&mut self, promise: Promise) -> Result<()> {
        (self.epoch, self.view) = (Some(promise.epoch), View(promise.view));
        self.phase = match (promise.view_change, promise.new_view) {
            (None, None) if promise.view == 0 => Phase::Active { new_view: None, plan: Plan::default() },
            (_, Some(new_view)) => {
                let (_, ballots) = parse_new_view(&new_view, self.epochs.len()).ok_or_else(|| damaged("a bad view"))?;
                Phase::Active { plan: Plan::derive(&ballots, &self.genesis), new_view: Some(new_view) }
            }
            (view_change, None) => Phase::Changing { view_change },
        };
        if let Phase::Active { plan, .. } = &self.phase {
            self.next = plan.floor + 1;
        }
        Ok(())
    }

    fn recover_accepted(&mut self, proposal: Proposal, payload: Payload) {
        if View(proposal.view) != self.view {
            return;
        }
        let (seq, choice) = (Seq(proposal.seq), Choice { view: self.view, digest: payload.digest });
        self.next = self.next.max(seq + 1);
        let slot = self.slots.entry(seq).or_default();
        slot.prepares.insert(self.me, PrepareVote { choice, signature: proposal.signature, checked: true });
        slot.proposed = Some(Proposed { payload, arrived_ms: 0, stance: Stance::Prepared });
    }

    fn recover_prepared(&mut self, certificate: Certificate, batches: &Batches) -> Result<()> {
        let vote: Vote = decode_stored("a certificate of the log", certificate.body.clone())?;
        let (seq, choice) = Choice::parse(&vote).map_err(|_| damaged("a bad certificate"))?;
        if seq <= self.stable {
            return Ok(());
        }
        let payload = batches.get(&(seq, choice.digest)).ok_or_else(|| damaged("a certificate without its batch"))?;
        self.keep_prepared(seq, Prepared { payload: payload.clone(), certificate });
        if let Some(slot) = self.slots.get_mut(&seq).filter(|_| choice.view == self.view) {
            slot.commits.insert(self.me, choice);
            slot.proposed.iter_mut().for_each(|proposed| proposed.stance = Stance::Committed);
        }
        Ok(())
    }

    pub(super) fn begin_epoch(&mut self, now: Duration, epoch: u64, out: &mut Outbox) {
        self.epoch = Some(epoch);
        self.suspicion.restart(now, false);
        // It may have led this view before, so it does not do so again.
        let is_fresh = epoch == 0;
        if !is_fresh && self.view_leader() == self.me {
            self.start_view_change(now, self.view + 1, out);
        } else if self.is_active() {
            self.record_promise();
        } else {
            self.start_view_change(now, self.view, out);
        }
    }
}
