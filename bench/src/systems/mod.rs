//! The clusters under test, as real processes on loopback.

mod child;
mod etcd;
mod profiler;
mod spider;
mod usage;

pub use etcd::Etcd;
pub use profiler::{Profiler, parts};
pub use spider::Spider;
pub use usage::{Process, Usage, machine};

/// Room for all that the runs of large puts write.
pub const QUOTA_BYTES: u64 = 64 << 30;
