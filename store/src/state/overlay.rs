//! One space as the replica sees it: changes in memory, over the newest saved checkpoint.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use fjall::Slice;
use spider_core::storage::{
    Direction, KeyRange, MAX_KEY_BYTES, MAX_VALUE_BYTES, ReadState, Result, State, StorageError, Visitor,
};

use super::saved::Saved;
use crate::index::directed;

/// `None` deletes the key. A short `Slice` lives in the tree's node, so comparing it follows no pointer.
pub type Changes = BTreeMap<Slice, Option<Bytes>>;

pub struct Overlay {
    recent: Changes,
    /// One for each unreported event, oldest first. `None` stands for a replacement of the whole space.
    frozen: VecDeque<Option<Arc<Changes>>>,
    /// `None` while the space is being replaced.
    saved: Option<Saved>,
}

impl Overlay {
    pub fn new(saved: Saved) -> Self {
        Self { recent: Changes::new(), frozen: VecDeque::new(), saved: Some(saved) }
    }

    pub fn backlog(&self) -> usize {
        self.frozen.len()
    }

    pub fn recent(&self) -> &Changes {
        &self.recent
    }

    pub fn freeze(&mut self) -> Arc<Changes> {
        let changes = Arc::new(std::mem::take(&mut self.recent));
        self.frozen.push_back(Some(changes.clone()));
        changes
    }

    /// Lets go of the index's snapshot too, which would keep all that a rebuild compacts.
    pub fn abandon(&mut self) {
        self.recent.clear();
        self.frozen.push_back(None);
        self.saved = None;
    }

    /// Takes the outcome of the oldest `freeze` or `abandon`.
    pub fn advance(&mut self, saved: Saved) {
        self.frozen.pop_front();
        self.saved.take().into_iter().for_each(|older| saved.inherit_files(older));
        self.saved = self.frozen.iter().all(Option::is_some).then_some(saved);
    }

    fn saved(&self) -> Result<&Saved> {
        self.saved.as_ref().ok_or_else(|| StorageError::Io("the state was read while it was being replaced".into()))
    }

    /// Newest first.
    fn layers(&self) -> impl Iterator<Item = &Changes> {
        [&self.recent].into_iter().chain(self.frozen.iter().rev().flatten().map(|changes| &**changes))
    }
}

fn is_empty((start, end): KeyRange) -> bool {
    match (start, end) {
        (Bound::Unbounded, _) | (_, Bound::Unbounded) => false,
        (Bound::Included(start), Bound::Included(end)) => start > end,
        (Bound::Included(start) | Bound::Excluded(start), Bound::Included(end) | Bound::Excluded(end)) => start >= end,
    }
}

impl ReadState for Overlay {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let saved = self.saved()?;
        match self.layers().find_map(|changes| changes.get(key)) {
            Some(value) => Ok(value.clone()),
            None => saved.index.get(key)?.map(|record| saved.value(key, &record)).transpose(),
        }
    }

    fn scan(&self, range: KeyRange<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        let saved = self.saved()?;
        if is_empty(range) {
            return Ok(());
        }
        let precedes = |a: &[u8], b: &[u8]| if direction == Direction::Forward { a < b } else { a > b };
        let mut layers: Vec<_> =
            self.layers().map(|changes| directed(changes.range::<[u8], _>(range), direction).peekable()).collect();
        let mut rows = saved.index.range(range, direction);
        let mut row = rows.next().transpose()?;
        loop {
            // Of equal keys the first stays, which is the newest.
            let heads = layers.iter_mut().filter_map(|layer| layer.peek().copied());
            let change = heads.reduce(|best, other| if precedes(other.0, best.0) { other } else { best });
            let change = change.filter(|(key, _)| row.as_ref().is_none_or(|row| !precedes(row.key(), key)));
            let (flow, row_is_used) = match (change, &row) {
                (Some((key, value)), _) => {
                    layers.iter_mut().for_each(|layer| _ = layer.next_if(|(other, _)| *other == key));
                    let flow = value.as_ref().map(|value| visit(key, &|| Ok(value.clone()))).transpose()?;
                    (flow, row.as_ref().is_some_and(|row| row.key() == &**key))
                }
                (None, Some(row)) => (Some(visit(row.key(), &|| saved.value(row.key(), &row.record))?), true),
                (None, None) => return Ok(()),
            };
            if flow.is_some_and(|flow| flow.is_break()) {
                return Ok(());
            }
            if row_is_used {
                row = rows.next().transpose()?;
            }
        }
    }
}

impl State for Overlay {
    fn put(&mut self, key: &[u8], value: Bytes) {
        assert!(key.len() <= MAX_KEY_BYTES && value.len() <= MAX_VALUE_BYTES, "an entry of the state is too long");
        self.recent.insert(key.into(), Some(value));
    }

    fn delete(&mut self, key: &[u8]) {
        self.recent.insert(key.into(), None);
    }
}
