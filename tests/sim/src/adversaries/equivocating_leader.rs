//! A leader that tells each receiver its own story, and followers that back every story up.

use std::collections::BTreeMap;

use bytes::Bytes;
use spider_core::crypto::encode;
use spider_core::node::Peer;
use spider_core::proto::consensus::Kind;
use spider_core::proto::{Message, Proposal, Vote};

use super::forgery::{batch_of, consensus_of, shared_choice, vote_for};
use super::{Adversary, Context};

/// What differs in the second story.
#[derive(Clone, Copy, Debug)]
pub enum Field {
    View,
    Seq,
    Request,
}

pub struct EquivocatingLeader {
    field: Field,
    /// By view and sequence number: the vote of the second story.
    stories: BTreeMap<(u64, u64), Vote>,
}

impl EquivocatingLeader {
    pub fn new(field: Field) -> Self {
        Self { field, stories: BTreeMap::new() }
    }

    fn invent(&mut self, cx: &Context<'_>, proposal: &Proposal) -> (Vote, Bytes) {
        let (mut view, mut seq, mut batch) = (proposal.view, proposal.seq, batch_of(proposal));
        match self.field {
            Field::View => view = view.wrapping_add(cx.genesis.quorums().size() as u64),
            Field::Seq => seq = seq.wrapping_add(1),
            Field::Request if batch.entries.is_empty() => batch.time_ms ^= 1,
            Field::Request => drop(batch.entries.remove(0)),
        }
        let batch = encode(&batch);
        let vote = vote_for(view, seq, &batch);
        self.stories.insert((proposal.view, proposal.seq), vote.clone());
        (vote, batch)
    }

    fn story_for(&self, cx: &Context<'_>, to: Peer, vote: &Vote) -> Option<Vote> {
        self.stories.get(&(vote.view, vote.seq)).filter(|_| is_deceived(cx, to, vote.view, vote.seq)).cloned()
    }
}

fn is_deceived(cx: &Context<'_>, to: Peer, view: u64, seq: u64) -> bool {
    !cx.is_accomplice(to) && shared_choice((to, view, seq)).is_multiple_of(3)
}

impl Adversary for EquivocatingLeader {
    fn admit(&mut self, cx: &mut Context<'_>, from: Peer, message: &Message) -> bool {
        if let Some(Kind::Proposal(proposal)) = consensus_of(message).filter(|_| cx.is_accomplice(from)) {
            self.invent(cx, proposal);
        }
        true
    }

    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        match consensus_of(&message) {
            Some(Kind::Proposal(proposal)) if is_deceived(cx, to, proposal.view, proposal.seq) => {
                let (vote, batch) = self.invent(cx, proposal);
                cx.lie(to, cx.proposal(vote.view, vote.seq, batch));
                cx.lie(to, Kind::Commit(vote));
            }
            Some(Kind::Prepare(prepare))
                if let Some(story) = prepare.vote.as_ref().and_then(|vote| self.story_for(cx, to, vote)) =>
            {
                cx.lie(to, cx.prepare(story.clone()));
                cx.lie(to, Kind::Commit(story));
            }
            Some(Kind::Commit(vote)) if let Some(story) = self.story_for(cx, to, vote) => {
                cx.lie(to, Kind::Commit(story))
            }
            _ => cx.send(to, message),
        }
    }
}
