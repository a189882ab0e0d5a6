//! What stands in for the black box in an era where this replica has no seat. It delivers what f+1 members say they
//! have delivered. It logs nothing, since it promises nothing.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Certificate, Consensus, Feed, consensus};

use crate::blackbox::{Backlog, BlackBox, Candidate, Opening, Verdict};
use crate::crypto::Digest;
use crate::genesis::Genesis;
use crate::limits::{MAX_BATCH_BYTES, MIB};
use crate::outbox::{Offence, Outbox, detach};
use crate::quorum::vouched;
use crate::storage::Result as StorageResult;
use crate::types::{Interval, Now, ReplicaIndex, Seq};

const ASK_PERIOD: Duration = Duration::from_millis(250);
/// How many decisions it takes note of before it can deliver them, and how much of them it keeps.
const HORIZON: u64 = 4096;
const MAX_AHEAD_BYTES: usize = 16 * MIB;

pub struct Learner {
    genesis: Genesis,
    delivered: Seq,
    last: Seq,
    claims: BTreeMap<Seq, BTreeMap<ReplicaIndex, Digest>>,
    learned: BTreeMap<Seq, Bytes>,
    learned_bytes: usize,
    /// How far each member says it has come.
    positions: BTreeMap<ReplicaIndex, Seq>,
    ask: Interval,
    /// Where it stood at the last look. Members go on feeding it by themselves, so it asks only when it is stuck.
    was_at: Option<Seq>,
}

impl Learner {
    pub fn new(genesis: Genesis, delivered: Seq) -> Self {
        let (claims, learned, positions) = Default::default();
        let (last, ask) = (Seq(u64::MAX), Interval::new(ASK_PERIOD));
        Self { genesis, delivered, last, claims, learned, learned_bytes: 0, positions, ask, was_at: Some(delivered) }
    }

    fn on_feed(&mut self, from: ReplicaIndex, feed: Feed) -> Result<(), Offence> {
        self.positions.insert(from, Seq(feed.delivered));
        for (offset, batch) in (0..HORIZON).zip(feed.batches) {
            let seq = Seq(feed.first) + offset;
            if batch.len() > MAX_BATCH_BYTES {
                return Err(Offence::Malformed);
            }
            if !self.is_of_use(seq) || self.learned.contains_key(&seq) {
                continue;
            }
            let (claims, digest) = (self.claims.entry(seq).or_default(), Digest::of(&batch));
            claims.insert(from, digest);
            if claims.values().filter(|claim| **claim == digest).count() > self.genesis.faults() {
                self.learned_bytes += batch.len();
                self.learned.insert(seq, detach(&batch));
                self.claims.remove(&seq);
            }
            self.make_room();
        }
        Ok(())
    }

    /// It goes on either from its last delivery or, after a state transfer, from near the group's.
    fn is_of_use(&self, seq: Seq) -> bool {
        let is_near = |other: Seq| seq.0.abs_diff(other.0) <= HORIZON / 2;
        seq > self.delivered && (is_near(self.delivered) || self.group_delivered().is_some_and(is_near))
    }

    /// What it can deliver stays. Behind a gap, the oldest go first, since a checkpoint will cover them.
    fn make_room(&mut self) {
        while self.learned_bytes > MAX_AHEAD_BYTES || self.learned.len() > HORIZON as usize {
            let has_next = self.learned.contains_key(&(self.delivered + 1));
            let dropped = if has_next { self.learned.pop_last() } else { self.learned.pop_first() };
            self.learned_bytes -= dropped.map_or(0, |(_, batch)| batch.len());
        }
        if self.claims.len() > 4 * HORIZON as usize {
            let claims = std::mem::take(&mut self.claims);
            self.claims = claims.into_iter().filter(|(seq, _)| self.is_of_use(*seq)).collect();
        }
    }

    fn question(&self) -> consensus::Kind {
        consensus::Kind::Follow((self.delivered + 1).0)
    }
}

impl BlackBox for Learner {
    fn handle(&mut self, _: Now, from: ReplicaIndex, message: Consensus, _: &mut Outbox) -> Result<(), Offence> {
        match message.kind {
            Some(consensus::Kind::Feed(feed)) => self.on_feed(from, feed),
            _ => Err(Offence::Unexpected),
        }
    }

    fn connected(&mut self, member: ReplicaIndex, out: &mut Outbox) {
        out.send(self.genesis.agreement_keys()[member], self.question());
    }

    fn disconnected(&mut self, _: Duration, member: ReplicaIndex) {
        self.positions.remove(&member);
    }

    fn tick(&mut self, now: Duration, _: Backlog, out: &mut Outbox) {
        if self.ask.fire(now) && self.was_at.replace(self.delivered) == Some(self.delivered) {
            out.multicast(self.genesis.agreement_keys(), self.question());
        }
    }

    fn deliver(&mut self, _: &mut Outbox) -> Option<(Seq, Bytes)> {
        let seq = Some(self.delivered + 1).filter(|seq| *seq <= self.last)?;
        let batch = self.learned.remove(&seq)?;
        (self.delivered, self.learned_bytes) = (seq, self.learned_bytes - batch.len());
        Some((seq, batch))
    }

    fn resume_at(&mut self, seq: Seq) {
        (self.claims, self.learned) = (self.claims.split_off(&(seq + 1)), self.learned.split_off(&(seq + 1)));
        self.learned_bytes = self.learned.values().map(Bytes::len).sum();
        (self.delivered, self.was_at, self.ask) = (seq, Some(seq), Interval::new(ASK_PERIOD));
    }

    fn end_at(&mut self, last: Seq) {
        self.last = last;
    }

    fn group_delivered(&self) -> Option<Seq> {
        vouched(self.positions.values().copied(), self.genesis.faults())
    }

    fn is_behind(&self) -> bool {
        self.group_delivered() > Some(self.delivered + self.genesis.parameters().pipeline)
    }

    fn buffered_bytes(&self) -> usize {
        self.learned_bytes
    }

    // It has no part in the rest.

    fn opening(&self) -> Option<Opening> {
        None
    }

    fn propose(&mut self, _: Opening, _: Bytes, _: Option<Bytes>, _: &mut Outbox) {}

    fn advance(&mut self, _: Now, _: &mut dyn FnMut(Candidate<'_>) -> Verdict, _: &mut Outbox) {}

    fn sync(&mut self) -> StorageResult<bool> {
        Ok(false)
    }

    fn sync_deliveries(&mut self) -> StorageResult<()> {
        Ok(())
    }

    fn decision(&self, _: Seq) -> Option<Bytes> {
        None
    }

    fn gc(&mut self, _: Seq, _: Certificate) -> StorageResult<()> {
        Ok(())
    }

    fn start_voting(&mut self, _: Duration, _: u64, _: &mut Outbox) {}

    fn is_voting(&self) -> bool {
        false
    }

    fn set_epoch(&mut self, _: ReplicaIndex, _: u64, _: Seq) {}

    fn resign(&mut self) {}

    fn has_resigned(&self) -> bool {
        true
    }

    fn leader(&self) -> Option<ReplicaIndex> {
        None
    }

    fn term(&self) -> u64 {
        0
    }

    fn leader_changes(&self) -> u64 {
        0
    }

    fn is_at_rest(&self, _: Duration) -> bool {
        false
    }
}
