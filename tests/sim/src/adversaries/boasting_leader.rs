//! A leader that lets only one replica decide a batch, says that it has delivered it too, and then does nothing.
//! The others are behind by the word of f+1, and yet nobody can prove the decision to them.

use spider_core::node::Peer;
use spider_core::proto::{Message, consensus};

use super::{Adversary, Context, batch_of, consensus_of};

#[derive(Default)]
pub struct BoastingLeader {
    stalled_at: Option<u64>,
}

impl Adversary for BoastingLeader {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        use consensus::Kind;
        if let Some(Kind::Proposal(proposal)) = consensus_of(&message)
            && !batch_of(proposal).entries.is_empty()
        {
            self.stalled_at.get_or_insert(proposal.seq);
        }
        let Some(seq) = self.stalled_at else { return cx.send(to, message) };
        let is_among_first = |count| cx.genesis.agreement_keys()[..count].iter().any(|key| to == Peer::Replica(*key));
        let passes = match consensus_of(&message) {
            Some(Kind::Proposal(proposal)) => proposal.seq == seq && is_among_first(2 * cx.genesis.faults() + 1),
            Some(Kind::Commit(vote)) => vote.seq == seq && is_among_first(2),
            Some(Kind::Standing(_)) => true,
            _ => false,
        };
        if passes { cx.send(to, message) } else { cx.withhold() }
    }
}
