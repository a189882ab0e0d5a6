//! A leader that proposes old requests, proofs and rejoins again.

use std::collections::BTreeMap;

use bytes::Bytes;
use spider_core::crypto::encode;
use spider_core::node::Peer;
use spider_core::proto::consensus::Kind;
use spider_core::proto::{Entry, Message};

use super::forgery::{batch_of, consensus_of};
use super::{Adversary, Context};

#[derive(Default)]
pub struct ReplayingLeader {
    seen: Vec<Entry>,
    /// By view and sequence number, so that all receivers get the same batch and it is ordered.
    proposed: BTreeMap<(u64, u64), Bytes>,
}

impl Adversary for ReplayingLeader {
    fn admit(&mut self, _cx: &mut Context<'_>, _from: Peer, message: &Message) -> bool {
        if let Some(Kind::Proposal(proposal)) = consensus_of(message) {
            self.seen.extend(batch_of(proposal).entries);
        }
        true
    }

    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        let Some(Kind::Proposal(proposal)) = consensus_of(&message) else { return cx.send(to, message) };
        let batch = self.proposed.entry((proposal.view, proposal.seq)).or_insert_with(|| {
            let mut batch = batch_of(proposal);
            self.seen.extend(batch.entries.iter().cloned());
            batch.entries.extend((0..2).filter_map(|_| cx.dice.pick_any(&self.seen)));
            encode(&batch)
        });
        if *batch == proposal.batch {
            cx.send(to, message);
        } else {
            cx.lie(to, cx.proposal(proposal.view, proposal.seq, batch.clone()));
        }
    }
}
