//! Compaction. It takes effect at once; the history below it stays for a grace period, and is then swept in turns.

use spider_core::storage::{self, load};

use super::Result;
use super::history::each_change;
use super::layout::{self, proceed_if};
use super::quota::Quota;
use super::writer::Writer;
use crate::messages::stored::{Entry, Plan, Sweep};
use crate::messages::{Cause, Position, Rejection, Settings};

/// A sweep visits this many changes a millisecond, and two for each new revision so that it outruns the writers.
const SWEEP_PER_MS: u64 = 4;
const SWEEP_TURN_CHANGES: u64 = 16 * 1024;
const SWEEP_TURN_BYTES: u64 = 32 << 20;

/// A stretch of a sweep.
#[derive(Clone, Copy)]
pub struct Turn {
    pub changes: u64,
    pub bytes: u64,
}

impl Writer<'_> {
    pub fn compact(&mut self, revision: i64) -> Result<()> {
        if revision <= self.summary.compacted {
            return Err(Rejection::compacted_at(self.summary.compacted).into());
        }
        if revision > self.summary.revision {
            return Err(Cause::FutureRevision.into());
        }
        self.summary.compacted = revision;
        Ok(())
    }

    pub fn compact_automatically(&mut self, settings: &Settings, quota: Quota, now_ms: u64) {
        let summary = &mut self.summary;
        let kept = summary.revision - summary.compacted.max(1);
        let mut target = 0;
        if let Some(plan) = summary.next_compaction.take_if(|plan| plan.due_ms <= now_ms) {
            target = plan.revision;
        }
        if kept as u64 > settings.history_revisions.saturating_add(settings.history_revisions / 8) {
            target = target.max(summary.revision - settings.history_revisions as i64);
        }
        let is_swept = summary.floor == summary.compacted && summary.sweep.is_none();
        if is_swept && quota.is_crowded(summary) {
            target = target.max(summary.revision - kept / 2);
        }
        if target > summary.compacted.max(1) {
            summary.compacted = target;
        }
        if summary.next_compaction.is_none() && summary.revision > summary.compacted.max(1) {
            let due_ms = now_ms.saturating_add(settings.history_ms);
            summary.next_compaction = Some(Plan { revision: summary.revision, due_ms });
        }
    }

    pub fn sweep(&mut self, settings: &Settings, now_ms: u64) -> storage::Result<()> {
        if self.summary.sweep.is_none()
            && let Some(plan) = self.summary.next_floor.take_if(|plan| plan.due_ms <= now_ms)
        {
            self.raise_floor(plan.revision, now_ms);
        }
        let summary = &mut self.summary;
        if summary.next_floor.is_none() && summary.compacted > summary.floor {
            let due_ms = now_ms.saturating_add(settings.grace_ms);
            summary.next_floor = Some(Plan { revision: summary.compacted, due_ms });
        }
        let Some(sweep) = &mut summary.sweep else { return Ok(()) };

        let pace = now_ms.saturating_sub(sweep.last_ms).saturating_mul(SWEEP_PER_MS);
        let changes = pace.saturating_add(2 * (summary.revision - sweep.last_revision) as u64);
        (sweep.last_ms, sweep.last_revision) = (now_ms, summary.revision);
        self.sweep_turn(Turn { changes, bytes: SWEEP_TURN_BYTES }).map(drop)
    }

    /// Starts a sweep. The one before must have ended.
    pub fn raise_floor(&mut self, floor: i64, now_ms: u64) {
        let old_floor = std::mem::replace(&mut self.summary.floor, floor);
        let next = Some(Position::start_of(old_floor.max(0)));
        self.summary.sweep = Some(Sweep { old_floor, next, last_ms: now_ms, last_revision: self.summary.revision });
    }

    /// Goes on with the sweep until it has reached either figure, and says how far it went.
    pub fn sweep_turn(&mut self, limit: Turn) -> storage::Result<Turn> {
        let Some(sweep) = self.summary.sweep else { return Ok(Turn { changes: 0, bytes: 0 }) };
        let (mut visited, mut bytes, mut next) = (Vec::new(), 0, None);
        each_change(self.state, sweep.next.unwrap_or_default(), self.summary.floor, |change, entry| {
            if visited.len() as u64 >= limit.changes.min(SWEEP_TURN_CHANGES)
                || bytes >= limit.bytes.min(SWEEP_TURN_BYTES)
            {
                next = Some(entry.position());
            } else {
                bytes += entry.cost + change.key.len() as u64;
                visited.push((change.key.to_vec(), entry));
            }
            Ok(proceed_if(next.is_none()))
        })?;
        self.summary.sweep = next.map(|_| Sweep { next, ..sweep });
        visited.iter().try_for_each(|(key, entry)| self.sweep_change(key, entry, sweep.old_floor))?;
        Ok(Turn { changes: visited.len() as u64, bytes })
    }

    /// Drops the put that this change replaced, and the change itself if it is a deletion.
    ///
    /// Deletions at the floor stay for watchers, so each sweep starts with the last revision of the one before.
    fn sweep_change(&mut self, key: &[u8], entry: &Entry, old_floor: i64) -> storage::Result<()> {
        if let Some(previous) = entry.previous.filter(|_| entry.previous_cost > 0 && entry.revision > old_floor) {
            self.drop_change(key, previous, entry.depth - 1);
            self.summary.used_bytes -= entry.previous_cost;
        }
        if !entry.is_live() && entry.revision < self.summary.floor {
            self.drop_change(key, entry.position(), entry.depth);
            let head = layout::head(key);
            if load::<Entry>(self.state, &head)?.as_ref() == Some(entry) {
                self.state.delete(&head);
            }
        }
        Ok(())
    }

    fn drop_change(&mut self, key: &[u8], position: Position, depth: u64) {
        self.state.delete(&layout::change(position));
        if layout::is_milestone(depth) {
            self.state.delete(&layout::milestone(key, position));
        }
    }
}
