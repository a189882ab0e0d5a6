//! The checkpoints that groups have proved: which of them count, and whether they agree.

use std::collections::{BTreeMap, BTreeSet};

use spider_proto::{Certificate, CheckpointClaim, Dispute, Parameters};

use super::history::numbered_key;
use super::ledger::Ledger;
use crate::checkpoint::Certified;
use crate::crypto::{Digest, encode};
use crate::level::Rule;
use crate::outbox::detach_message;
use crate::registry::Groups;
use crate::storage::{ReadState, Result, State, load_table};
use crate::types::{GroupId, Seq};

const WITNESS_TAG: u8 = b'w';
const PROOF_TAG: u8 = b'o';

#[derive(Debug, Default)]
pub struct Proofs {
    /// What active groups have proved, by checkpoint and group, for as long as the history goes on from it.
    witnesses: BTreeMap<(Seq, GroupId), Digest>,
    /// Each group's newest, for a member that lacks its signatures. Level 1 has them only in memory.
    newest: BTreeMap<GroupId, Certificate>,
}

fn witness_key((seq, group): (Seq, GroupId)) -> Vec<u8> {
    [numbered_key(WITNESS_TAG, seq.0), group.0.to_be_bytes().into()].concat()
}

impl Proofs {
    pub fn load(state: &dyn ReadState) -> Result<Self> {
        let witness = |(_, claim): (_, CheckpointClaim)| {
            Some(((Seq(claim.seq), GroupId(claim.group)), Digest::parse(&claim.digest)?))
        };
        let proofs = load_table(state, PROOF_TAG)?.into_iter().filter_map(|(_, proof)| Certified::parse(proof));
        Ok(Self {
            witnesses: load_table(state, WITNESS_TAG)?.into_iter().filter_map(witness).collect(),
            newest: proofs.map(|proof| (proof.group, proof.certificate)).collect(),
        })
    }

    pub fn newest(&self, group: GroupId) -> Option<&Certificate> {
        self.newest.get(&group)
    }

    fn witnesses_of(&self, seq: Seq) -> impl Iterator<Item = (GroupId, Digest)> {
        self.witnesses.range((seq, GroupId(0))..=(seq, GroupId(u64::MAX))).map(|((_, group), digest)| (*group, *digest))
    }

    /// The checkpoint after which the history has to stay. With two witnesses and three regions, whoever falls behind it
    /// needs two others that agree on it.
    pub fn required(&self, groups: &Groups, parameters: &Parameters) -> Option<Seq> {
        let required = groups.required()?;
        if parameters.checkpoint_witnesses < 2 {
            return Some(required);
        }
        let regions = |ids: &mut dyn Iterator<Item = GroupId>| {
            let active = ids.filter_map(|id| groups.get(id)).filter(|(group, _)| group.active);
            active.map(|(group, _)| &group.region).collect::<BTreeSet<_>>().len()
        };
        if regions(&mut groups.iter().map(|(group, _)| GroupId(group.id))) < 3 {
            return Some(required);
        }
        let is_matched = |((seq, _), digest): &(&(Seq, GroupId), &Digest)| {
            regions(&mut self.witnesses_of(*seq).filter(|(_, other)| other == *digest).map(|(group, _)| group)) >= 2
        };
        Some(self.witnesses.iter().rev().find(is_matched).map_or(Seq(0), |((seq, _), _)| required.min(*seq)))
    }

    pub fn trim(&mut self, state: &mut dyn State, history_start: u64) {
        while let Some(oldest) = self.witnesses.first_entry().filter(|oldest| oldest.key().0 + 1 < Seq(history_start)) {
            state.delete(&witness_key(oldest.remove_entry().0));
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
        is_usable
            && self.groups.get(proof.group).is_some_and(|(_, at)| seq > Seq(at.proven) && is_fed(at.first))
            && (!self.level().has(Rule::MatchingProofs)
                || (self.history.is_marked(head, seq) && (self.is_credible(proof) || self.dispute(proof).is_some())))
    }

    /// A newcomer's own word is worth nothing while others hold the data.
    fn is_credible(&self, proof: &Certified) -> bool {
        self.groups.get(proof.group).is_some_and(|(group, _)| group.active)
            || !self.groups.has_active()
            || self.proofs.witnesses_of(proof.id.seq).any(|(_, digest)| digest == proof.id.digest)
    }

    /// Set if another group has proved another state for this checkpoint, and this group has no dispute yet.
    fn dispute(&self, proof: &Certified) -> Option<Dispute> {
        let mut others = self.proofs.witnesses_of(proof.id.seq);
        let (other, _) =
            others.find(|(other, digest)| *digest != proof.id.digest && self.groups.get(*other).is_some())?;
        let is_new = self.head.disputes.iter().all(|dispute| dispute.group != proof.group.0);
        is_new.then_some(Dispute { seq: proof.id.seq.0, group: proof.group.0, other: other.0 })
    }

    /// Of two active groups that differ, either may be the liar. So both proofs count, and people are told.
    pub(super) fn take_proof(&mut self, state: &mut dyn State, proof: Certified) {
        let (group, seq) = (proof.group, proof.id.seq);
        if self.level().has(Rule::MatchingProofs) {
            if let Some(dispute) = self.dispute(&proof) {
                let [name, other] =
                    [group.0, dispute.other].map(|id| self.groups.get(GroupId(id)).map(|of| &of.0.name));
                tracing::error!(seq = seq.0, group = name, other, "two groups have proved different states");
                self.head.disputes.push(dispute);
            }
            if !self.is_credible(&proof) {
                return;
            }
            state.put(&witness_key((seq, group)), proof.certificate.body.clone());
            state.put(&numbered_key(PROOF_TAG, group.0), encode(&proof.certificate));
            self.proofs.witnesses.insert((seq, group), proof.id.digest);
        }
        self.proofs.newest.insert(group, detach_message(&proof.certificate));
        self.groups.prove(group, seq);
    }

    /// What a removed group has proved still serves newcomers, unless it was in dispute.
    pub(super) fn forget_proofs(&mut self, state: &mut dyn State, group: GroupId) {
        let is_party = |dispute: &mut Dispute| dispute.group == group.0 || dispute.other == group.0;
        if self.head.disputes.extract_if(.., is_party).count() > 0 {
            let witnessed = self.proofs.witnesses.extract_if(.., |(_, by), _| *by == group);
            witnessed.for_each(|(id, _)| state.delete(&witness_key(id)));
        }
        self.proofs.newest.remove(&group);
        if self.level().has(Rule::MatchingProofs) {
            state.delete(&numbered_key(PROOF_TAG, group.0));
        }
    }
}
