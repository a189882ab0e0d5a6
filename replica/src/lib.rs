//! Runs one Spider replica.

use bytes::Bytes;
pub use spider_core::application::Application;
pub use spider_net::config::{ConfigError, LogFormat, ReplicaConfig};

/// Why a replica did not start, or stopped unasked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The config, or something that it names, cannot be used: an address or a data directory in use, for one.
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("{0}")]
    Failed(String),
}

/// Runs a replica on this thread until SIGTERM or SIGINT. Call it outside any tokio runtime.
///
/// `application` makes the application from its settings in the genesis. Logs go to standard error, unless the process
/// has a `tracing` subscriber already.
pub fn run<A: Application>(
    _config: ReplicaConfig,
    _application: impl Fn(&Bytes) -> Result<A, Box<dyn std::error::Error>>,
) -> Result<(), Error> {
    unimplemented!()
}
