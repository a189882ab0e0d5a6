//! What the client keeps of a replica's word until f+1 match: a few bytes, however many the replica sent.

use spider_proto::{Answer, Outcome, Refusal, outcome};

use crate::crypto::Digest;
use crate::refusal::wording;
use crate::request::digest_of;

#[derive(Clone, Copy, Debug)]
pub(super) enum Vote {
    Results {
        revision: u64,
        digest: Digest,
    },
    /// Releases word one refusal differently, so the text is no part of what has to match.
    Refusal {
        code: i32,
        text: Digest,
    },
    /// Of a kind that this release does not know.
    Other,
}

impl Vote {
    pub fn of(outcome: &Outcome) -> Self {
        match &outcome.kind {
            Some(outcome::Kind::Results(results)) => {
                Self::Results { revision: results.revision, digest: digest_of(results) }
            }
            Some(outcome::Kind::Refusal(refusal)) => Self::of_refusal(refusal),
            None => Self::Other,
        }
    }

    /// `None` if it is malformed.
    pub fn of_answer(Answer { outcome, digest, .. }: &Answer) -> Option<Self> {
        match outcome.as_ref()? {
            whole if digest.is_empty() => Some(Self::of(whole)),
            Outcome { kind: Some(outcome::Kind::Results(results)) } => {
                Some(Self::Results { revision: results.revision, digest: Digest::parse(digest)? })
            }
            _ => None,
        }
    }

    pub fn of_refusal(refusal: &Refusal) -> Self {
        Self::Refusal { code: refusal.code, text: Digest::of(refusal.message.as_bytes()) }
    }

    pub fn matches(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Results { digest, .. }, Self::Results { digest: theirs, .. }) => {
                digest == theirs && self.revision() == other.revision()
            }
            (Self::Refusal { code, .. }, Self::Refusal { code: other, .. }) => code == other,
            (Self::Other, Self::Other) => true,
            _ => false,
        }
    }

    pub fn revision(&self) -> Option<u64> {
        if let Self::Results { revision, .. } = self { Some(*revision) } else { None }
    }
}

/// A refusal whose code more than `faults` of the votes share. Its text stays only if as many gave that too.
pub(super) fn worded(refusal: &Refusal, votes: impl Iterator<Item = Vote>, faults: usize) -> Refusal {
    let own = (refusal.code, Digest::of(refusal.message.as_bytes()));
    let same = votes.filter(|vote| matches!(*vote, Vote::Refusal { code, text } if (code, text) == own));
    match !refusal.message.is_empty() && same.count() > faults {
        true => refusal.clone(),
        false => Refusal { code: refusal.code, message: wording(refusal.code()).into() },
    }
}

/// As [`worded`], for any outcome.
pub(super) fn agreed(outcome: Outcome, votes: impl Iterator<Item = Vote>, faults: usize) -> Outcome {
    match &outcome.kind {
        Some(outcome::Kind::Refusal(refusal)) => worded(refusal, votes, faults).into(),
        _ => outcome,
    }
}
