//! A replica's log and checkpointed state. `docs/storage.md` has the formats and the reasons for them.
//!
//! A replica opens both through [`DataDir`]. The simulator does the same on a [`MemoryDisk`], and a test that needs
//! only a state takes [`ChunkStore::in_memory`].

// The tests include the fuzz targets, which know this crate by name.
#[cfg(test)]
extern crate self as spider_store;

mod data_dir;
mod disk;
mod findings;
mod format;
mod index;
mod label;
mod log;
mod remains;
mod state;
#[cfg(test)]
mod tests;
mod wreck;

pub use data_dir::{Contents, DataDir, OpenError};
pub use disk::{MemoryDisk, is_disk_failure};
pub use format::FormatError;
pub use label::Identity;
pub use log::SegmentLog;
pub use remains::Remains;
pub use state::ChunkStore;
pub use state::chunk::{Entry, MAX_CHUNK_BYTES, chunk_entries};
pub use state::manifest::{ChunkRef, Manifest};

use spider_core::limits::{KIB, MIB};

/// The sizes that a test may shrink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// The space that the log allocates at a time.
    pub segment_bytes: usize,
    /// A chunk is full at this size, which the default also bounds. Digests depend on it, so replicas must agree.
    pub chunk_bytes: usize,
}

impl Options {
    /// Small enough that a few writes fill segments and chunks.
    pub const TINY: Self = Self { segment_bytes: 16 * KIB, chunk_bytes: KIB };
}

impl Default for Options {
    fn default() -> Self {
        Self { segment_bytes: 8 * MIB, chunk_bytes: state::chunk::FULL_CHUNK_BYTES }
    }
}
