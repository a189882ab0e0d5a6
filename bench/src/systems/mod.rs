//! The clusters under test, as real processes on loopback.

mod child;
mod etcd;
mod spider;
mod usage;

pub use etcd::Etcd;
pub use spider::Spider;
pub use usage::{Process, Usage, machine};
