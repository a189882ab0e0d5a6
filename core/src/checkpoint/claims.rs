//! Signed checkpoint messages, and the certificates that they add up to.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;
use spider_proto::{Certificate, CheckpointClaim, Signature, message};

use super::Signers;
use crate::crypto::{Digest, Domain, PublicKey, SIGNATURE_BYTES, Signer, Verified, encode};
use crate::limits::{KIB, MAX_COMMAND_BYTES, MAX_FAULTS};
use crate::outbox::{Offence, Outbox, detach_message};
use crate::storage::CheckpointId;
use crate::types::{GroupId, ReplicaIndex, Seq};

const MAX_CLAIMS_PER_MEMBER: usize = 16;

/// A handover holds an era, which came in one command.
const MAX_CLAIM_BYTES: usize = MAX_COMMAND_BYTES + KIB;

/// A checkpoint with signatures.
#[derive(Clone, Debug)]
pub struct Certified {
    pub group: GroupId,
    pub id: CheckpointId,
    /// Of the agreement members who sign it.
    pub era: u64,
    /// It ends that era, and names the next.
    pub is_handover: bool,
    pub certificate: Certificate,
}

impl Certified {
    /// The size is checked first, since a decoded message can be many times larger.
    pub fn claim_in(Certificate { body, .. }: &Certificate) -> Option<CheckpointClaim> {
        (body.len() <= MAX_CLAIM_BYTES).then(|| CheckpointClaim::decode(body.clone()).ok())?
    }

    pub fn parse(certificate: Certificate) -> Option<Self> {
        let claim = Self::claim_in(&certificate)?;
        let id = CheckpointId { seq: Seq(claim.seq), digest: Digest::parse(&claim.digest)? };
        let (group, era, is_handover) = (GroupId(claim.group), claim.era, claim.next.is_some());
        let is_sound = certificate.body == encode(&claim)
            && (group == GroupId::AGREEMENT || (era == 0 && !is_handover))
            && certificate.signatures.len() <= 3 * MAX_FAULTS + 1
            && certificate.signatures.iter().all(|signature| signature.value.len() == SIGNATURE_BYTES);
        is_sound.then(|| Self { group, id, era, is_handover, certificate: detach_message(&certificate) })
    }
}

/// One member's signature on a checkpoint.
pub(super) struct Claim(Certified);

impl Claim {
    pub fn of(certified: &Certified) -> Option<Self> {
        (certified.certificate.signatures.len() == 1).then(|| Self(certified.clone()))
    }

    fn body(&self) -> &Bytes {
        &self.0.certificate.body
    }

    fn signature(&self) -> &Signature {
        &self.0.certificate.signatures[0]
    }

    fn message(&self) -> message::Kind {
        message::Kind::Checkpoint(self.0.certificate.clone())
    }
}

/// The newest claims of each member of this replica's group.
pub(super) struct Claims {
    pub signers: Signers,
    /// A learner, or a member that has left, only checks what the members sign.
    me: Option<ReplicaIndex>,
    by_member: Vec<BTreeMap<Seq, Claim>>,
}

impl Claims {
    pub fn new(signers: Signers, signer: &Signer) -> Self {
        let me = signers.keys.iter().position(|key| *key == signer.public_key());
        Self { me, by_member: signers.keys.iter().map(|_| BTreeMap::new()).collect(), signers }
    }

    pub fn sign(&mut self, id: CheckpointId, signer: &Signer, out: &mut Outbox) -> Option<Verified<Certified>> {
        let (me, signers) = (self.me.filter(|_| id.seq >= self.signers.first)?, &self.signers);
        let is_handover = signers.end_at(id.seq);
        let body = signers.body(id, signers.next.clone().filter(|_| is_handover));
        let signatures = vec![Signature { signer: me as u32, value: signer.sign(Domain::Checkpoint, &body) }];
        let certificate = Certificate { body, signatures };
        let claim = Claim(Certified { group: signers.group, id, era: signers.era, is_handover, certificate });
        out.broadcast(&signers.keys, me, claim.message());
        self.insert(me, claim)
    }

    /// It has a domain of its own, so that no number of these passes for a checkpoint.
    pub fn sign_standing(&self, id: CheckpointId, signer: &Signer) -> Option<Certificate> {
        let body = self.signers.body(id, None);
        let signature = Signature { signer: self.me? as u32, value: signer.sign(Domain::Standing, &body) };
        Some(Certificate { body, signatures: vec![signature] })
    }

    pub fn add(
        &mut self,
        from: PublicKey,
        claim: Claim,
        signer: &Signer,
    ) -> Result<Option<Verified<Certified>>, Offence> {
        let member = claim.signature().signer as ReplicaIndex;
        if claim.0.group != self.signers.group || self.signers.keys.get(member) != Some(&from) {
            return Err(Offence::Unexpected);
        }
        if self.by_member[member].get(&claim.0.id.seq).is_some_and(|earlier| earlier.body() == claim.body()) {
            return Ok(None);
        }
        if !signer.verify(Domain::Checkpoint, &from, claim.body(), &claim.signature().value) {
            return Err(Offence::BadSignature);
        }
        Ok(self.insert(member, claim))
    }

    fn insert(&mut self, member: ReplicaIndex, claim: Claim) -> Option<Verified<Certified>> {
        let mut certified = claim.0.clone();
        let (seq, Certificate { body, signatures }) = (certified.id.seq, &mut certified.certificate);
        self.by_member[member].insert(seq, claim);
        let matching = self.by_member.iter().filter_map(|claims| claims.get(&seq)).filter(|claim| claim.body() == body);
        *signatures = matching.map(|claim| claim.signature().clone()).collect();
        if self.by_member[member].len() > MAX_CLAIMS_PER_MEMBER {
            self.by_member[member].pop_first();
        }
        self.signers.suffice(signatures, certified.is_handover).then_some(Verified(certified))
    }

    pub fn has_one_after(&self, seq: Seq) -> bool {
        self.by_member.iter().any(|claims| claims.range(seq + 1..).next().is_some())
    }

    /// The store no longer has what this replica signed.
    pub fn withdraw_own(&mut self) {
        self.me.into_iter().for_each(|me| self.by_member[me].clear());
    }

    pub fn blame_dissenters(&self, stable: CheckpointId, out: &mut Outbox) {
        for (member, claims) in self.by_member.iter().enumerate() {
            if Some(member) != self.me && claims.get(&stable.seq).is_some_and(|claim| claim.0.id != stable) {
                out.blame(self.signers.keys[member], Offence::WrongCheckpoint);
            }
        }
    }

    pub fn ask_members(&self, ask: message::Kind, out: &mut Outbox) {
        out.broadcast(&self.signers.keys, self.me, ask);
    }

    /// Sends this replica's claims after `seq` again.
    pub fn repeat(&self, member: PublicKey, seq: Seq, out: &mut Outbox) {
        let me = self.me.filter(|_| self.signers.keys.contains(&member));
        for (_, claim) in me.into_iter().flat_map(|me| self.by_member[me].range(seq + 1..)) {
            out.answer_bulk(crate::node::Peer::Replica(member), claim.message());
        }
    }
}
