//! Following the directory from outside the agreement group.

use std::collections::BTreeMap;

use prost::Message;
use spider_proto::{Certificate, Directory, Group, Member};

use super::agreement_members;
use crate::crypto::{Domain, PublicKey, Signer};
use crate::genesis::Genesis;
use crate::outbox::{Offence, detach_message};
use crate::types::{GroupId, ReplicaIndex};

/// All that is decoded before the signatures are checked, since a whole directory can take far more memory than bytes.
#[derive(Message)]
struct EraOfDirectory {
    #[prost(uint64, tag = "5")]
    era: u64,
}

/// Adopts a directory only once f+1 agreement replicas have signed the same, and never an older one. Only the
/// members of the newest era are believed.
#[derive(Debug, Default)]
pub struct DirectoryTracker {
    adopted: Option<(Directory, Certificate)>,
    /// The newest directory that each agreement replica has signed alone, with its era and version. Anyone can replay
    /// an older.
    shares: BTreeMap<ReplicaIndex, ((u64, u64), Certificate)>,
}

impl DirectoryTracker {
    pub fn get(&self) -> Option<(&Directory, &Certificate)> {
        self.adopted.as_ref().map(|(directory, certificate)| (directory, certificate))
    }

    /// The version that it has of this era's.
    pub fn version(&self, genesis: &Genesis) -> u64 {
        self.get().filter(|(directory, _)| directory.era == genesis.era()).map_or(0, |(directory, _)| directory.version)
    }

    /// The members of the era, and the newcomers of a proposed one.
    pub fn home(&self, genesis: &Genesis) -> (Vec<Member>, &[Member]) {
        let directory = self.get().map(|(directory, _)| directory);
        let learners = directory.filter(|directory| directory.era == genesis.era()).map(|of| &of.learners[..]);
        (agreement_members(genesis, directory.map_or(&[], |all| &all.agreement)), learners.unwrap_or_default())
    }

    /// Takes one that this replica had adopted before, checked against the era that signed it.
    pub fn load(&mut self, certificate: &Certificate, genesis: &Genesis, signer: &Signer) -> Result<bool, Offence> {
        let era = Directory::decode(certificate.body.clone()).map_err(|_| Offence::Malformed)?.era;
        self.offer(certificate, &genesis.at(era).ok_or(Offence::Unexpected)?, signer)
    }

    pub fn groups(&self) -> &[Group] {
        self.get().map_or(&[], |(directory, _)| &directory.groups)
    }

    pub fn group(&self, id: GroupId) -> Option<&Group> {
        self.groups().iter().find(|group| group.id == id.0)
    }

    pub fn group_of(&self, key: &PublicKey) -> Option<&Group> {
        self.groups().iter().find(|group| group.members.iter().any(|member| member.key == key.0[..]))
    }

    /// Takes one agreement replica's signature or a whole certificate. Returns whether the directory changed.
    pub fn offer(&mut self, certificate: &Certificate, genesis: &Genesis, signer: &Signer) -> Result<bool, Offence> {
        if self.get().is_some_and(|(_, adopted)| adopted.body == certificate.body) {
            return Ok(false);
        }
        if EraOfDirectory::decode(certificate.body.clone()).map_err(|_| Offence::Malformed)?.era != genesis.era() {
            return Ok(false);
        }
        let signers =
            signer.verify_all(Domain::Directory, genesis.agreement_keys(), &certificate.body, &certificate.signatures);
        let signers = signers.filter(|signers| !signers.is_empty()).ok_or(Offence::BadSignature)?;
        let mut certificate = detach_message(certificate);
        let directory = Directory::decode(certificate.body.clone()).map_err(|_| Offence::Malformed)?;
        if directory.version <= self.version(genesis) {
            return Ok(false);
        }
        let rank = (directory.era, directory.version);
        if let [alone] = signers[..] {
            if self.shares.get(&alone).is_none_or(|(newest, _)| *newest < rank) {
                self.shares.insert(alone, (rank, certificate.clone()));
            }
            let matching = self.shares.values().filter(|(_, share)| share.body == certificate.body);
            certificate.signatures = matching.flat_map(|(_, share)| share.signatures.clone()).collect();
        }
        let is_certified = certificate.signatures.len() > genesis.faults();
        if is_certified {
            self.adopted = Some((directory, certificate));
        }
        Ok(is_certified)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use spider_proto::{Founder, Signature};

    use super::*;
    use crate::crypto::{Digest, Ed25519, encode};

    #[test]
    fn a_replayed_signature_does_not_displace_a_newer_one() {
        let signers = [0, 1, 2, 3].map(|seed| Signer::new(Arc::new(Ed25519::from_seed(&[seed; 32])), Digest([7; 32])));
        let founder = |signer: &Signer| {
            let key = signer.public_key();
            Founder { name: key.to_string(), key: key.to_bytes(), heavy: false }
        };
        let founders = signers.iter().map(founder).collect();
        let genesis = Genesis::new(founders, PublicKey([9; 32]), false, Genesis::default_parameters()).unwrap();
        let mut tracker = DirectoryTracker::default();
        let mut offer = |signer: u32, version| {
            let body = encode(&Directory { version, ..Directory::default() });
            let signatures = vec![Signature { signer, value: signers[signer as usize].sign(Domain::Directory, &body) }];
            tracker.offer(&Certificate { body, signatures }, &genesis, &signers[0]).unwrap()
        };
        assert_eq!([offer(0, 2), offer(0, 1), offer(1, 2)], [false, false, true]);
        assert_eq!(tracker.version(&genesis), 2);
    }
}
