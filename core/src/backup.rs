//! Checking where a backup's state comes from. It takes nothing but the genesis, so it works offline.

use std::collections::BTreeSet;

use prost::Message;
use spider_proto::{Basis, Certificate, Directory, Group, Provenance};

use crate::checkpoint::{Certified, Signers};
use crate::crypto::{Domain, PublicKey, Signer};
use crate::genesis::{Genesis, GenesisError};
use crate::quorum::execution_faults;
use crate::registry::{DirectoryTracker, agreement_members, member_keys};
use crate::storage::CheckpointId;

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum ProvenanceError {
    #[error(transparent)]
    Genesis(#[from] GenesisError),
    #[error("its list of groups was not signed by the agreement group of its genesis")]
    Directory,
    #[error("its state was not signed by enough replicas of a group of its cluster")]
    Claim,
}

/// A state that at least one correct replica of a cluster has held.
#[derive(Clone, Debug)]
pub struct Origin {
    /// As of the era that vouches for it.
    pub genesis: Genesis,
    /// The name of the group that signed it.
    pub group: String,
    pub id: CheckpointId,
    pub basis: Basis,
}

/// Ties a claim to the genesis, through the handovers up to the era that vouches for its signers.
pub fn provenance(genesis: &Genesis, directory: Option<Certificate>, claim: Certificate, basis: Basis) -> Provenance {
    let era_of = |certificate: &Certificate| Directory::decode(certificate.body.clone()).ok().map(|signed| signed.era);
    let era = match &directory {
        Some(directory) if !genesis.hosts_application() => era_of(directory),
        _ => Certified::parse(claim.clone()).map(|claim| claim.era),
    };
    let signing = era.and_then(|era| genesis.at(era)).unwrap_or_else(|| genesis.clone());
    let directory = directory.filter(|directory| era_of(directory) == Some(signing.era()));
    Provenance { genesis: signing.bytes_with_chain(), directory, claim: Some(claim), basis: basis.into() }
}

impl Origin {
    pub fn check(provenance: &Provenance) -> Result<Self, ProvenanceError> {
        let genesis = Genesis::decode(provenance.genesis.clone())?;
        let (verifier, mut tracker) = (Signer::verifier(genesis.cluster_id()), DirectoryTracker::default());
        let offered = provenance.directory.as_ref().map(|directory| tracker.offer(directory, &genesis, &verifier));
        // In Spider-0E the genesis alone says who signs, and no data directory holds a signed directory.
        let unlisted = (offered.is_none() && genesis.hosts_application()).then(Directory::default);
        let directory =
            tracker.get().map(|(signed, _)| signed).or(unlisted.as_ref()).ok_or(ProvenanceError::Directory)?;

        let basis = Basis::try_from(provenance.basis).map_err(|_| ProvenanceError::Claim)?;
        let claim = provenance.claim.clone().and_then(Certified::parse).ok_or(ProvenanceError::Claim)?;
        let group = holders(&genesis, directory).into_iter().find(|group| group.id == claim.group.0);
        let (group, id) = (group.ok_or(ProvenanceError::Claim)?, claim.id);
        let holds = if basis == Basis::Standing {
            let Certificate { body, signatures } = &claim.certificate;
            signatures.len() > faults(&genesis, &group)
                && (!genesis.hosts_application() || claim.era == genesis.era())
                && verifier.verify_all(Domain::Standing, &member_keys(&group), body, signatures).is_some()
        } else {
            let signers =
                if genesis.hosts_application() { Signers::agreement(&genesis) } else { Signers::execution(&group) };
            signers.verify(claim, &verifier).is_ok()
        };
        if holds { Ok(Self { genesis, group: group.name, id, basis }) } else { Err(ProvenanceError::Claim) }
    }
}

/// The groups that hold the application's state: the active ones or, in Spider-0E, the agreement group.
pub fn holders(genesis: &Genesis, directory: &Directory) -> Vec<Group> {
    if !genesis.hosts_application() {
        return directory.groups.iter().filter(|group| group.active).cloned().collect();
    }
    let members = agreement_members(genesis, &directory.agreement);
    vec![Group { name: "agreement".into(), members, active: true, ..Group::default() }]
}

/// How many replicas of one of the [`holders`] may lie.
pub fn faults(genesis: &Genesis, group: &Group) -> usize {
    if genesis.hosts_application() { genesis.faults() } else { execution_faults(group.members.len()) }
}

/// Whether these members of one of the [`holders`] can certify a checkpoint.
pub fn can_certify(genesis: &Genesis, group: &Group, takes_part: impl Fn(&PublicKey) -> bool) -> bool {
    let keys = member_keys(group);
    let members = (0..keys.len()).filter(|member| takes_part(&keys[*member]));
    if genesis.hosts_application() {
        genesis.quorums().is_quorum(members)
    } else {
        members.count() > faults(genesis, group)
    }
}

/// Whether these replicas can certify a checkpoint so that every one of the [`holders`] will take it.
pub fn can_convince(genesis: &Genesis, holders: &[Group], takes_part: impl Fn(&PublicKey) -> bool) -> bool {
    let regions: BTreeSet<_> = holders.iter().map(|group| &group.region).collect();
    let able = holders.iter().filter(|group| can_certify(genesis, group, &takes_part));
    let needed = (genesis.parameters().checkpoint_witnesses as usize).min(regions.len().saturating_sub(1)).max(1);
    able.map(|group| &group.region).collect::<BTreeSet<_>>().len() >= needed
}

/// Whether the certificate is this member's own signature on where it stands.
pub fn is_standing_of(genesis: &Genesis, group: &Group, member: &PublicKey, share: &Certificate) -> bool {
    let keys = member_keys(group);
    let signers =
        Signer::verifier(genesis.cluster_id()).verify_all(Domain::Standing, &keys, &share.body, &share.signatures);
    matches!(signers.as_deref(), Some(&[signer]) if keys[signer] == *member)
}
