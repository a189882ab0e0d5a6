//! Levels: the versions of all that replicas must do alike. A release runs every level up to its own.
//!
//! `Rule` is the whole list of what a level changes. Nothing else compares levels.

use std::fmt;

use bytes::Bytes;
use spider_proto::{self as proto, ReplicaStatus};

use crate::crypto::{Domain, Signer, encode};

/// A version of the verdicts, digests and votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(u32);

/// A behaviour that came with a level after the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// Batches carry stamps of elapsed time, and no wall clock gates a vote.
    Stamps,
    /// Commands that the first release does not know are carried out.
    LaterCommands,
    /// What is stored of a refusal is its code.
    WordlessRefusals,
    /// A full history has room for the commands that can relieve it, and for revocations.
    Reserve,
    /// Proofs are stored and compared, and a joining group must prove a state that an active one has proved.
    MatchingProofs,
    /// A revoked key is never accepted again.
    LastingRevocation,
    /// The replies that are kept for retransmissions have a budget in bytes.
    ReplyBudget,
    /// An execution replica stores the batches since its checkpoint when it stops, or home falls silent.
    StoredTail,
    /// The key-value store gives up history before it refuses a write.
    CompactBeforeRefusing,
    /// The key-value store limits the bytes that puts copy by keeping a value.
    CopyBudget,
    /// The agreement group and its parameters can change, and it may have any size from 3f+1 on.
    Eras,
    /// The accepts of all members decide a slot, and ballots carry accepts.
    OneRound,
    /// Clients may ask for strong reads that are not ordered.
    UnorderedReads,
    /// Most senders of a channel only vouch for a large message, and proposals leave out what the followers hold.
    CarryOnce,
    /// Only the agreement group checks a request's signature.
    CheckOnce,
    /// After a restore, only a group that has proved the restored state counts as a copy of the data.
    RestoredCopy,
}

impl Level {
    pub const FIRST: Self = Self(1);
    pub const NEWEST: Self = Self(2);

    /// Messages leave level 1 unset, so 0 stands for it too.
    pub fn new(number: u32) -> Self {
        Self(number.max(1))
    }

    pub fn number(self) -> u32 {
        self.0
    }

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub fn has(self, rule: Rule) -> bool {
        self >= Self::with(rule)
    }

    /// The first level that has the rule.
    pub(crate) fn with(rule: Rule) -> Self {
        use Rule::*;
        Self(match rule {
            Stamps
            | LaterCommands
            | WordlessRefusals
            | Reserve
            | MatchingProofs
            | LastingRevocation
            | ReplyBudget
            | StoredTail
            | CompactBeforeRefusing
            | CopyBudget
            | Eras
            | OneRound
            | UnorderedReads
            | CarryOnce
            | CheckOnce
            | RestoredCopy => 2,
        })
    }

    /// For whatever is stored or digested, where level 1 must leave no trace.
    pub(crate) fn to_field(self) -> u32 {
        if self == Self::FIRST { 0 } else { self.0 }
    }

    /// What a replica signs to say that it runs this level.
    pub(crate) fn support(self) -> Bytes {
        encode(&proto::Support { level: self.0 })
    }
}

/// A replica's signatures on the levels after the first that it runs.
pub(crate) struct Support(Vec<Bytes>);

impl Support {
    pub fn new(signer: &Signer) -> Self {
        Self((2..=Level::NEWEST.0).map(|level| signer.sign(Domain::Support, &Level(level).support())).collect())
    }

    pub fn report(&self, level: Level, status: &mut ReplicaStatus) {
        (status.level, status.supported_level) = (level.0, Level::NEWEST.0);
        status.support = self.0.get(level.0 as usize - 1).cloned().unwrap_or_default();
    }
}

impl fmt::Display for Level {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
