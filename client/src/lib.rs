//! The async Spider client and the etcd gateway.
//!
//! A [`Client`] believes a result only when f+1 replicas of one group gave it. It retransmits, moves to another group
//! when its own fails, and puts concurrent calls under one signature.

mod admin;
pub mod backup;
mod driver;
mod engine;
mod error;
pub mod gateway;
mod handle;
pub mod kv;
mod status;
#[cfg(test)]
mod tests;
mod trouble;

pub use bytes::Bytes;
pub use error::{Error, ErrorKind, LinkFailure};
pub use handle::{CertifiedDirectory, Client};
pub use spider_core::client::{Done, Freshness};
pub use spider_core::crypto::PublicKey;
pub use spider_core::genesis::Genesis;
pub use spider_net::PrivateKey;
pub use spider_net::config::{AgreementAddress, ClientConfig, ConfigError};
/// The messages that the admin calls and `status` take and give.
pub use spider_proto as proto;
pub use status::{GroupReport, ReplicaReport, Status};
pub use trouble::Trouble;
