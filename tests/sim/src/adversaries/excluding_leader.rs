//! A leader that leaves one correct replica out, and sends nothing on commit channels.

use spider_core::node::Peer;
use spider_core::proto::Message;
use spider_core::proto::message::Kind;
use spider_core::types::ReplicaIndex;

use super::{Adversary, Context};

pub struct ExcludingLeader {
    pub victim: ReplicaIndex,
}

impl Adversary for ExcludingLeader {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        let victim = Peer::Replica(cx.genesis.agreement_keys()[self.victim]);
        if to == victim || matches!(message.kind, Some(Kind::CommitChannel(_))) {
            cx.withhold();
        } else {
            cx.send(to, message);
        }
    }
}
