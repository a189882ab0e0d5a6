//! A leader whose proposals and new views come late, around the moment at which followers give up.

use spider_core::node::Peer;
use spider_core::proto::Message;
use spider_core::proto::consensus::Kind;

use super::{Adversary, Context, consensus_of};

pub struct SlowLeader {
    pub percent_of_timeout: u64,
}

impl Adversary for SlowLeader {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        if let Some(Kind::Proposal(_) | Kind::NewView(_)) = consensus_of(&message) {
            let longest = cx.genesis.parameters().view_timeout_ms * self.percent_of_timeout / 100;
            let delay = cx.dice.millis(longest / 2..longest + 1);
            cx.delay(delay, to, message);
        } else {
            cx.send(to, message);
        }
    }
}
