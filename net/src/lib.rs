//! Keys, config files and gRPC links over mutual TLS.

pub mod config;
mod key;
mod probes;
pub mod wan;

pub use key::{KeyError, PrivateKey, random};
pub use probes::ProbeServer;
