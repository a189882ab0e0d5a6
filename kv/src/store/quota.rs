//! The quota, and how history gives way to writes.

use spider_core::storage;

use super::Result;
use super::compaction::Turn;
use super::writer::{OVERHEAD_BYTES, Writer};
use crate::messages::Cause;
use crate::messages::stored::Summary;

/// At the quota, a write sweeps this many times the bytes that it adds. So its work is in proportion to its size, and
/// the whole history is swept before the store has grown by more than a fraction.
const SWEPT_PER_WRITTEN: u64 = 16;

#[derive(Clone, Copy)]
pub struct Quota {
    pub bytes: u64,
    /// `Rule::CompactBeforeRefusing`.
    pub history_yields: bool,
}

impl Quota {
    /// What counts toward the quota. Clients of every release take the store for full once this reaches it.
    pub fn counted(self, summary: &Summary) -> u64 {
        let most = if self.history_yields && summary.live_bytes < self.bytes { self.bytes - 1 } else { u64::MAX };
        summary.used_bytes.min(most)
    }

    pub fn require_space(self, summary: &Summary) -> Result<()> {
        if self.counted(summary) < self.bytes { Ok(()) } else { Err(Cause::NoSpace.into()) }
    }

    /// Whether the history takes so much that its older half is due to be compacted.
    pub fn is_crowded(self, summary: &Summary) -> bool {
        let room = if self.history_yields { self.bytes.saturating_sub(summary.live_bytes) } else { self.bytes };
        summary.used_bytes - summary.live_bytes > room / 2
    }
}

impl Writer<'_> {
    /// Follows a write that added `written` bytes. While the store is at its quota, it drops the older half of the
    /// history with no grace. The revision that is being written, and what that replaced, stay readable.
    pub fn make_room(&mut self, quota: Quota, written: u64, now_ms: u64) -> storage::Result<()> {
        let mut work = written * SWEPT_PER_WRITTEN;
        while work > 0 && self.summary.used_bytes >= quota.bytes && self.summary.used_bytes > self.summary.live_bytes {
            let summary = &mut self.summary;
            if summary.sweep.is_none() {
                if summary.compacted == summary.floor {
                    summary.compacted = summary.revision - (summary.revision - summary.floor.max(1)) / 2;
                }
                if summary.compacted == summary.floor {
                    break;
                }
                summary.next_floor = None;
                self.raise_floor(self.summary.compacted, now_ms);
            }
            let swept = self.sweep_turn(Turn { changes: work.div_ceil(OVERHEAD_BYTES), bytes: work })?;
            work = work.saturating_sub(swept.bytes.max(swept.changes.max(1) * OVERHEAD_BYTES));
        }
        Ok(())
    }
}
