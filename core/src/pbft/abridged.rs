//! Proposals that leave out what a follower probably holds.

use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Proposal, consensus};

use super::slot::{Choice, Payload};
use super::{Pbft, Phase};
use crate::crypto::Digest;
use crate::limits::MAX_BATCH_BYTES;
use crate::outbox::{Offence, Outbox, detach_message};
use crate::types::{Now, Seq, View};

/// The requests were sent to every member at once, so what has not come by then is fetched from the leader.
const PATIENCE: Duration = Duration::from_millis(2);

pub(super) struct Abridged {
    proposal: Proposal,
    digest: Digest,
    arrived: Now,
    is_asked_for: bool,
}

impl Pbft {
    /// Only the first for a slot is kept. Whatever is repeated is sent whole.
    pub(super) fn on_abridged(&mut self, now: Now, proposal: &Proposal) -> Result<(), Offence> {
        let (seq, digest) = (Seq(proposal.seq), Digest::parse(&proposal.digest).ok_or(Offence::Malformed)?);
        if matches!(&self.phase, Phase::Active { plan, .. } if plan.digests.contains_key(&seq)) {
            return Err(Offence::InvalidBatch);
        }
        let held: usize = self.abridged.values().map(|abridged| abridged.proposal.batch.len()).sum();
        let has_room = held + proposal.batch.len() <= 2 * MAX_BATCH_BYTES;
        if self.open_slot(seq).is_some_and(|slot| slot.proposed.is_none()) && has_room {
            let proposal = detach_message(proposal);
            let abridged = Abridged { proposal, digest, arrived: now, is_asked_for: false };
            self.abridged.entry(seq).or_insert(abridged);
        }
        Ok(())
    }

    pub(super) fn restore_abridged(
        &mut self,
        now: Duration,
        restore: &dyn Fn(&Bytes) -> Option<Bytes>,
        out: &mut Outbox,
    ) {
        let (slots, view, leader) = (&self.slots, self.view, self.key(self.view_leader()));
        self.abridged.retain(|seq, abridged| {
            View(abridged.proposal.view) == view && slots.get(seq).is_some_and(|slot| slot.proposed.is_none())
        });
        for seq in self.restorable().map(|(seq, _)| seq).collect::<Vec<_>>() {
            let Some(abridged) = self.abridged.get_mut(&seq) else { continue };
            match restore(&abridged.proposal.batch).map(Payload::new) {
                Some(payload) if payload.digest == abridged.digest => {
                    self.complete_abridged(seq, &payload).unwrap_or_else(|offence| out.blame(leader, offence));
                }
                None if now < abridged.arrived.monotonic + PATIENCE => {}
                // A faulty client can give two members different requests under one name.
                _ => {
                    abridged.is_asked_for = true;
                    out.send(leader, consensus::Kind::FetchBatch(Choice { view, digest: abridged.digest }.vote(seq)));
                }
            }
        }
    }

    /// A few bytes can stand for a large batch, so only those within the pipeline are restored, and each only once.
    fn restorable(&self) -> impl Iterator<Item = (Seq, &Abridged)> {
        let near = self.abridged.range(..=self.delivered + self.pipeline());
        near.filter(|(_, abridged)| !abridged.is_asked_for).map(|(seq, abridged)| (*seq, abridged))
    }

    /// Takes the batch as proposed, if an abridged proposal names it.
    pub(super) fn complete_abridged(&mut self, seq: Seq, payload: &Payload) -> Result<(), Offence> {
        let is_it =
            |abridged: &Abridged| abridged.digest == payload.digest && View(abridged.proposal.view) == self.view;
        match self.abridged.get(&seq).is_some_and(is_it).then(|| self.abridged.remove(&seq)).flatten() {
            Some(Abridged { proposal, arrived, .. }) => {
                self.take_proposal(arrived, seq, payload.clone(), &proposal.signature)
            }
            None => Ok(()),
        }
    }

    pub(super) fn abridged_due(&self) -> Option<Duration> {
        self.restorable().map(|(_, abridged)| abridged.arrived.monotonic + PATIENCE).min()
    }
}
