//! What a replica knows of one sequence number.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Certificate, Vote};

use crate::crypto::Digest;
use crate::outbox::Offence;
use crate::quorum::Quorums;
use crate::types::{ReplicaIndex, Seq, View};

/// An encoded batch. The empty one fills a gap in a new view.
#[derive(Clone, Debug)]
pub(super) struct Payload {
    pub digest: Digest,
    pub batch: Bytes,
}

impl Payload {
    pub fn new(batch: Bytes) -> Self {
        Self { digest: Digest::of(&batch), batch }
    }
}

/// A value for a slot in one view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Choice {
    pub view: View,
    pub digest: Digest,
}

impl Choice {
    pub fn parse(vote: &Vote) -> Result<(Seq, Self), Offence> {
        let digest = Digest::parse(&vote.digest).ok_or(Offence::Malformed)?;
        Ok((Seq(vote.seq), Self { view: View(vote.view), digest }))
    }

    pub fn vote(self, seq: Seq) -> Vote {
        Vote { view: self.view.0, seq: seq.0, digest: self.digest.to_bytes() }
    }
}

#[derive(Clone, Debug)]
pub(super) struct PrepareVote {
    pub choice: Choice,
    pub signature: Bytes,
    /// TLS tells who sent it. The signature matters only in a certificate, so it is checked when one needs it.
    pub checked: bool,
}

/// This replica's answer to a proposal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stance {
    Open,
    Refused,
    Prepared,
    Committed,
}

/// The current view's proposal.
#[derive(Debug)]
pub(super) struct Proposed {
    pub payload: Payload,
    pub arrived_ms: u64,
    pub stance: Stance,
}

#[derive(Clone, Debug)]
pub(super) struct Prepared {
    pub payload: Payload,
    pub certificate: Certificate,
}

/// Each replica has one vote of each kind: the first that it sent in its highest view.
#[derive(Debug, Default)]
pub(super) struct Slot {
    pub proposed: Option<Proposed>,
    pub prepares: BTreeMap<ReplicaIndex, PrepareVote>,
    pub commits: BTreeMap<ReplicaIndex, Choice>,
    /// When the current view's proposal first had a quorum's accepts.
    pub quorum_at: Option<Duration>,
    /// What other replicas say they delivered, and the batch once f+1 say the same.
    pub claims: BTreeMap<ReplicaIndex, Digest>,
    pub learned: Option<Payload>,
}

impl Slot {
    pub fn add_prepare(&mut self, from: ReplicaIndex, vote: PrepareVote) {
        if self.prepares.get(&from).is_none_or(|earlier| earlier.choice.view < vote.choice.view) {
            self.prepares.insert(from, vote);
        }
    }

    pub fn add_commit(&mut self, from: ReplicaIndex, choice: Choice) {
        if self.commits.get(&from).is_none_or(|earlier| earlier.view < choice.view) {
            self.commits.insert(from, choice);
        }
    }

    pub fn preparers(&self, choice: Choice) -> impl Iterator<Item = ReplicaIndex> {
        self.prepares.iter().filter(move |(_, vote)| vote.choice == choice).map(|(replica, _)| *replica)
    }

    pub fn has_committed(&self, replica: ReplicaIndex, view: View) -> bool {
        self.commits.get(&replica).is_some_and(|commit| commit.view == view)
    }

    /// The value that a quorum has committed in one view, whichever that is.
    pub fn committed(&self, quorums: &Quorums) -> Option<Digest> {
        let voters = |choice| self.commits.iter().filter(move |(_, vote)| *vote == choice).map(|(replica, _)| *replica);
        self.commits.values().find(|choice| quorums.is_quorum(voters(*choice))).map(|choice| choice.digest)
    }

    /// Whether the log has this batch, because this replica voted for it.
    pub fn has_logged(&self, digest: Digest) -> bool {
        let has_voted = |proposed: &&Proposed| matches!(proposed.stance, Stance::Prepared | Stance::Committed);
        self.proposed.as_ref().filter(has_voted).is_some_and(|proposed| proposed.payload.digest == digest)
    }
}
