//! Whose signatures make a checkpoint's certificate.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use spider_proto::{Certificate, CheckpointClaim, Era, Group, Signature};

use super::Certified;
use crate::canary::Canary;
use crate::crypto::{Domain, PublicKey, Signer, Verified, encode};
use crate::genesis::Genesis;
use crate::outbox::Offence;
use crate::quorum::{Quorums, execution_faults};
use crate::registry::{DirectoryTracker, member_keys};
use crate::storage::CheckpointId;
use crate::types::{GroupId, ReplicaIndex, Seq};

/// Who certifies a group's checkpoints.
#[derive(Clone, Debug)]
pub struct Signers {
    pub group: GroupId,
    pub keys: Vec<PublicKey>,
    /// An execution group needs f+1, as in the paper. The agreement group needs a quorum, so that f+1 correct replicas
    /// hold whatever replaces their votes.
    quorums: Option<Quorums>,
    /// An era's members sign only its own checkpoints, and name the next era in the last.
    pub era: u64,
    pub(super) first: Seq,
    pub next: Option<Era>,
}

/// The signers of another group's checkpoints.
pub struct Foreign {
    pub signers: Signers,
    pub region: String,
    /// How many regions must vouch for a checkpoint.
    pub witnesses: usize,
}

impl Foreign {
    /// Set if the group's word counts for `me`. A joining one has shown nobody that it holds the true state.
    pub fn of(group: GroupId, me: &PublicKey, directory: &DirectoryTracker, genesis: &Genesis) -> Option<Self> {
        let group = directory.group(group).filter(|group| group.active)?;
        let own = directory.group_of(me).map(|own| &own.region);
        let active = directory.groups().iter().filter(|group| group.active).map(|group| &group.region);
        let others: BTreeSet<_> = active.filter(|region| Some(*region) != own).collect();
        let witnesses = (genesis.parameters().checkpoint_witnesses as usize).min(others.len()).max(1);
        Some(Self { signers: Signers::execution(group), region: group.region.clone(), witnesses })
    }
}

impl Signers {
    pub fn agreement(genesis: &Genesis) -> Self {
        let (keys, quorums) = (genesis.agreement_keys().to_vec(), Some(genesis.quorums().clone()));
        Self { group: GroupId::AGREEMENT, keys, quorums, era: genesis.era(), first: genesis.first_seq(), next: None }
    }

    pub fn execution(group: &Group) -> Self {
        Self { group: GroupId(group.id), keys: member_keys(group), quorums: None, era: 0, first: Seq(0), next: None }
    }

    /// Whether this checkpoint is known to end the era.
    pub(super) fn end_at(&self, seq: Seq) -> bool {
        self.next.as_ref().is_some_and(|next| Seq(next.first_seq) == seq + 1)
    }

    pub(super) fn body(&self, id: CheckpointId, next: Option<Era>) -> Bytes {
        let (group, seq, digest) = (self.group.0, id.seq.0, id.digest.to_bytes());
        encode(&CheckpointClaim { group, seq, digest, era: self.era, next })
    }

    pub fn suffice(&self, signatures: &[Signature], is_handover: bool) -> bool {
        let signers = || signatures.iter().map(|signature| signature.signer as ReplicaIndex);
        let is_lax = is_handover && Canary::HandoverOneShort.is_loose();
        let absent = is_lax.then(|| (0..self.keys.len()).find(|member| signers().all(|signer| signer != *member)));
        match &self.quorums {
            Some(quorums) => quorums.is_quorum(signers().chain(absent.flatten())),
            None => signatures.len() > execution_faults(self.keys.len()),
        }
    }

    pub fn verify(&self, certified: Certified, signer: &Signer) -> Result<Verified<Certified>, Offence> {
        let Certificate { body, signatures } = &certified.certificate;
        let holds = (certified.group, certified.era) == (self.group, self.era)
            && self.suffice(signatures, certified.is_handover)
            && signer.verify_all(Domain::Checkpoint, &self.keys, body, signatures).is_some();
        if holds { Ok(Verified(certified)) } else { Err(Offence::BadSignature) }
    }

    /// Raises each signer's entry to this checkpoint.
    pub(super) fn note_signers(&self, certified: &Certified, newest: &mut BTreeMap<PublicKey, Seq>) {
        for key in certified.certificate.signatures.iter().filter_map(|one| self.keys.get(one.signer as usize)) {
            let seq = newest.entry(*key).or_default();
            *seq = certified.id.seq.max(*seq);
        }
    }
}
