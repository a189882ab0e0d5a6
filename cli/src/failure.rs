//! How a command fails, and the exit code that says so.

use std::fmt::Display;
use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};
use spider_client::{ConfigError, ErrorKind};

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub code: u8,
    /// Empty when there is nothing to add to the code.
    pub message: String,
}

impl Failure {
    pub const REFUSED: u8 = 3;
    pub const UNREACHABLE: u8 = 4;

    pub fn no_such_key(message: impl Display) -> Self {
        Self { code: 1, message: message.to_string() }
    }

    /// Bad arguments, or a file that cannot be used.
    pub fn usage(message: impl Display) -> Self {
        Self { code: 2, message: message.to_string() }
    }

    /// Certain not to have been applied.
    pub fn refused(message: impl Display) -> Self {
        Self { code: Self::REFUSED, message: message.to_string() }
    }

    /// Out of reach, or the outcome is unknown.
    pub fn unreachable(message: impl Display) -> Self {
        Self { code: Self::UNREACHABLE, message: message.to_string() }
    }

    pub fn silent(code: u8) -> Self {
        Self { code, message: String::new() }
    }

    /// Whoever read standard output has had enough, as `head` does.
    pub fn reader_left() -> Self {
        Self::silent(0)
    }

    pub fn of_kind(kind: ErrorKind, message: impl Display) -> Self {
        match kind {
            ErrorKind::Config => Self::usage(message),
            ErrorKind::Refused => Self::refused(message),
            ErrorKind::Unreachable | ErrorKind::OutcomeUnknown => Self::unreachable(message),
        }
    }
}

impl From<spider_client::Error> for Failure {
    fn from(error: spider_client::Error) -> Self {
        Self::of_kind(error.kind(), error)
    }
}

impl From<spider_client::kv::Error> for Failure {
    fn from(error: spider_client::kv::Error) -> Self {
        Self::of_kind(error.kind(), error)
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::usage(error)
    }
}

pub trait Context<T> {
    /// Names what could not be done, and to which file.
    fn on(self, action: &str, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn on(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|error| Failure::usage(format!("cannot {action} {}: {error}", path.display())))
    }
}
