//! The budget of puts that keep their key's value.
//!
//! Such a put takes a few bytes to order, so it brings the next checkpoint no nearer, and yet it copies the whole value,
//! which replicas hold in memory until then.

use spider_core::storage::{self, load};

use super::Result;
use super::history::find;
use super::layout::{COPIED, encode};
use super::reader::Reader;
use super::writer::{Writer, value_bytes};
use crate::messages::stored::Copied;
use crate::messages::{Cause, Put};

const BURST_BYTES: u64 = 32 << 20;
const BYTES_PER_MS: u64 = 512;
/// A value this small costs about what the rest of a put does.
const FREE_BYTES: usize = 128;

impl Reader<'_> {
    pub fn copied_by(self, put: &Put) -> storage::Result<u64> {
        let kept = if put.keep_value { find(self.state, &put.key, self.now)? } else { None };
        Ok(kept.map(|entry| value_bytes(&put.key, &entry)).filter(|bytes| *bytes > FREE_BYTES).unwrap_or(0) as u64)
    }
}

impl Writer<'_> {
    /// The last check of an operation, since it writes if it passes.
    pub fn charge_copies(&mut self, bytes: u64, now_ms: u64) -> Result<()> {
        if bytes == 0 {
            return Ok(());
        }
        let earlier: Copied = load(self.state, COPIED)?.unwrap_or_default();
        // A later time is that of the cluster which a backup came from.
        let drained = now_ms.checked_sub(earlier.at_ms).map_or(u64::MAX, |ms| ms.saturating_mul(BYTES_PER_MS));
        let bytes = earlier.bytes.saturating_sub(drained).saturating_add(bytes);
        if bytes > BURST_BYTES {
            return Err(Cause::TooLarge.into());
        }
        self.state.put(COPIED, encode(&Copied { bytes, at_ms: now_ms }));
        Ok(())
    }
}
