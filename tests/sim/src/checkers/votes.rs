//! The promises of one agreement replica, which must hold across its restarts and the loss of its volume.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use prost::Message as _;
use spider_core::crypto::Digest;
use spider_core::proto::{Message, Prepare, Proposal, Record, ViewChange, Vote, consensus, record};

use super::agreement::Agreement;
use super::violation;
use crate::adversaries::consensus_of;
use crate::world::NodeId;

/// A proposal is its leader's prepare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Prepare,
    Commit,
}

/// A phase, a view and a sequence number.
type Ballot = (Phase, u64, u64);

#[derive(Default)]
struct Voter {
    cast: BTreeMap<Ballot, Bytes>,
    synced: BTreeSet<Ballot>,
    synced_view: u64,
    epoch: Option<u64>,
    lost_epoch: Option<u64>,
    /// In this epoch it has left every view before this one.
    left_for: u64,
}

#[derive(Default)]
pub struct Votes {
    /// By era.
    voters: BTreeMap<(NodeId, u64), Voter>,
}

impl Votes {
    pub fn lost_log(&mut self, id: NodeId) {
        self.voters.range_mut((id, 0)..(id + 1, 0)).for_each(|(_, voter)| voter.lost_epoch = voter.epoch);
    }

    pub fn synced(&mut self, id: NodeId, name: &str, record: &Record) {
        let voter = self.voters.entry((id, record.era)).or_default();
        match &record.kind {
            Some(record::Kind::Promise(promise)) if voter.lost_epoch >= Some(promise.epoch) => {
                violation!(OneVote, "{name} votes in epoch {} again, whose log it has lost", promise.epoch);
            }
            Some(record::Kind::Promise(promise)) => {
                // The ballots of an earlier epoch no longer count, so they bind it to nothing.
                if voter.epoch < Some(promise.epoch) {
                    voter.left_for = 0;
                }
                (voter.synced_view, voter.epoch) = (promise.view, Some(promise.epoch))
            }
            Some(record::Kind::Accepted(proposal) | record::Kind::AcceptedDecisively(proposal)) => {
                voter.synced.insert((Phase::Prepare, proposal.view, proposal.seq));
            }
            Some(record::Kind::Prepared(certificate)) => {
                let vote = Vote::decode(certificate.body.clone()).expect("a certificate in the log is over a vote");
                voter.synced.insert((Phase::Commit, vote.view, vote.seq));
            }
            _ => {}
        }
    }

    pub fn sent(&mut self, id: NodeId, name: &str, message: &Message, decisions: &mut Agreement, may_answer: bool) {
        let Some(kind) = consensus_of(message) else { return };
        let voter = self.voters.entry((id, message.era)).or_default();
        match kind {
            consensus::Kind::Proposal(Proposal { view, seq, batch, digest, .. }) => {
                let digest = if digest.is_empty() { &Digest::of(batch).to_bytes() } else { digest };
                voter.cast(name, (Phase::Prepare, *view, *seq), digest);
            }
            consensus::Kind::Prepare(Prepare { vote: Some(vote), .. }) => {
                voter.cast(name, (Phase::Prepare, vote.view, vote.seq), &vote.digest);
            }
            // Without a certificate in the log, a commit may only repeat a decision.
            consensus::Kind::Commit(vote)
                if may_answer && !voter.synced.contains(&(Phase::Commit, vote.view, vote.seq)) =>
            {
                decisions.decided(name, vote.seq, &vote.digest);
            }
            consensus::Kind::Commit(vote) => voter.cast(name, (Phase::Commit, vote.view, vote.seq), &vote.digest),
            consensus::Kind::ViewChange(signed) => {
                let view = ViewChange::decode(signed.body.clone()).expect("a correct replica sent it").view;
                if view > voter.synced_view {
                    violation!(Durability, "{name} sends its view change for view {view} before it is synced");
                }
                voter.left_for = voter.left_for.max(view);
            }
            _ => {}
        }
    }
}

impl Voter {
    fn cast(&mut self, name: &str, ballot @ (phase, view, seq): Ballot, digest: &Bytes) {
        match self.cast.insert(ballot, digest.clone()) {
            Some(earlier) if earlier == digest => {}
            Some(_) => violation!(OneVote, "{name} sends a second {phase:?} for view {view}, slot {seq}"),
            None if view < self.left_for => violation!(OneVote, "{name} votes in view {view}, which it has left"),
            None if self.synced.contains(&ballot) => {}
            None => {
                violation!(Durability, "{name} sends its {phase:?} for view {view}, slot {seq} before it is synced")
            }
        }
    }
}
