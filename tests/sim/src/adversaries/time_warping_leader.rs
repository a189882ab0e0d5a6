//! A leader whose timestamps and stamps run ahead, to end leases and sessions early.

use spider_core::node::Peer;
use spider_core::proto::consensus::Kind;
use spider_core::proto::{Batch, Message, Stamp};

use super::forgery::{consensus_of, edited};
use super::{Adversary, Context};

pub struct TimeWarpingLeader {
    /// Of the bound that followers check.
    pub percent_of_bound: u64,
}

impl Adversary for TimeWarpingLeader {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        let Some(Kind::Proposal(proposal)) = consensus_of(&message) else { return cx.send(to, message) };
        let ahead = cx.genesis.parameters().clock_bound_ms * self.percent_of_bound / 100;
        // It swings back and forth, in case each swing adds to the elapsed time.
        let batch = edited(&proposal.batch, |batch: &mut Batch| batch.time_ms += ahead * (proposal.seq / 4 % 2));
        let stamp = edited(&proposal.batch, |stamp: &mut Stamp| stamp.elapsed_ms += ahead * (proposal.seq / 4 % 2));
        cx.lie(to, cx.proposal(proposal.view, proposal.seq, [batch, stamp].concat().into()));
    }
}
