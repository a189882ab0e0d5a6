//! What the notes of a store prove, for a backup that is made without a cluster.

use bytes::Bytes;
use prost::Message;
use spider_proto::{Basis, Certificate, Chain, Provenance};

use crate::backup::{Origin, provenance};
use crate::crypto::Signer;
use crate::genesis::Genesis;
use crate::storage::{CHAIN_NOTE, DIRECTORY_NOTE, STABLE_NOTE};

/// The stable checkpoints of this cluster's application that some stores have noted. `notes` gives the note of a name
/// from each store that has it.
pub fn provenances(genesis: &Genesis, notes: impl Fn(&str) -> Vec<Bytes>) -> Vec<(Provenance, Origin)> {
    let (mut genesis, verifier) = (genesis.clone(), Signer::verifier(genesis.cluster_id()));
    for chain in notes(CHAIN_NOTE).into_iter().filter_map(|bytes| Chain::decode(bytes).ok()) {
        // Whatever rests on a part that does not hold is refused below.
        _ = genesis.follow(&chain.handovers, &verifier);
    }
    let certificates = |name| notes(name).into_iter().filter_map(|bytes| Certificate::decode(bytes).ok());
    let directories: Vec<_> = certificates(DIRECTORY_NOTE).map(Some).chain([None]).collect();
    let prove = |claim: Certificate| {
        directories.iter().cloned().find_map(|directory| {
            let provenance = provenance(&genesis, directory, claim.clone(), Basis::Stable);
            Origin::check(&provenance).ok().map(|origin| (provenance, origin))
        })
    };
    certificates(STABLE_NOTE).filter_map(prove).collect()
}
