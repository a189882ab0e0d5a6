//! Why the store refuses an operation.

use std::fmt;

use super::{Cause, Rejection};
use crate::limits::{MAX_KEY_BYTES, MAX_TTL_SECONDS, MAX_TXN_DEPTH, MAX_TXN_STEPS};

impl From<Cause> for Rejection {
    fn from(cause: Cause) -> Self {
        Self { cause: cause.into(), compacted: 0 }
    }
}

impl Rejection {
    pub fn compacted_at(compacted: i64) -> Self {
        Self { cause: Cause::Compacted.into(), compacted }
    }
}

impl std::error::Error for Rejection {}

impl fmt::Display for Rejection {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self.cause() {
            Cause::Unsupported => "the replicas do not understand this operation; upgrade them to the client's release",
            Cause::EmptyKey => "the key is empty; give a key of at least one byte",
            Cause::KeyTooLong => return write!(out, "a key has more than {MAX_KEY_BYTES} bytes; use a shorter one"),
            Cause::TooLarge => {
                "the request is too large: the limit is 1.5 MiB; split it, or if it keeps a large value, send the value or wait"
            }
            Cause::TooManySteps => {
                return write!(
                    out,
                    "the transaction has over {MAX_TXN_STEPS} steps or {MAX_TXN_DEPTH} levels; split it"
                );
            }
            Cause::DuplicateKey => "the transaction writes one key twice in a branch; keep only the last write",
            Cause::InvalidSort => "the sort order or target is unknown",
            Cause::ValueProvided => "the put both keeps the value and gives one; do one or the other",
            Cause::LeaseProvided => "the put both keeps the lease and gives one; do one or the other",
            Cause::KeyNotFound => "the key does not exist, so it has no value or lease to keep",
            Cause::Compacted if self.compacted > 0 => {
                return write!(out, "the revision has been compacted; the oldest one left is {}", self.compacted);
            }
            Cause::Compacted => "the revision has been compacted; read a newer one",
            Cause::FutureRevision => "the revision does not exist yet",
            Cause::LeaseNotFound => "the lease does not exist: it has expired, was revoked or was never granted",
            Cause::LeaseExists => "a lease with this id exists; choose another, or let the store choose",
            Cause::TtlTooLarge => return write!(out, "the lease's TTL is over {MAX_TTL_SECONDS} seconds"),
            Cause::NoSpace => "the store has reached its quota; delete keys, and run `spider compact`",
            Cause::PermissionDenied => {
                "permission denied: this client's prefixes do not allow it; an admin can add one"
            }
            Cause::EmptyRange => "the range ends before it starts, so there is nothing to watch",
        };
        out.write_str(text)
    }
}
