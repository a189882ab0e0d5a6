//! The ledger's part in a change of era: the proposal, who is ready for it, and the seal.

use spider_proto::{Client, Era, EraChange, Readiness, Ready, Refusal, RefusalCode, Rejoined, step};

use super::ledger::Ledger;
use crate::application::Application;
use crate::crypto::{Digest, PublicKey, encode};
use crate::genesis::Genesis;
use crate::registry::{agreement_members, check_manages, check_member, invalid, key_of, mark_used, was_used};
use crate::storage::{Result, State};
use crate::types::{ReplicaIndex, Seq};

/// A `Ready` counts for this long, and its member renews it after a third of that.
const READY_MS: u64 = 60_000;
/// How many `Ready`s of one member a full history takes for one proposal.
const RESERVE_PER_SEAT: u32 = 8;

type Verdict = std::result::Result<(), Refusal>;

impl Ledger {
    /// The next era, once this one is sealed.
    pub fn sealed(&self) -> Option<&Era> {
        self.head.change.as_ref()?.next.as_ref().filter(|next| next.first_seq > 0)
    }

    pub fn last_seq(&self) -> Option<Seq> {
        self.sealed().map(|next| Seq(next.first_seq - 1))
    }

    pub fn has_ended(&self) -> bool {
        self.last_seq() == Some(self.seq())
    }

    /// Whether this slot has to be filled although nothing waits and the history is full: it leads to the era's end, or
    /// to the checkpoint that lets the last era's members go.
    pub fn needs_filler(&self, seq: Seq) -> bool {
        self.last_seq().is_some_and(|last| seq <= last) || self.begins_era(seq)
    }

    pub(super) fn begins_era(&self, seq: Seq) -> bool {
        self.genesis.era() > 0 && seq == self.genesis.first_seq()
    }

    /// Settings reach execution in order, and again wherever a group may start from nothing.
    pub(super) fn settings_step(&self) -> Option<step::Kind> {
        (self.genesis.era() > 0).then(|| step::Kind::Settings(self.genesis.parameters().application.clone()))
    }

    pub(super) fn check_no_change(&self) -> Verdict {
        let message = "a change of era is under way; wait for it, or run `spider era cancel`";
        if self.head.change.is_some() { Err(invalid(message)) } else { Ok(()) }
    }

    pub(super) fn propose_era(
        &mut self,
        state: &dyn State,
        by: &Client,
        wanted: Era,
        application: &dyn Application,
    ) -> Result<Verdict> {
        let next = match self.check_proposal(by, wanted, application) {
            Ok(Some(next)) => next,
            known_or_refused => return Ok(known_or_refused.map(drop)),
        };
        let mut learners = agreement_members(&next, &[]);
        learners.retain(|member| key_of(member).is_some_and(|key| self.genesis.index_of(&key).is_none()));
        for (learner, key) in learners.iter().filter_map(|learner| Some((learner, key_of(learner)?))) {
            if was_used(state, &key)? {
                let message = format!("the key of {:?} was used before; make a new one", learner.name);
                return Ok(Err(Refusal::new(RefusalCode::KeyUsed, message)));
            }
            if learner.address.is_empty() {
                return Ok(Err(invalid(format!("the newcomer {:?} needs an address", learner.name))));
            }
        }
        self.groups.set_learners(learners);
        let readiness = vec![Readiness::default(); next.quorums().size()];
        self.head.change = Some(EraChange { next: Some(next.definition().clone()), seq: self.head.seq + 1, readiness });
        self.next = Some(next);
        Ok(Ok(()))
    }

    /// The era as it is proposed, or `None` if it is open or has begun already.
    fn check_proposal(
        &self,
        by: &Client,
        wanted: Era,
        application: &dyn Application,
    ) -> std::result::Result<Option<Genesis>, Refusal> {
        check_manages(by, "")?;
        let current = self.genesis.definition();
        if self.next.iter().map(Genesis::definition).chain([current]).any(|known| known.is_same_proposal(&wanted)) {
            return Ok(None);
        }
        if wanted.number != current.number + 1 {
            let (number, next) = (current.number, current.number + 1);
            return Err(invalid(format!(
                "the cluster is in era {number}, so the next is {next}, not {}",
                wanted.number
            )));
        }
        self.check_no_change()?;
        self.check_not_restoring()?;
        wanted.seats.iter().try_for_each(|seat| check_member(&seat.member.clone().unwrap_or_default()))?;
        let unsized_era = Era { first_seq: 0, window_batches: 0, window_bytes: 0, ..wanted };
        let checked = self.genesis.under(&unsized_era).map_err(|error| invalid(error.to_string()))?;
        let parameters = checked.parameters();
        if parameters.application != self.genesis.parameters().application {
            application.check_settings(&parameters.application).map_err(invalid)?;
        }
        let window_batches = current.window_batches.max(parameters.checkpoint_batches);
        let window_bytes = current.window_bytes.max(parameters.checkpoint_bytes);
        Ok(self.genesis.under(&Era { window_batches, window_bytes, ..unsized_era }).ok())
    }

    pub(super) fn cancel_era(&mut self, by: &Client, number: u64) -> Verdict {
        check_manages(by, "")?;
        if number <= self.sealed().map_or(self.genesis.era(), |next| next.number) {
            return Err(invalid(format!("era {number} has begun or is about to, so it can no longer be cancelled")));
        }
        if self.next.take_if(|next| next.era() == number).is_some() {
            self.head.change = None;
            self.groups.set_learners(Vec::new());
        }
        Ok(())
    }

    /// The key's seat in a proposal that is not yet sealed, and what is on record for it.
    fn open_seat(&self, key: &PublicKey) -> Option<(ReplicaIndex, &EraChange)> {
        Some((self.next.as_ref()?.index_of(key)?, self.head.change.as_ref().filter(|_| self.sealed().is_none())?))
    }

    /// What this member would sign now, if the ledger lacks a fresh `Ready` of it with this nonce.
    pub fn due_ready(&self, key: PublicKey, nonce: u64) -> Option<Ready> {
        let (seat, change) = self.open_seat(&key)?;
        let (last, head) = (&change.readiness[seat], &self.head);
        let is_due = last.seq == 0 || last.nonce != nonce || last.elapsed_ms + READY_MS / 3 <= head.elapsed_ms;
        let digest = Digest::of(&encode(change.next.as_ref().filter(|_| is_due)?)).to_bytes();
        let (seq, elapsed_ms) = (head.seq, head.elapsed_ms);
        Some(Ready { key: key.to_bytes(), proposal_seq: change.seq, digest, seq, elapsed_ms, nonce })
    }

    pub(super) fn is_new_ready(&self, key: &PublicKey, ready: &Ready) -> bool {
        self.open_seat(key).is_some_and(|(seat, change)| {
            let last = &change.readiness[seat];
            ready.proposal_seq == change.seq
                && (change.seq.max(last.seq + 1)..=self.head.seq).contains(&ready.seq)
                && ready.elapsed_ms <= self.head.elapsed_ms
                && !(self.is_full() && last.reserve_used >= RESERVE_PER_SEAT)
                && change.next.as_ref().is_some_and(|next| ready.digest == Digest::of(&encode(next)).0[..])
        })
    }

    pub(super) fn take_ready(&mut self, key: &PublicKey, ready: &Ready) {
        let (seat, uses_reserve) = (self.open_seat(key).map(|(seat, _)| seat), self.is_full());
        if let Some((last, Ready { seq, elapsed_ms, nonce, .. })) =
            self.head.change.as_mut().zip(seat).map(|(change, seat)| (&mut change.readiness[seat], ready.clone()))
        {
            *last = Readiness { seq, elapsed_ms, nonce, reserve_used: last.reserve_used + u32::from(uses_reserve) };
        }
    }

    /// Ends the era a pipeline after this batch, since no correct replica has voted further ahead. It takes every
    /// newcomer and a quorum of the next era, so that no mistyped address can end a working cluster.
    pub(super) fn seal_if_ready(&mut self, state: &mut dyn State) {
        let (Some(next), Some(change)) = (&self.next, &mut self.head.change) else { return };
        let Some(era) = change.next.as_mut().filter(|era| era.first_seq == 0) else { return };
        let is_ready = |seat: &ReplicaIndex| {
            change.readiness[*seat].seq > 0 && self.head.elapsed_ms < change.readiness[*seat].elapsed_ms + READY_MS
        };
        let mut newcomers =
            (0..next.quorums().size()).filter(|seat| self.genesis.index_of(&next.agreement_keys()[*seat]).is_none());
        if newcomers.all(|seat| is_ready(&seat))
            && next.quorums().is_quorum((0..next.quorums().size()).filter(is_ready))
        {
            era.first_seq = self.head.seq + 1 + self.genesis.parameters().pipeline + 1;
            tracing::info!(era = self.genesis.era(), last_seq = era.first_seq - 1, "the era is sealed");
            self.genesis.agreement_keys().iter().for_each(|key| mark_used(state, key));
        }
    }

    /// Follows the last batch of an era. The handover adds nothing to what the ledger knows, so this is the same
    /// everywhere.
    pub fn begin_next_era(&mut self) {
        let EraChange { next, readiness, .. } = self.head.change.take().expect("the era has ended");
        let next = next.expect("a change has its era");
        let begun = self.genesis.under(&next).expect("it was checked when it was proposed");
        // A newcomer keeps its nonce, since it may reach its seat only after further eras.
        let nonce = |(key, ready): (&PublicKey, &Readiness)| match self.genesis.index_of(key) {
            Some(seat) => Some(self.head.rejoined[seat]).filter(|last| last.epoch == 0).map_or(0, |last| last.nonce),
            None => ready.nonce,
        };
        let nonces = begun.agreement_keys().iter().zip(&readiness).map(nonce);
        self.head.rejoined = nonces.map(|nonce| Rejoined { nonce, ..Rejoined::default() }).collect();
        self.genesis = begun;
        (self.head.era, self.next) = (Some(next), None);
        self.groups.begin_era(&self.genesis);
    }
}
