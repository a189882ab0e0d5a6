//! What a view inherits. Every replica derives the same from the `NewView`'s ballots.

use std::collections::BTreeMap;

use super::slot::Choice;
use super::view_change::Ballot;
use crate::canary::Canary;
use crate::crypto::Digest;
use crate::genesis::Genesis;
use crate::types::{ReplicaIndex, Seq};

#[derive(Clone, Debug, Default)]
pub(super) struct Plan {
    /// Everything up to here is decided, and f+1 correct replicas can supply it or a later checkpoint.
    pub floor: Seq,
    /// The slots after it that may be decided, each with the only value that it may then have, or an empty batch.
    pub digests: BTreeMap<Seq, Digest>,
    pub epochs: BTreeMap<ReplicaIndex, u64>,
}

impl Plan {
    /// A correct replica votes at most a pipeline after its last delivery. A certificate has f+1 correct voters. Among
    /// f+1 accepts there may be only one, and then it is the voters of the slot that it delivered who are f+1.
    pub fn derive(ballots: &[Ballot], genesis: &Genesis) -> Self {
        let (pipeline, faults) = (genesis.parameters().pipeline, genesis.faults());
        let certified = ballots.iter().flat_map(|ballot| ballot.prepared.keys().copied()).max().unwrap_or_default();
        let accepted = ballots.iter().flat_map(|ballot| ballot.accepted.keys().copied());
        let backed = accepted.filter(|seq| backed(ballots, *seq, faults, None).is_some()).max().unwrap_or_default();
        let least = certified.back(pipeline).max(backed.back(2 * pipeline)).max(genesis.first_seq().back(1));
        let floor = ballots.iter().map(|ballot| ballot.stable).fold(least, Seq::max);
        let slots = (floor.0..certified.max(backed).0).map(|before| Seq(before + 1));
        Self {
            floor,
            digests: slots.map(|seq| (seq, value(ballots, seq, faults))).collect(),
            epochs: ballots.iter().map(|ballot| (ballot.replica, ballot.epoch)).collect(),
        }
    }

    pub fn last(&self) -> Seq {
        self.floor + self.digests.len() as u64
    }
}

/// The certificate of the highest view, unless f+1 ballots last accepted one value in later views.
fn value(ballots: &[Ballot], seq: Seq, faults: usize) -> Digest {
    let base = ballots.iter().filter_map(|ballot| ballot.prepared.get(&seq)).max_by_key(|choice| choice.view);
    let later =
        backed(ballots, seq, faults, base).filter(|_| !(base.is_some() && Canary::CertificateAlwaysWins.is_loose()));
    later.or(base.map(|base| base.digest)).unwrap_or_else(|| Digest::of(&[]))
}

/// A value that f+1 ballots last accepted after `base`. If there are two, neither is decided.
fn backed(ballots: &[Ballot], seq: Seq, faults: usize, base: Option<&Choice>) -> Option<Digest> {
    let is_later = |accept: &&Choice| {
        base.is_none_or(|base| {
            accept.view > base.view || (accept.view == base.view && Canary::TiesGoToAccepts.is_loose())
        })
    };
    let accepts = ballots.iter().filter_map(|ballot| ballot.accepted.get(&seq)).filter(is_later);
    let is_backed = |one: &&Choice| {
        let matches = |other: &&Choice| {
            other.digest == one.digest && (other.view == one.view || !Canary::AcceptsShareAView.is_loose())
        };
        accepts.clone().filter(matches).count() > faults
    };
    accepts.clone().find(is_backed).map(|accept| accept.digest)
}
