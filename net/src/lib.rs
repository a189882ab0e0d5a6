//! Keys, config files and gRPC links over mutual TLS.

pub mod config;
mod key;
mod link;
mod probes;
#[cfg(test)]
mod testing;
mod time;
pub mod wan;

pub use key::{KeyError, PrivateKey, random};
pub use link::{DialFailure, Event, Identity, Network, Traffic};
pub use probes::ProbeServer;
pub use time::Clock;
