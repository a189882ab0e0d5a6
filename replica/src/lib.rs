//! Runs one Spider replica: the protocol's core, with its network, disk, probes and metrics.
//!
//! The core and the network share one thread, and the log is synced on it. Messages that arrive during a sync wait in
//! their sockets, and are all covered by the next one.

mod claim;
mod driver;
mod first_start;
mod halted;
mod logging;
#[cfg(feature = "lying")]
mod lying;
mod metrics;
mod monitor;
mod process;
mod retirement;
mod supervisor;

use bytes::Bytes;
pub use spider_core::application::Application;
pub use spider_net::config::{ConfigError, LogFormat, ReplicaConfig};

pub use crate::logging::install as install_logging;
use crate::supervisor::Supervisor;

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

/// Runs a replica on this thread until SIGTERM or SIGINT, or until an era has ended that was its last. Call
/// it outside any tokio runtime.
///
/// `application` makes the application from its settings in the genesis. Logs go to standard error, unless the process
/// has a `tracing` subscriber already.
pub fn run<A: Application>(
    config: ReplicaConfig,
    application: impl Fn(&Bytes) -> Result<A, Box<dyn std::error::Error>>,
) -> Result<(), Error> {
    logging::install(config.log_format);
    process::raise_file_limit();
    let application = |settings: &Bytes| match application(settings) {
        Ok(application) => Ok(Box::new(application) as Box<dyn Application>),
        Err(error) => Err(ConfigError::new(format_args!("the genesis does not suit this application: {error}"))),
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed("start"))?;
    let mut supervisor = runtime.block_on(async { Supervisor::new(config, &application) })?;
    let result = runtime.block_on(supervisor.run());
    // This closes every socket while the locks are still held, and waits for no name lookup that hangs.
    runtime.shutdown_background();
    result
}

fn failed<E: std::fmt::Display>(action: &str) -> impl FnOnce(E) -> Error {
    move |error| Error::Failed(format!("cannot {action}: {error}"))
}
