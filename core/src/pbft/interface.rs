//! PBFT as its host sees it.

use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Certificate, Consensus, consensus};

use super::Pbft;
use super::slot::Payload;
use crate::blackbox::{Backlog, BlackBox, Candidate, Opening, Verdict};
use crate::outbox::{Offence, Outbox};
use crate::storage::Result as StorageResult;
use crate::types::{Now, ReplicaIndex, Seq};

impl BlackBox for Pbft {
    fn handle(&mut self, now: Now, from: ReplicaIndex, message: Consensus, out: &mut Outbox) -> Result<(), Offence> {
        use consensus::Kind;
        match message.kind.ok_or(Offence::Malformed)? {
            Kind::Proposal(proposal) => self.on_proposal(now, from, &proposal),
            Kind::Prepare(prepare) => self.on_prepare(from, prepare),
            Kind::Commit(vote) => self.on_commit(from, &vote),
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

    fn propose(&mut self, opening: Opening, batch: Bytes, out: &mut Outbox) {
        self.propose_at(opening.seq, Payload::new(batch), out);
    }

    fn advance(&mut self, now: Now, judge: &mut dyn FnMut(Candidate<'_>) -> Verdict, out: &mut Outbox) {
        self.announce_new_view(now.monotonic, out);
        self.propose_planned(out);
        self.vote(judge, out);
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

    fn deliver(&mut self) -> Option<(Seq, Bytes)> {
        self.take_decided()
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
        self.record_promise();
        self.journal.release(seq)
    }

    fn resume_at(&mut self, seq: Seq) {
        for (later, payload) in self.decided.split_off(&(seq + 1)) {
            self.slots.entry(later).or_default().learned = Some(payload);
        }
        self.delivered = seq;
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
