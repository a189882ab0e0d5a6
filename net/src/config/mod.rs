//! `replica.toml` and `client.toml`, and the reader of every TOML file that users edit.

mod address;
mod client;
mod document;
mod file;
mod replica;
#[cfg(test)]
mod tests;
mod values;

pub use address::{check_address, check_dialable};
pub use client::ClientConfig;
pub use document::Document;
pub use file::{ConfigError, read_text, write_private};
pub use replica::{LogFormat, ReplicaConfig};
pub use values::{AgreementAddress, Source, TextForm};

/// The `version` that this release writes and reads.
const VERSION: u32 = 1;
