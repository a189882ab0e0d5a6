//! What one operation may hold.

use spider_core::limits::{KIB, MIB};

/// An encoded operation: 1.5 MiB as in etcd, and a little for its framing.
pub const MAX_OPERATION_BYTES: usize = 3 * MIB / 2 + 16;
/// The replicated map's own limit, less room for the store's prefixes.
pub const MAX_KEY_BYTES: usize = spider_core::storage::MAX_KEY_BYTES - KIB;
/// The compares of a transaction, or the steps of one branch. A nested transaction gets what its parent leaves.
pub const MAX_TXN_STEPS: usize = 128;
pub const MAX_TXN_DEPTH: usize = 32;
/// All compares and steps of a transaction, at every depth.
pub const MAX_TXN_PARTS: usize = 16 * 1024;
/// A shorter TTL is raised to this.
pub const MIN_TTL_SECONDS: i64 = 2;
pub const MAX_TTL_SECONDS: i64 = 9_000_000_000;
