//! A member that wants leases to last: as the leader it stamps a slow time, and it always reports a stopped clock.

use prost::Message as _;
use spider_core::crypto::encode;
use spider_core::node::Peer;
use spider_core::proto::consensus::Kind;
use spider_core::proto::{Message, Probe, Stamp, message};

use super::forgery::{batch_of, consensus_of, vote_for};
use super::{Adversary, Context};

pub struct SlowClock {
    /// Of real time.
    percent: u64,
    /// The first stamp of its term, with the view and the true time in milliseconds.
    start: Option<(u64, u64, u64)>,
    /// The slot that it proposed last, and its stamp, which all followers must get alike.
    last: (u64, u64),
}

impl SlowClock {
    pub fn new(percent: u64) -> Self {
        Self { percent, start: None, last: (0, 0) }
    }
}

impl Adversary for SlowClock {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        if let Some(message::Kind::Probe(probe)) = message.kind {
            return cx.lie(to, message::Kind::Probe(Probe { clock_ms: 0, ..probe }));
        }
        let Some(Kind::Proposal(proposal)) = consensus_of(&message) else { return cx.send(to, message) };
        let (true_stamp, now) =
            (Stamp::decode(proposal.batch.clone()).unwrap_or_default().elapsed_ms, cx.true_time.as_millis() as u64);
        self.start.take_if(|(_, view, _)| *view != proposal.view);
        let (first, _, since) = *self.start.get_or_insert((true_stamp, proposal.view, now));
        if self.last.0 < proposal.seq {
            self.last = (proposal.seq, true_stamp.min(first + (now - since) * self.percent / 100));
        }
        let batch = [encode(&batch_of(proposal)), encode(&Stamp { elapsed_ms: self.last.1 })].concat();
        cx.lie(to, Kind::Commit(vote_for(proposal.view, proposal.seq, &batch)));
        cx.lie(to, cx.proposal(proposal.view, proposal.seq, batch.into()));
    }
}
