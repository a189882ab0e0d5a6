//! Signed checkpoint messages, and the certificates that they add up to.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;
use spider_proto::{Certificate, CheckpointClaim, Group, Signature, message};

use crate::crypto::{Digest, Domain, PublicKey, SIGNATURE_BYTES, Signer, Verified, encode};
use crate::genesis::Genesis;
use crate::limits::MAX_FAULTS;
use crate::outbox::{Offence, Outbox, detach_message};
use crate::quorum::{Quorums, execution_faults};
use crate::registry::{DirectoryTracker, member_keys};
use crate::storage::CheckpointId;
use crate::types::{GroupId, ReplicaIndex, Seq};

const MAX_CLAIMS_PER_MEMBER: usize = 16;

/// A checkpoint with signatures.
#[derive(Clone, Debug)]
pub struct Certified {
    pub group: GroupId,
    pub id: CheckpointId,
    pub certificate: Certificate,
}

impl Certified {
    pub fn parse(certificate: Certificate) -> Option<Self> {
        let claim = CheckpointClaim::decode(certificate.body.clone()).ok()?;
        let (group, id) =
            (GroupId(claim.group), CheckpointId { seq: Seq(claim.seq), digest: Digest::parse(&claim.digest)? });
        let is_sound = certificate.body == body(group, id)
            && certificate.signatures.len() <= 3 * MAX_FAULTS + 1
            && certificate.signatures.iter().all(|signature| signature.value.len() == SIGNATURE_BYTES);
        is_sound.then(|| Self { group, id, certificate: detach_message(&certificate) })
    }
}

fn body(group: GroupId, id: CheckpointId) -> Bytes {
    encode(&CheckpointClaim { group: group.0, seq: id.seq.0, digest: id.digest.to_bytes() })
}

/// Who certifies a group's checkpoints.
#[derive(Clone, Debug)]
pub struct Signers {
    pub group: GroupId,
    pub keys: Vec<PublicKey>,
    /// An execution group needs f+1, as in the paper. The agreement group needs a quorum, so that f+1 correct replicas
    /// hold whatever replaces their votes.
    quorums: Option<Quorums>,
}

impl Signers {
    pub fn agreement(genesis: &Genesis) -> Self {
        let (keys, quorums) = (genesis.agreement_keys().to_vec(), Some(genesis.quorums().clone()));
        Self { group: GroupId::AGREEMENT, keys, quorums }
    }

    pub fn execution(group: &Group) -> Self {
        Self { group: GroupId(group.id), keys: member_keys(group), quorums: None }
    }

    /// Those of another group, if its word counts. A joining one has shown nobody that it holds the true state.
    pub fn foreign(directory: &DirectoryTracker, group: GroupId) -> Option<Self> {
        directory.group(group).filter(|group| group.active).map(Self::execution)
    }

    fn suffice(&self, signatures: &[Signature]) -> bool {
        match &self.quorums {
            Some(quorums) => quorums.is_quorum(signatures.iter().map(|signature| signature.signer as ReplicaIndex)),
            None => signatures.len() > execution_faults(self.keys.len()),
        }
    }

    pub fn verify(&self, certified: Certified, signer: &Signer) -> Result<Verified<Certified>, Offence> {
        let Certificate { body, signatures } = &certified.certificate;
        let holds = certified.group == self.group
            && self.suffice(signatures)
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

/// One member's signature on a checkpoint.
pub(super) struct Claim {
    group: GroupId,
    id: CheckpointId,
    signature: Signature,
}

impl Claim {
    pub fn of(certified: &Certified) -> Option<Self> {
        let [signature] = &certified.certificate.signatures[..] else { return None };
        Some(Self { group: certified.group, id: certified.id, signature: signature.clone() })
    }

    fn message(&self) -> message::Kind {
        message::Kind::Checkpoint(Certificate {
            body: body(self.group, self.id),
            signatures: vec![self.signature.clone()],
        })
    }
}

/// The newest claims of each member of this replica's group.
pub(super) struct Claims {
    pub signers: Signers,
    me: ReplicaIndex,
    by_member: Vec<BTreeMap<Seq, Claim>>,
}

impl Claims {
    pub fn new(signers: Signers, signer: &Signer) -> Self {
        let me = signers.keys.iter().position(|key| *key == signer.public_key()).expect("a replica is in its group");
        Self { me, by_member: signers.keys.iter().map(|_| BTreeMap::new()).collect(), signers }
    }

    pub fn sign(&mut self, id: CheckpointId, signer: &Signer, out: &mut Outbox) -> Option<Verified<Certified>> {
        let group = self.signers.group;
        let signature = Signature { signer: self.me as u32, value: signer.sign(Domain::Checkpoint, &body(group, id)) };
        let claim = Claim { group, id, signature };
        out.broadcast(&self.signers.keys, self.me, claim.message());
        self.insert(self.me, claim)
    }

    /// It has a domain of its own, so that no number of these passes for a checkpoint.
    pub fn sign_standing(&self, id: CheckpointId, signer: &Signer) -> Certificate {
        let body = body(self.signers.group, id);
        let signature = Signature { signer: self.me as u32, value: signer.sign(Domain::Standing, &body) };
        Certificate { body, signatures: vec![signature] }
    }

    pub fn add(
        &mut self,
        from: PublicKey,
        claim: Claim,
        signer: &Signer,
    ) -> Result<Option<Verified<Certified>>, Offence> {
        let member = claim.signature.signer as ReplicaIndex;
        if claim.group != self.signers.group || self.signers.keys.get(member) != Some(&from) {
            return Err(Offence::Unexpected);
        }
        if self.by_member[member].get(&claim.id.seq).is_some_and(|earlier| earlier.id == claim.id) {
            return Ok(None);
        }
        if !signer.verify(Domain::Checkpoint, &from, &body(claim.group, claim.id), &claim.signature.value) {
            return Err(Offence::BadSignature);
        }
        Ok(self.insert(member, claim))
    }

    fn insert(&mut self, member: ReplicaIndex, claim: Claim) -> Option<Verified<Certified>> {
        let (group, id) = (claim.group, claim.id);
        self.by_member[member].insert(id.seq, claim);
        let matching = self.by_member.iter().filter_map(|claims| claims.get(&id.seq)).filter(|claim| claim.id == id);
        let signatures: Vec<_> = matching.map(|claim| claim.signature.clone()).collect();
        if self.by_member[member].len() > MAX_CLAIMS_PER_MEMBER {
            self.by_member[member].pop_first();
        }
        let certificate =
            self.signers.suffice(&signatures).then(|| Certificate { body: body(group, id), signatures })?;
        Some(Verified(Certified { group, id, certificate }))
    }

    /// The store no longer has what this replica signed.
    pub fn withdraw_own(&mut self) {
        self.by_member[self.me].clear();
    }

    pub fn blame_dissenters(&self, stable: CheckpointId, out: &mut Outbox) {
        for (member, claims) in self.by_member.iter().enumerate() {
            if member != self.me && claims.get(&stable.seq).is_some_and(|claim| claim.id != stable) {
                out.blame(self.signers.keys[member], Offence::WrongCheckpoint);
            }
        }
    }

    pub fn ask_members(&self, ask: message::Kind, out: &mut Outbox) {
        out.broadcast(&self.signers.keys, self.me, ask);
    }

    /// Sends this replica's claims after `seq` again.
    pub fn repeat(&self, member: PublicKey, seq: Seq, out: &mut Outbox) {
        for (_, claim) in self.by_member[self.me].range(seq + 1..).filter(|_| self.signers.keys.contains(&member)) {
            out.answer_bulk(crate::node::Peer::Replica(member), claim.message());
        }
    }
}
