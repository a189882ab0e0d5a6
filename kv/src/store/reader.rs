//! Ranges, compares and history, within a result budget.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use bytes::Bytes;
use spider_core::storage::{self, Direction, ReadState};

use super::history::{each_change, each_live, live_before, load_pair};
use super::layout::proceed_if;
use super::rights::{Need, Permit};
use super::{Result, writer};
use crate::messages::compare::Operand;
use crate::messages::stored::{Entry, Summary};
use crate::messages::*;

/// One read of the history looks at no more than this many changes, or this many bytes of them.
const SCANNED_CHANGES: usize = 8192;
const SCANNED_BYTES: u64 = 8 << 20;

/// What is left for the pairs of a result.
pub struct Budget {
    left: usize,
    /// A read may pass its budget by its first item, so that every page makes progress.
    may_overdraw: bool,
}

impl Budget {
    pub fn for_read(left: usize) -> Self {
        Self { left, may_overdraw: left > 0 }
    }

    pub fn for_write(left: usize) -> Self {
        Self { left, may_overdraw: false }
    }

    pub fn take(&mut self, bytes: usize) -> bool {
        let fits = std::mem::take(&mut self.may_overdraw) || bytes <= self.left;
        if fits {
            self.left = self.left.saturating_sub(bytes);
        }
        fits
    }
}

/// More than the numbers and the framing of a pair take.
const PAIR_FRAMING: usize = 56;

fn pair_bytes(key: &[u8], entry: &Entry, with_value: bool) -> usize {
    PAIR_FRAMING + key.len() + if with_value { writer::value_bytes(key, entry) } else { 0 }
}

/// The store as it stood just before `now`.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub state: &'a dyn ReadState,
    pub summary: &'a Summary,
    pub now: Position,
}

impl Reader<'_> {
    /// Inside a transaction, it is the new revision from the first change on.
    pub fn revision(self) -> i64 {
        self.now.revision - i64::from(self.now.index == 0)
    }

    pub fn check_revision(self, revision: i64) -> Result<()> {
        if revision > self.revision() {
            Err(Cause::FutureRevision.into())
        } else if revision != 0 && revision < self.summary.compacted {
            Err(Rejection::compacted_at(self.summary.compacted).into())
        } else {
            Ok(())
        }
    }

    /// The range's revision must have been checked.
    pub fn range(self, range: &Range, budget: &mut Budget) -> Result<RangeResult> {
        let before = if range.revision > 0 { Position::end_of(range.revision) } else { self.now };
        self.collect(range, before, true, budget)
    }

    pub fn page(self, range: &Range, before: Position, budget: &mut Budget) -> Result<RangeResult> {
        if before > self.now {
            return Err(Cause::FutureRevision.into());
        }
        if before < Position::end_of(self.summary.floor) {
            return Err(Rejection::compacted_at(self.summary.compacted).into());
        }
        self.collect(range, before, false, budget)
    }

    /// The pairs that a write is about to replace.
    pub fn previous(self, key: &Bytes, end: &Bytes, budget: &mut Budget) -> Result<RangeResult> {
        self.collect(&Range::between(key.clone(), end.clone()), self.now, false, budget)
    }

    fn collect(self, range: &Range, before: Position, count_all: bool, budget: &mut Budget) -> Result<RangeResult> {
        let mut result = RangeResult { revision: self.revision(), ..RangeResult::default() };
        let direction = if range.is_backward() { Direction::Backward } else { Direction::Forward };
        let (limit, with_values) = (range.scan_limit(), range.needs_values());
        let mut matches = 0;
        each_live(self.state, Span::new(&range.key, &range.end), before, direction, |key, entry| {
            result.count += 1;
            if range.count_only || !passes_filters(range, &entry) {
                return Ok(ControlFlow::Continue(()));
            }
            matches += 1;
            if matches > limit {
                result.more = true;
            } else if result.rest.is_some() || !budget.take(pair_bytes(key, &entry, with_values)) {
                result.rest = Some(before);
            } else if with_values {
                result.pairs.push(load_pair(self.state, &entry)?);
            } else {
                // etcd leaves the lease out with the value.
                result.pairs.push(KeyValue { lease: 0, ..entry.pair(Bytes::copy_from_slice(key), Bytes::new()) });
            }
            Ok(proceed_if(count_all || !(result.more || result.rest.is_some())))
        })?;
        Ok(result)
    }

    pub fn holds(self, compare: &Compare) -> storage::Result<bool> {
        let by_value = compare.target() == CompareTarget::Value;
        let mut verdict = None;
        each_live(self.state, Span::new(&compare.key, &compare.end), self.now, Direction::Forward, |_, entry| {
            let value = if by_value { load_pair(self.state, &entry)?.value } else { Bytes::new() };
            Ok(proceed_if(*verdict.insert(relates(compare, &entry, &value))))
        })?;
        Ok(verdict.unwrap_or_else(|| !by_value && relates(compare, &Entry::default(), &[])))
    }

    pub fn changes(self, request: &Changes, permit: Permit<'_>, budget: &mut Budget) -> Result<ChangesResult> {
        let mut result = ChangesResult { next: Some(self.now), rights: permit.digest(), ..ChangesResult::default() };
        let Some(from) = request.from else { return Ok(ChangesResult { compacted: self.summary.compacted, ..result }) };
        if from.revision < self.summary.floor.max(0) {
            return Err(Rejection::compacted_at(self.summary.compacted).into());
        }
        result.next = Some(from.max(self.now));
        let span = Span::new(&request.key, &request.end);
        let (mut scanned, mut scanned_bytes) = (0, 0);
        each_change(self.state, from, self.revision(), |change, entry| {
            let wanted = span.contains(&change.key) && permit.prefix_of(&change.key, Need::Read).is_some();
            let tired = scanned >= SCANNED_CHANGES || scanned_bytes >= SCANNED_BYTES || result.previous_left_out;
            if tired || (wanted && !budget.take(pair_bytes(&change.key, &entry, true))) {
                result.next = Some(entry.position());
                return Ok(ControlFlow::Break(()));
            }
            scanned += 1;
            scanned_bytes += entry.cost;
            if !wanted {
                return Ok(ControlFlow::Continue(()));
            }
            let mut previous = None;
            if request.previous
                && entry.create_revision != entry.revision
                && entry.revision > self.summary.floor
                && let Some(old) = live_before(self.state, &change.key, entry, Position::start_of(entry.revision))?
            {
                if budget.take(pair_bytes(&change.key, &old, true)) {
                    previous = Some(load_pair(self.state, &old)?);
                } else if result.events.is_empty() {
                    result.previous_left_out = true;
                } else {
                    result.next = Some(entry.position());
                    return Ok(ControlFlow::Break(()));
                }
            }
            let kind = if entry.is_live() { EventKind::Put } else { EventKind::Delete };
            result.events.push(Event { kind: kind.into(), pair: Some(entry.pair(change.key, change.value)), previous });
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(result)
    }
}

fn passes_filters(range: &Range, entry: &Entry) -> bool {
    let within = |revision, min, max| revision >= min && (max == 0 || revision <= max);
    within(entry.revision, range.min_mod_revision, range.max_mod_revision)
        && within(entry.create_revision, range.min_create_revision, range.max_create_revision)
}

/// As in etcd, an operand of the wrong kind counts as zero, an unknown target as equal, and an unknown relation holds.
fn relates(compare: &Compare, entry: &Entry, value: &[u8]) -> bool {
    let order = match (CompareTarget::try_from(compare.target), &compare.operand) {
        (Ok(CompareTarget::Version), Some(Operand::Version(operand))) => entry.version.cmp(operand),
        (Ok(CompareTarget::Version), _) => entry.version.cmp(&0),
        (Ok(CompareTarget::Create), Some(Operand::CreateRevision(operand))) => entry.create_revision.cmp(operand),
        (Ok(CompareTarget::Create), _) => entry.create_revision.cmp(&0),
        (Ok(CompareTarget::Mod), Some(Operand::ModRevision(operand))) => entry.revision.cmp(operand),
        (Ok(CompareTarget::Mod), _) => entry.revision.cmp(&0),
        (Ok(CompareTarget::Lease), Some(Operand::Lease(operand))) => entry.lease.cmp(operand),
        (Ok(CompareTarget::Lease), _) => entry.lease.cmp(&0),
        (Ok(CompareTarget::Value), Some(Operand::Value(operand))) => value.cmp(operand),
        (Ok(CompareTarget::Value), _) => value.len().cmp(&0),
        (Err(_), _) => Ordering::Equal,
    };
    match Relation::try_from(compare.relation) {
        Ok(Relation::Equal) => order.is_eq(),
        Ok(Relation::Greater) => order.is_gt(),
        Ok(Relation::Less) => order.is_lt(),
        Ok(Relation::NotEqual) => order.is_ne(),
        Err(_) => true,
    }
}
