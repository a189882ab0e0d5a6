//! `replica.toml` and `client.toml`, and the reader of every TOML file that users edit.

mod client;
mod document;
mod file;
mod replica;
#[cfg(test)]
mod tests;
mod values;

pub use client::ClientConfig;
pub use document::Document;
pub use file::{ConfigError, read_text, write_private};
pub use replica::{LogFormat, ReplicaConfig};
pub use values::{AgreementAddress, Source, TextForm, check_address};

/// The `version` that this release writes and reads.
const VERSION: u32 = 1;
