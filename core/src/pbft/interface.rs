//! PBFT as its host sees it.

use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Certificate, Consensus, consensus};

use super::slot::{Payload, Slot};
use super::{Pbft, Phase};
use crate::blackbox::{Backlog, BlackBox, Candidate, Opening, Verdict};
use crate::canary::Canary;
use crate::outbox::{Offence, Outbox};
use crate::storage::Result as StorageResult;
use crate::types::{Now, ReplicaIndex, Seq};

impl BlackBox for Pbft {
    fn handle(&mut self, now: Now, from: ReplicaIndex, message: Consensus, out: &mut Outbox) -> Result<(), Offence> {
        use consensus::Kind;
        match message.kind.ok_or(Offence::Malformed)? {
            Kind::Proposal(proposal) => self.on_proposal(now, from, &proposal),
            Kind::Prepare(prepare) => self.on_prepare(now.monotonic, from, prepare),
            Kind::Commit(vote) => self.on_commit(from, &vote, out),
            Kind::Standing(standing) => {
                self.on_standing(now.monotonic, from, standing, out);
                Ok(())
            }
            Kind::Decided(decided) => self.on_decided(from, &decided),
            Kind::ViewChange(signed) => self.on_view_change(from, &signed, out),
            Kind::NewView(signed) => self.on_new_view(now.monotonic, &signed),
            Kind::FetchBatch(vote) => self.on_fetch_batch(from, &vote, out),
            Kind::FetchedBatch(fetched) => self.on_fetched_batch(from, &fetched),
            Kind::Follow(_) | Kind::Feed(_) => Err(Offence::Unexpected),
        }
    }

    fn connected(&mut self, member: ReplicaIndex, out: &mut Outbox) {
        self.suspicion.linked(member);
        self.catch_up.report_soon();
        self.repeat_votes(member, out);
    }

    fn disconnected(&mut self, now: Duration, member: ReplicaIndex) {
        self.suspicion.unlinked(now, member);
    }

    fn opening(&self) -> Option<Opening> {
        self.next_opening()
    }

    fn propose(&mut self, opening: Opening, batch: Bytes, abridged: Option<Bytes>, out: &mut Outbox) {
        self.propose_at(opening.seq, Payload::new(batch), abridged, out);
    }

    fn restore(&mut self, now: Duration, restore: &dyn Fn(&Bytes) -> Option<Bytes>, out: &mut Outbox) {
        self.restore_abridged(now, restore, out);
    }

    fn allow_shortcuts(&mut self, first: Seq) {
        self.one_round.first = self.one_round.first.min(first);
    }

    fn set_sync_time(&mut self, time: Duration) {
        self.one_round.set_sync_time(time);
    }

    fn wake_at(&self) -> Duration {
        self.abridged_due().unwrap_or(Duration::MAX).min(self.one_round.wake_at)
    }

    /// A view's plan covers whatever earlier views may have decided. Until there is one, every earlier vote counts.
    fn voted_to(&self) -> Option<Seq> {
        let voted = match &self.phase {
            _ if Canary::ReportsLeaveOutVotes.is_loose() => None,
            Phase::Active { plan, .. } => {
                let has_voted =
                    |slot: &Slot| slot.prepares.get(&self.me).is_some_and(|own| own.choice.view == self.view);
                let ahead = self.slots.range(self.delivered + 1..).rfind(|(_, slot)| has_voted(slot));
                ahead.map(|(seq, _)| *seq).max(Some(plan.last()))
            }
            Phase::Changing { .. } => self.prepared.keys().last().max(self.one_round.accepts.keys().last()).copied(),
        };
        self.is_voting()
            .then(|| self.stable.max(self.delivered).max(self.once_delivered).max(voted.unwrap_or_default()))
    }

    fn advance(&mut self, now: Now, judge: &mut dyn FnMut(Candidate<'_>) -> Verdict, out: &mut Outbox) {
        self.announce_new_view(now.monotonic, out);
        self.propose_planned(out);
        self.vote(now.monotonic, judge, out);
    }

    fn tick(&mut self, now: Duration, backlog: Backlog, out: &mut Outbox) {
        self.watch_leader(now, backlog);
        self.follow_wishes(now, out);
        self.report_standing(now, out);
    }

    fn sync(&mut self) -> StorageResult<bool> {
        self.journal.sync_votes()
    }

    fn sync_deliveries(&mut self) -> StorageResult<()> {
        self.journal.sync_all()
    }

    fn deliver(&mut self, out: &mut Outbox) -> Option<(Seq, Bytes)> {
        self.take_decided().inspect(|(seq, _)| self.answer_commits(*seq, out))
    }

    fn decision(&self, seq: Seq) -> Option<Bytes> {
        self.decided.get(&seq).map(|payload| payload.batch.clone())
    }

    fn gc(&mut self, seq: Seq, certificate: Certificate) -> StorageResult<()> {
        if seq <= self.stable {
            return Ok(());
        }
        self.decided = self.decided.split_off(&(self.stable + 1));
        (self.stable, self.stable_certificate) = (seq, Some(certificate));
        self.slots = self.slots.split_off(&(seq + 1));
        self.prepared = self.prepared.split_off(&(seq + 1));
        self.one_round.accepts = self.one_round.accepts.split_off(&(seq + 1));
        self.record_promise();
        self.journal.release(seq)
    }

    fn resume_at(&mut self, seq: Seq) {
        for (later, payload) in self.decided.split_off(&(seq + 1)) {
            self.slots.entry(later).or_default().learned = Some(payload);
        }
        (self.once_delivered, self.delivered) = (self.once_delivered.max(self.delivered), seq);
        // The batches after it may soon be dropped as well.
        self.catch_up.report_soon();
    }

    fn end_at(&mut self, last: Seq) {
        self.last = last;
    }

    fn start_voting(&mut self, now: Duration, epoch: u64, out: &mut Outbox) {
        self.begin_epoch(now, epoch, out);
    }

    fn is_voting(&self) -> bool {
        self.epoch.is_some()
    }

    fn set_epoch(&mut self, member: ReplicaIndex, epoch: u64, since: Seq) {
        (self.epochs[member], self.rejoined_at[member]) = (epoch, since);
    }

    /// With too few others left, it stays the leader for when they return.
    fn resign(&mut self) {
        self.suspicion.resigned = self.has_linked_quorum();
    }

    fn has_resigned(&self) -> bool {
        !(self.suspicion.resigned && self.has_linked_quorum())
            || (self.view_leader() != self.me && (self.is_active() || !self.is_voting()))
    }

    fn leader(&self) -> Option<ReplicaIndex> {
        self.is_active().then(|| self.view_leader())
    }

    fn term(&self) -> u64 {
        self.view.0
    }

    fn leader_changes(&self) -> u64 {
        self.view_changes
    }

    fn group_delivered(&self) -> Option<Seq> {
        self.vouched_delivery()
    }

    /// Only from this far behind is it certain that f+1 correct replicas can supply the next slot. So at least f+1 correct
    /// ones are never behind, whatever the leader does.
    fn is_behind(&self) -> bool {
        self.group_delivered() > Some(self.delivered + self.pipeline())
    }

    fn is_at_rest(&self, now: Duration) -> bool {
        self.has_quorum_abreast(now)
    }

    fn buffered_bytes(&self) -> usize {
        let proposed = self.slots.values().filter_map(|slot| slot.proposed.as_ref());
        proposed.map(|proposed| proposed.payload.batch.len()).sum()
    }
}
