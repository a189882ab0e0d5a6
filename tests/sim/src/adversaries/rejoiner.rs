//! A member that gets its ballot into every new view, and then has a `Rejoin` ordered, which ends that view.

use prost::Message as _;
use spider_core::crypto::Domain;
use spider_core::node::Peer;
use spider_core::proto::consensus::Kind;
use spider_core::proto::{Message, Rejoin, Standing, ViewChange, entry, message};
use spider_core::types::View;

use super::forgery::{batch_of, consensus_of};
use super::{Adversary, Context};

#[derive(Default)]
pub struct Rejoiner {
    /// The last epoch of its own that it has seen proposed.
    epoch: u64,
}

impl Adversary for Rejoiner {
    fn admit(&mut self, cx: &mut Context<'_>, _from: Peer, message: &Message) -> bool {
        let Some(Kind::Proposal(proposal)) = consensus_of(message) else { return true };
        for entry in batch_of(proposal).entries {
            if let Some(entry::Kind::Rejoin(signed)) = entry.kind
                && let Some(rejoin) = Rejoin::decode(signed.body).ok().filter(|rejoin| rejoin.replica == cx.index())
            {
                self.epoch = self.epoch.max(rejoin.epoch);
            }
        }
        true
    }

    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        let Some(Kind::Standing(standing)) = consensus_of(&message) else { return cx.send(to, message) };
        let (replica, epoch, view) = (cx.index(), self.epoch + 1, standing.view + 1);
        if to == Peer::Replica(cx.genesis.agreement_keys()[cx.genesis.quorums().leader(View(view))]) {
            // For the epoch in which that view will begin.
            let epoch = if cx.leads(standing.view) { self.epoch } else { epoch };
            let ballot = ViewChange { replica, epoch, view, ..ViewChange::default() };
            cx.lie(to, Kind::ViewChange(cx.signer.seal(Domain::ViewChange, &ballot)));
        }
        if cx.leads(standing.view) {
            // It steps down, since only a view that began with ballots can be ended this way.
            return cx.lie(to, Kind::Standing(Standing { wanted: standing.view + 1, ..*standing }));
        }
        if standing.view > 0 && standing.active {
            let rejoin = cx.signer.seal(Domain::Rejoin, &Rejoin { replica, epoch, nonce: epoch });
            cx.lie(to, message::Kind::Order(entry::Kind::Rejoin(rejoin).into()));
        }
        cx.send(to, message);
    }
}
