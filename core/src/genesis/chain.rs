//! The chain of handovers. Each is the certificate of an era's last checkpoint, and names the next era.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use spider_proto::{Certificate, Chain, CheckpointClaim, Lineage};

use super::rules::Rules;
use super::{Genesis, GenesisError, LINEAGE_VERSION};
use crate::checkpoint::{Certified, Signers};
use crate::crypto::{Domain, PublicKey, Signer, encode};
use crate::limits::KIB;
use crate::outbox::detach_message;
use crate::types::{GroupId, Seq};

/// A longer chain travels in several messages.
const PAGE_BYTES: usize = 256 * KIB;

#[derive(Clone, Debug)]
pub(super) struct Link {
    handover: Certificate,
    /// Of the era that it begins.
    rules: Arc<Rules>,
}

/// Why a chain was not followed to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Broken {
    Forged,
    /// A quorum of this era has signed another handover than the one that is known.
    Forked(u64),
}

impl Genesis {
    pub(super) fn from_lineage(lineage: Lineage) -> Result<Self, GenesisError> {
        let mut genesis = Self::decode_root(lineage.genesis)?;
        let followed = genesis.follow(&lineage.handovers, &Signer::verifier(genesis.cluster_id()));
        let is_whole = followed.is_ok() && genesis.chain.len() == lineage.handovers.len();
        is_whole.then_some(genesis).ok_or(GenesisError::Damaged)
    }

    /// What configs and backups hold. In era 0 it is the genesis itself.
    pub fn bytes_with_chain(&self) -> Bytes {
        if self.chain.is_empty() {
            return self.bytes().clone();
        }
        let (genesis, handovers) = (self.bytes().clone(), self.handovers().cloned().collect());
        encode(&Lineage { version: LINEAGE_VERSION, genesis, handovers })
    }

    pub(crate) fn handovers(&self) -> impl DoubleEndedIterator<Item = &Certificate> {
        self.chain.iter().map(|link| &link.handover)
    }

    /// The cluster as of an era that the chain leads through.
    pub fn at(&self, era: u64) -> Option<Self> {
        let chain = self.chain.get(..usize::try_from(era).ok()?)?;
        let rules = chain.last().map_or(&self.root.first, |link| &link.rules).clone();
        Some(Self { root: self.root.clone(), rules, chain: chain.into() })
    }

    pub fn first(&self) -> Self {
        Self { root: self.root.clone(), rules: self.root.first.clone(), chain: Arc::default() }
    }

    /// The newest era of the chain in which this key was a member.
    pub fn last_era_of(&self, key: &PublicKey) -> Option<u64> {
        let mut eras = self.chain.iter().rev().map(|link| &link.rules).chain([&self.root.first]);
        eras.find(|rules| rules.keys.contains(key)).map(|rules| rules.era.number)
    }

    /// The first handovers for one who knows this era. The one that began it comes first, so that a fork shows.
    pub fn chain_after(&self, era: u64) -> Chain {
        let start = usize::try_from(era.saturating_sub(1)).unwrap_or(usize::MAX);
        let mut bytes = 0;
        let fits = |handover: &&Certificate| {
            let had_room = bytes < PAGE_BYTES;
            bytes += handover.encoded_len();
            had_room
        };
        Chain { handovers: self.handovers().skip(start).take_while(fits).cloned().collect(), checkpoint: None }
    }

    /// Goes on through these handovers for as long as they hold. What it has taken stays, whatever comes after.
    pub(crate) fn follow(&mut self, handovers: &[Certificate], signer: &Signer) -> Result<(), Broken> {
        for handover in handovers {
            let claim = Certified::claim_in(handover).ok_or(Broken::Forged)?;
            let known = usize::try_from(claim.era).ok().and_then(|era| self.chain.get(era));
            if known.is_some_and(|known| known.handover.body == handover.body) {
                continue;
            }
            let Some(ending) = self.at(claim.era) else { break };
            let next = ending.successor(&claim, handover, signer).ok_or(Broken::Forged)?;
            if known.is_some() {
                return Err(Broken::Forked(claim.era));
            }
            let link = Link { handover: detach_message(handover), rules: next.rules.clone() };
            (self.chain, self.rules) = (self.chain.iter().cloned().chain([link]).collect(), next.rules);
        }
        Ok(())
    }

    fn successor(&self, claim: &CheckpointClaim, handover: &Certificate, signer: &Signer) -> Option<Self> {
        let (next, Certificate { body, signatures }) = (claim.next.as_ref()?, handover);
        let holds = GroupId(claim.group) == GroupId::AGREEMENT
            && next.number == self.era() + 1
            && Seq(claim.seq) >= self.first_seq()
            && Some(next.first_seq) == claim.seq.checked_add(1)
            && Signers::agreement(self).suffice(signatures, true)
            && signer.verify_all(Domain::Checkpoint, self.agreement_keys(), body, signatures).is_some();
        holds.then(|| self.under(next).ok())?
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{founded, handover, signer};

    #[test]
    fn each_handover_needs_a_quorum_of_the_era_that_it_ends() {
        let first = founded(0..4);
        let to_second = |by: &[u8]| handover(&first, 10, 4..8, by);
        let followed = |handovers: &[Certificate]| {
            let mut genesis = first.clone();
            (genesis.follow(handovers, &signer(0, &first)), genesis)
        };
        assert_eq!(followed(&[to_second(&[0, 1])]), (Err(Broken::Forged), first.clone()));
        assert_eq!(followed(&[to_second(&[0, 1, 1])]).0, Err(Broken::Forged));
        let (_, second) = followed(&[to_second(&[0, 1, 3])]);
        assert_eq!((second.era(), second.first_seq()), (1, Seq(11)));
        let by_newcomers = Certificate { body: to_second(&[]).body, ..handover(&second, 20, 0..4, &[4, 5, 6]) };
        assert_eq!(followed(&[by_newcomers]).0, Err(Broken::Forged));

        let to_third = handover(&second, 20, 6..13, &[4, 5, 6]);
        assert_eq!(followed(std::slice::from_ref(&to_third)), (Ok(()), first.clone()), "a gap proves nothing");
        let (_, third) = followed(&[to_second(&[0, 1, 2]), to_third]);
        assert_eq!((third.era(), third.faults(), third.at(1)), (2, 2, Some(second)));
        let last_era = |seed| third.last_era_of(&signer(seed, &first).public_key());
        assert_eq!([0, 4, 6, 13].map(last_era), [Some(0), Some(1), Some(2), None]);
    }

    #[test]
    fn a_second_handover_for_an_era_is_a_fork_and_changes_nothing() {
        let first = founded(0..4);
        let (mut genesis, verifier) = (first.clone(), signer(0, &first));
        genesis.follow(&[handover(&first, 10, 4..8, &[0, 1, 2])], &verifier).unwrap();
        let before = genesis.clone();
        assert_eq!(genesis.follow(&[handover(&first, 10, 4..8, &[1, 2, 3])], &verifier), Ok(()));
        assert_eq!(genesis.follow(&[handover(&first, 10, 8..12, &[1, 2, 3])], &verifier), Err(Broken::Forked(0)));
        assert_eq!(genesis.follow(&[handover(&first, 10, 8..12, &[1])], &verifier), Err(Broken::Forged));
        assert_eq!(genesis, before);
    }

    #[test]
    fn a_long_chain_travels_in_pages_and_is_checked_when_it_is_read() {
        let first = founded(0..4);
        let (mut genesis, verifier) = (first.clone(), signer(0, &first));
        for era in 1..=600 {
            genesis.follow(&[handover(&genesis, era, 0..4, &[0, 1, 2])], &verifier).unwrap();
        }
        let (mut follower, mut pages) = (first.clone(), 0);
        while follower != genesis {
            follower.follow(&genesis.chain_after(follower.era()).handovers, &verifier).unwrap();
            pages += 1;
        }
        assert_eq!(pages, 2);

        let bytes = genesis.at(3).unwrap().bytes_with_chain();
        assert_eq!(Genesis::decode(bytes.clone()).ok(), genesis.at(3));
        assert_eq!(first.bytes_with_chain(), first.bytes());
        let mut flipped = bytes.to_vec();
        *flipped.last_mut().unwrap() ^= 1;
        assert_eq!(Genesis::decode(flipped.into()), Err(GenesisError::Damaged));
    }
}
