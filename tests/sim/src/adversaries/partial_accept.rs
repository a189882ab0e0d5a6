//! A member that shows each accept to one other, so that this one alone decides in one round, and that never commits.

use spider_core::node::Peer;
use spider_core::proto::consensus::Kind;
use spider_core::proto::{Message, Prepare};

use super::forgery::shared_choice;
use super::{Adversary, Context, consensus_of};

pub struct PartialAccept;

impl Adversary for PartialAccept {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        let members = cx.genesis.agreement_keys();
        let is_shown = |seq: u64| to == Peer::Replica(members[shared_choice(seq) as usize % members.len()]);
        match consensus_of(&message) {
            Some(Kind::Prepare(Prepare { vote: Some(vote), .. })) if !is_shown(vote.seq) => cx.withhold(),
            Some(Kind::Commit(_) | Kind::Decided(_)) => cx.withhold(),
            _ => cx.send(to, message),
        }
    }
}
