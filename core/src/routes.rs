//! The way back to running clients.

use std::collections::{BTreeMap, BTreeSet};

use spider_proto::{Hello, Message, Reply};

use crate::crypto::PublicKey;
use crate::level::{Level, Rule};
use crate::node::Peer;
use crate::outbox::Outbox;
use crate::refusal::to_send;
use crate::types::SessionId;

/// One route for each connection that has said hello, so the driver's cap on connections bounds them.
#[derive(Debug, Default)]
pub struct Routes {
    by_instance: BTreeMap<(PublicKey, u64), Peer>,
    by_peer: BTreeMap<Peer, (PublicKey, u64)>,
    /// Those whose release cannot follow a change of era.
    old: BTreeSet<Peer>,
}

impl Routes {
    pub fn add(&mut self, peer: Peer, client: PublicKey, Hello { instance, level, .. }: Hello) {
        self.remove(peer);
        self.old.extend((!Level::new(level).has(Rule::Eras)).then_some(peer));
        self.by_peer.insert(peer, (client, instance));
        if let Some(older) = self.by_instance.insert((client, instance), peer) {
            self.by_peer.remove(&older);
        }
    }

    pub fn old_clients(&self) -> u64 {
        self.old.len() as u64
    }

    pub fn remove(&mut self, peer: Peer) {
        self.old.remove(&peer);
        if let Some(instance) = self.by_peer.remove(&peer) {
            self.by_instance.remove(&instance);
        }
    }

    /// Any replica that the client is connected to replies, whichever group the request named.
    pub fn reply(&self, session: SessionId, reply: Reply, out: &mut Outbox) {
        if let Some(&peer) = self.by_instance.get(&(session.client, session.instance)) {
            out.reply(peer, Reply { outcome: reply.outcome.map(to_send), ..reply });
        }
    }

    pub fn broadcast(&self, message: &Message, out: &mut Outbox) {
        for &peer in self.by_peer.keys() {
            out.answer(peer, message.clone());
        }
    }
}
