//! How a call can fail.

use std::fmt;
use std::time::Duration;

use spider_core::client::CallError;
use spider_net::config::ConfigError;
use spider_proto::Refusal;

#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The addresses lead to replicas of another cluster, or of a release that this client cannot talk to.
    #[error("the config does not fit the replicas at its addresses; get a current client.toml{}", Listed(.failures))]
    WrongCluster { failures: Vec<LinkFailure> },
    #[error("the request has {size} bytes, and the limit is {limit}; split it")]
    TooLarge { size: usize, limit: usize },
    #[error("too many requests are waiting; send fewer at once, or try again later")]
    Overloaded,
    #[error("{}", .0.message)]
    Refused(Refusal),
    /// A read that got no answer, or a write that never left the client.
    #[error("no group answered within {timeout:?}; nothing was applied{}", Listed(.failures))]
    Unreachable { timeout: Duration, failures: Vec<LinkFailure> },
    /// The write may have been applied, or may yet be. Sending it again could apply it twice.
    #[error("the outcome is unknown: {reason}{}", Listed(.failures))]
    OutcomeUnknown { reason: &'static str, failures: Vec<LinkFailure> },
}

/// What a caller can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// A bad config, or the config of another cluster. Nothing was applied.
    Config,
    /// Nothing was applied.
    Refused,
    /// Nothing was applied, and the call can be made again.
    Unreachable,
    OutcomeUnknown,
}

/// Why the client has no link to an address.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkFailure {
    /// The replica's name, or "seed".
    pub name: String,
    pub address: String,
    pub reason: String,
}

impl Error {
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Config(_) | Self::WrongCluster { .. } => ErrorKind::Config,
            Self::TooLarge { .. } | Self::Overloaded | Self::Refused(_) => ErrorKind::Refused,
            Self::Unreachable { .. } => ErrorKind::Unreachable,
            Self::OutcomeUnknown { .. } => ErrorKind::OutcomeUnknown,
        }
    }

    /// Whether the operation is certain never to take effect.
    pub fn is_not_applied(&self) -> bool {
        self.kind() != ErrorKind::OutcomeUnknown
    }

    pub(crate) fn of_call(error: CallError, failures: impl FnOnce() -> Vec<LinkFailure>) -> Self {
        match error {
            CallError::TooLarge { size, limit } => Self::TooLarge { size, limit },
            CallError::Overloaded => Self::Overloaded,
            CallError::Refused(refusal) => Self::Refused(refusal),
            CallError::Unreachable(timeout) => Self::Unreachable { timeout, failures: failures() },
            CallError::OutcomeUnknown(reason) => Self::OutcomeUnknown { reason, failures: failures() },
        }
    }
}

impl fmt::Display for LinkFailure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} at {}: {}", self.name, self.address, self.reason)
    }
}

struct Listed<'a>(&'a [LinkFailure]);

impl fmt::Display for Listed<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|failure| write!(formatter, "\n  {failure}"))
    }
}
