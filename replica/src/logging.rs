//! Logs on standard error.

use std::io::{IsTerminal, stderr};

use spider_net::config::LogFormat;
use tracing_subscriber::EnvFilter;

/// The storage engine reports each of its routine steps at `info`.
const DEFAULT_FILTER: &str = "info,fjall=warn,lsm_tree=warn";

/// `RUST_LOG` replaces the filter. A subscriber that the process has already stays.
pub fn install(format: LogFormat) {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| DEFAULT_FILTER.into());
    // Reporting a failed write would panic when standard error is a file on a full disk.
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(stderr).log_internal_errors(false);
    let _ = match format {
        LogFormat::Text => logs.with_ansi(stderr().is_terminal()).with_target(false).try_init(),
        LogFormat::Json => logs.json().flatten_event(true).try_init(),
    };
}
