//! The checkpoints that groups have proved: which of them count, and whether they agree.

use std::collections::BTreeMap;

use prost::Message;
use spider_proto::{Certificate, Dispute, Witness};

use super::history::numbered_key;
use super::ledger::Ledger;
use crate::checkpoint::Certified;
use crate::crypto::encode;
use crate::level::Rule;
use crate::outbox::detach_message;
use crate::storage::{ReadState, Result, State, load_table};
use crate::types::{GroupId, Seq};

const WITNESS_TAG: u8 = b'w';
const PROOF_TAG: u8 = b'o';

#[derive(Debug, Default)]
pub struct Proofs {
    /// By checkpoint, for as long as the history goes on from it.
    witnesses: BTreeMap<u64, Witness>,
    /// Each group's newest, for a member that lacks its signatures. Level 1 has them only in memory.
    newest: BTreeMap<u64, Certificate>,
}

fn load_numbered<M: Message + Default>(state: &dyn ReadState, tag: u8) -> Result<BTreeMap<u64, M>> {
    let row = |(key, value): (Vec<u8>, M)| Some((u64::from_be_bytes(key.try_into().ok()?), detach_message(&value)));
    Ok(load_table(state, tag)?.into_iter().filter_map(row).collect())
}

impl Proofs {
    pub fn load(state: &dyn ReadState) -> Result<Self> {
        Ok(Self { witnesses: load_numbered(state, WITNESS_TAG)?, newest: load_numbered(state, PROOF_TAG)? })
    }

    pub fn newest(&self, group: GroupId) -> Option<&Certificate> {
        self.newest.get(&group.0)
    }

    pub fn trim(&mut self, state: &mut dyn State, history_start: u64) {
        while let Some(oldest) = self.witnesses.first_entry().filter(|oldest| oldest.key() + 1 < history_start) {
            state.delete(&numbered_key(WITNESS_TAG, oldest.remove_entry().0));
        }
    }
}

impl Ledger {
    /// A proof counts if the history goes on from it.
    pub(super) fn is_new_proof(&self, proof: &Certified) -> bool {
        let (seq, head) = (proof.id.seq, &self.head);
        let is_usable = seq + 1 >= Seq(head.history_start) && (Seq(head.data_since)..=self.seq()).contains(&seq);
        // The group's commit channel must go on from it too, unless that starts with a reset.
        let is_fed = |first: u64| seq + 1 >= Seq(first) || first == head.reset_seq;
        let can_be_compared = || {
            let is_matched =
                self.proofs.witnesses.get(&seq.0).is_some_and(|first| first.digest == proof.id.digest.0[..]);
            !self.is_disputed(proof.group) && (is_matched || self.contradicted_by(proof).is_some())
        };
        is_usable
            && self.groups.get(proof.group).is_some_and(|(_, at)| seq > Seq(at.proven) && is_fed(at.first))
            && (!self.must_match(proof.group) || can_be_compared())
    }

    /// A newcomer's own word is worth nothing while others hold the data.
    fn must_match(&self, id: GroupId) -> bool {
        let is_joining = self.groups.get(id).is_some_and(|(group, _)| !group.active);
        self.level().has(Rule::MatchingProofs) && is_joining && self.groups.has_active()
    }

    fn is_disputed(&self, group: GroupId) -> bool {
        self.head.disputes.iter().any(|dispute| dispute.group == group.0)
    }

    /// The group that has proved another state for this checkpoint, unless it has been removed since.
    fn contradicted_by(&self, proof: &Certified) -> Option<u64> {
        let first = self.proofs.witnesses.get(&proof.id.seq.0)?;
        (first.digest != proof.id.digest.0[..] && self.groups.get(GroupId(first.group)).is_some())
            .then_some(first.group)
    }

    /// Of two active groups that differ, either may be the liar. So both proofs count, and people are told.
    pub(super) fn take_proof(&mut self, state: &mut dyn State, proof: Certified) {
        let (group, seq) = (proof.group, proof.id.seq.0);
        if self.level().has(Rule::MatchingProofs) {
            if let Some(other) = self.contradicted_by(&proof) {
                if !self.is_disputed(group) {
                    let [name, other_name] =
                        [group.0, other].map(|id| self.groups.get(GroupId(id)).map(|of| &of.0.name));
                    tracing::error!(seq, group = name, other = other_name, "two groups have proved different states");
                    self.head.disputes.push(Dispute { seq, group: group.0, other });
                }
                if self.must_match(group) {
                    return;
                }
            } else if self.proofs.witnesses.get(&seq).is_none_or(|first| first.digest != proof.id.digest.0[..]) {
                let witness = Witness { group: group.0, digest: proof.id.digest.to_bytes() };
                state.put(&numbered_key(WITNESS_TAG, seq), encode(&witness));
                self.proofs.witnesses.insert(seq, witness);
            }
            state.put(&numbered_key(PROOF_TAG, group.0), encode(&proof.certificate));
        }
        self.proofs.newest.insert(group.0, detach_message(&proof.certificate));
        self.groups.prove(group, proof.id.seq);
    }

    pub(super) fn forget_proofs(&mut self, state: &mut dyn State, group: GroupId) {
        self.head.disputes.retain(|dispute| dispute.group != group.0 && dispute.other != group.0);
        self.proofs.newest.remove(&group.0);
        if self.level().has(Rule::MatchingProofs) {
            state.delete(&numbered_key(PROOF_TAG, group.0));
        }
    }
}
