//! What a client is asked to do, and how it ends.

use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Command, Refusal};

#[derive(Clone, Debug, PartialEq)]
pub enum Call {
    /// An operation that may write.
    Write(Bytes),
    StrongRead(Bytes),
    WeakRead(Bytes, Freshness),
    /// Its result is an encoded `Registry` for `Describe`, and a `CommandDone` otherwise.
    Command(Command),
}

/// Which revision a weak read sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// None older than this client has seen.
    Monotonic,
    /// As `Monotonic`, and waits for this revision. A watch is a loop of these. It travels alone, with the whole
    /// result budget.
    AtLeast(u64),
    /// This one, which the caller has seen before. Pages of a large result use it. It travels alone too, and is
    /// refused with `RevisionGone` if the application cannot answer for it.
    Exactly(u64),
}

/// Names a submitted call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// A result that f+1 replicas of one group gave.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Done {
    pub result: Bytes,
    /// The application's revision after the request that carried the operation.
    pub revision: u64,
    /// For a weak read, the wall-clock time up to which the answer is known to be current. Unset if the
    /// replicas agreed only on a revision that some of them have passed.
    pub as_of_ms: Option<u64>,
}

#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
pub enum CallError {
    #[error("the request has {size} bytes, and the limit is {limit}; split it")]
    TooLarge { size: usize, limit: usize },
    #[error("too many requests are waiting; send fewer at once, or try again later")]
    Overloaded,
    #[error("{}", .0.message)]
    Refused(Refusal),
    /// A read that got no answer, or a write that never left the client.
    #[error("no group answered within {0:?}; nothing was applied")]
    Unreachable(Duration),
    #[error("the outcome is unknown: {0}")]
    OutcomeUnknown(&'static str),
}

impl CallError {
    /// Whether the operation is certain never to take effect.
    pub fn is_not_applied(&self) -> bool {
        !matches!(self, Self::OutcomeUnknown(_))
    }
}
