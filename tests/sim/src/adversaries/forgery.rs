//! What several adversaries need in order to read and make messages.

use std::hash::{DefaultHasher, Hash, Hasher};

use bytes::Bytes;
use prost::Message as _;
use spider_core::crypto::{Digest, Domain, encode};
use spider_core::node::Peer;
use spider_core::proto::{Batch, Certificate, Message, Prepare, Proposal, Signature, Vote};
use spider_core::proto::{channel, consensus, message};
use spider_core::types::View;

use super::Context;
use crate::world::Role;

pub fn consensus_of(message: &Message) -> Option<&consensus::Kind> {
    match &message.kind {
        Some(message::Kind::Consensus(consensus)) => consensus.kind.as_ref(),
        _ => None,
    }
}

pub fn channel_of(message: &Message) -> Option<&channel::Kind> {
    match &message.kind {
        Some(message::Kind::RequestChannel(channel) | message::Kind::CommitChannel(channel)) => channel.kind.as_ref(),
        _ => None,
    }
}

pub fn channel_mut(message: &mut Message) -> Option<&mut channel::Kind> {
    match &mut message.kind {
        Some(message::Kind::RequestChannel(channel) | message::Kind::CommitChannel(channel)) => channel.kind.as_mut(),
        _ => None,
    }
}

/// A choice that accomplices make alike without talking.
pub fn shared_choice(about: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    about.hash(&mut hasher);
    hasher.finish()
}

pub fn edited<M: prost::Message + Default>(bytes: &Bytes, edit: impl FnOnce(&mut M)) -> Bytes {
    let mut message = M::decode(bytes.clone()).unwrap_or_default();
    edit(&mut message);
    encode(&message)
}

pub fn batch_of(proposal: &Proposal) -> Batch {
    Batch::decode(proposal.batch.clone()).unwrap_or_default()
}

pub fn vote_for(view: u64, seq: u64, batch: &[u8]) -> Vote {
    Vote { view, seq, digest: Digest::of(batch).to_bytes() }
}

impl Context<'_> {
    /// The adversary's place in its group.
    pub fn index(&self) -> u32 {
        match self.role {
            Role::Agreement(index) | Role::Execution { index, .. } => index as u32,
            Role::Client => 0,
        }
    }

    pub fn leads(&self, view: u64) -> bool {
        self.role == Role::Agreement(self.genesis.quorums().leader(View(view)))
    }

    pub fn is_accomplice(&self, peer: Peer) -> bool {
        let (Peer::Replica(key) | Peer::Client { key, .. }) = peer;
        self.accomplices.contains(&key)
    }

    pub fn proposal(&self, view: u64, seq: u64, batch: Bytes) -> consensus::Kind {
        let signature = self.signer.sign(Domain::Prepare, &encode(&vote_for(view, seq, &batch)));
        consensus::Kind::Proposal(Proposal { view, seq, batch, signature, digest: Bytes::new() })
    }

    pub fn prepare(&self, vote: Vote) -> consensus::Kind {
        let signature = self.signer.sign(Domain::Prepare, &encode(&vote));
        consensus::Kind::Prepare(Prepare { vote: Some(vote), signature })
    }

    pub fn signature(&self, domain: Domain, body: &[u8]) -> Signature {
        Signature { signer: self.index(), value: self.signer.sign(domain, body) }
    }

    /// One good signature, alone, repeated, or passed off as those of the others.
    pub fn false_certificate(&mut self, domain: Domain, body: Bytes) -> Certificate {
        let own = self.signature(domain, &body);
        let count = self.dice.pick(&[2, 3, 2 * self.genesis.faults() as u32 + 1]);
        let signatures = match self.dice.index(3) {
            0 => vec![own],
            1 => vec![own; count as usize],
            _ => (0..count).map(|signer| Signature { signer, value: own.value.clone() }).collect(),
        };
        Certificate { body, signatures }
    }
}
