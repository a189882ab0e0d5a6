//! How a call of the store can fail.

use spider_kv::messages::{Cause, Rejection};

use crate::ErrorKind;

#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The store refused it, or would have. Nothing was applied.
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error(transparent)]
    Client(#[from] crate::Error),
    /// Don't send it again: it has run.
    #[error("the write was applied at revision {revision}, but not all of its result could be read: {cause}")]
    Incomplete { revision: i64, cause: Box<Error> },
    #[error("the replicas' answer is not one of the key-value store; check that the cluster runs it")]
    Unintelligible,
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        Self::Rejected(cause.into())
    }
}

impl Error {
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Rejected(_) => ErrorKind::Refused,
            Self::Client(error) => error.kind(),
            Self::Incomplete { .. } | Self::Unintelligible => ErrorKind::OutcomeUnknown,
        }
    }

    /// Whether the operation is certain never to take effect.
    pub fn is_not_applied(&self) -> bool {
        self.kind() != ErrorKind::OutcomeUnknown
    }

    /// Why the store refused it, if it did.
    pub fn cause(&self) -> Option<Cause> {
        match self {
            Self::Rejected(rejection) => Some(rejection.cause()),
            _ => None,
        }
    }

    /// Whether the same read may well succeed in a moment.
    pub(crate) fn is_passing(&self) -> bool {
        matches!(self, Self::Client(crate::Error::Overloaded | crate::Error::Unreachable { .. }))
    }
}
