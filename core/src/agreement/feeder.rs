//! A member's side of learning: it passes its decisions on to the learners that have asked.

use std::collections::BTreeMap;

use spider_proto::{Feed, consensus};

use crate::blackbox::BlackBox;
use crate::crypto::PublicKey;
use crate::limits::MIB;
use crate::node::Peer;
use crate::outbox::Outbox;
use crate::types::Seq;

/// A feed ends at either.
const FEED_BYTES: usize = MIB;
const FEED_BATCHES: usize = 512;

#[derive(Default)]
pub struct Feeder {
    cursors: BTreeMap<PublicKey, Cursor>,
}

#[derive(Default)]
struct Cursor {
    next: Seq,
    /// The slot that it has asked for, until that is answered.
    asked: Option<Seq>,
}

impl Feeder {
    pub fn follow(&mut self, learner: PublicKey, next: Seq) {
        self.cursors.entry(learner).or_default().asked = Some(next);
    }

    pub fn forget(&mut self, learner: &PublicKey) {
        self.cursors.remove(learner);
    }

    /// One whose next slot is no longer kept has to fetch a checkpoint. Meanwhile it gets the newest slots, since under
    /// load those after the checkpoint would be gone too by the time that it has it.
    pub fn flush(&mut self, delivered: Seq, order: &dyn BlackBox, out: &mut Outbox) {
        let is_in_reach = |seq: &Seq| *seq > delivered || order.decision(*seq).is_some();
        for (&learner, Cursor { next, asked }) in &mut self.cursors {
            *next = asked.iter().copied().chain([*next]).find(is_in_reach).unwrap_or(delivered + 1);
            let (mut feed, mut bytes) = (Feed { delivered: delivered.0, first: next.0, batches: Vec::new() }, 0);
            while bytes < FEED_BYTES
                && feed.batches.len() < FEED_BATCHES
                && let Some(batch) = order.decision(*next)
            {
                (bytes, *next) = (bytes + batch.len(), *next + 1);
                feed.batches.push(batch);
            }
            if asked.take().is_some() || !feed.batches.is_empty() {
                out.answer(Peer::Replica(learner), consensus::Kind::Feed(feed));
            }
        }
    }
}
