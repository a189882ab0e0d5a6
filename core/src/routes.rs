//! The way back to running clients.

use std::collections::BTreeMap;

use prost::Message as _;
use spider_proto::{Message, Reply, message};

use crate::crypto::PublicKey;
use crate::limits::KIB;
use crate::node::Peer;
use crate::outbox::Outbox;
use crate::refusal::to_send;
use crate::types::SessionId;

/// A reply of this size is sent even when other clients' large ones have used up the room.
const SMALL_REPLY_BYTES: usize = 16 * KIB;

/// One route for each connection that has said hello, so the driver's cap on connections bounds them.
#[derive(Debug, Default)]
pub struct Routes {
    by_instance: BTreeMap<(PublicKey, u64), Peer>,
    by_peer: BTreeMap<Peer, (PublicKey, u64)>,
}

impl Routes {
    pub fn add(&mut self, peer: Peer, client: PublicKey, instance: u64) {
        self.remove(peer);
        self.by_peer.insert(peer, (client, instance));
        if let Some(older) = self.by_instance.insert((client, instance), peer) {
            self.by_peer.remove(&older);
        }
    }

    pub fn remove(&mut self, peer: Peer) {
        if let Some(instance) = self.by_peer.remove(&peer) {
            self.by_instance.remove(&instance);
        }
    }

    /// Any replica that the client is connected to replies, whichever group the request named. A large reply for which
    /// this flush has no room is dropped, and its client asks again.
    pub fn reply(&self, session: SessionId, reply: Reply, out: &mut Outbox) {
        let Some(&peer) = self.by_instance.get(&(session.client, session.instance)) else { return };
        if reply.encoded_len() <= SMALL_REPLY_BYTES || out.has_room(peer) {
            out.answer_bulk(peer, message::Kind::Reply(Reply { outcome: reply.outcome.map(to_send), ..reply }));
        }
    }

    pub fn broadcast(&self, message: &Message, out: &mut Outbox) {
        for &peer in self.by_peer.keys() {
            out.answer(peer, message.clone());
        }
    }
}
