//! Whatever two correct replicas say about one sequence number is the same.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use spider_core::crypto::Digest;
use spider_core::proto::{Channel, Message, Record, channel, consensus, message, record};
use spider_core::storage::CheckpointId;
use spider_core::types::Seq;

use super::violation;
use crate::adversaries::consensus_of;
use crate::world::{NodeId, Role};

#[derive(Default)]
pub struct Agreement {
    decisions: BTreeMap<u64, Bytes>,
    /// The digests of the commit channels' messages, by group and position.
    commits: BTreeMap<(u64, u64), Bytes>,
    /// The flag tells the agreement group's. All execution groups must have equal digests.
    checkpoints: BTreeMap<(bool, Seq), Digest>,
    /// Replicas whose state a script has changed.
    diverged: BTreeSet<NodeId>,
}

impl Agreement {
    /// The digest of the batch that was decided for this sequence number.
    pub fn decision(&self, seq: u64) -> Option<&Bytes> {
        self.decisions.get(&seq)
    }

    pub fn highest_decided(&self) -> u64 {
        self.decisions.last_key_value().map_or(0, |(seq, _)| *seq)
    }

    pub fn excuse_digests(&mut self, id: NodeId) {
        self.diverged.insert(id);
    }

    pub fn has_diverged(&self, id: NodeId) -> bool {
        self.diverged.contains(&id)
    }

    pub fn logged(&mut self, name: &str, record: &Record) {
        if let Some(record::Kind::Decided(decision)) = &record.kind {
            self.decided(name, decision.seq, &decision.digest);
        }
    }

    pub fn sent(&mut self, name: &str, message: &Message) {
        if let Some(consensus::Kind::Decided(slot)) = consensus_of(message) {
            self.decided(name, slot.seq, &Digest::of(&slot.batch).to_bytes());
        }
        if let Some(message::Kind::CommitChannel(Channel { group, kind: Some(channel::Kind::Send(send)) })) =
            &message.kind
        {
            let digest = send
                .voucher
                .as_ref()
                .map_or_else(|| Digest::of_payload(&send.message).to_bytes(), |it| it.digest.clone());
            if *self.commits.entry((*group, send.position)).or_insert_with(|| digest.clone()) != digest {
                violation!(Agreement, "{name} sends group {group} a second message for position {}", send.position);
            }
        }
    }

    pub fn decided(&mut self, name: &str, seq: u64, digest: &Bytes) {
        if self.decisions.entry(seq).or_insert_with(|| digest.clone()) != digest {
            violation!(Agreement, "{name} decides a second batch for sequence number {seq}");
        }
    }

    pub fn saved(&mut self, id: NodeId, name: &str, role: Role, CheckpointId { seq, digest }: CheckpointId) {
        if self.diverged.contains(&id) {
            return;
        }
        let first = *self.checkpoints.entry((matches!(role, Role::Agreement(_)), seq)).or_insert(digest);
        if first != digest {
            violation!(EqualDigests, "{name} has {digest:?} at checkpoint {seq}, and another replica {first:?}");
        }
    }
}
