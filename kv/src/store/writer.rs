//! Adds changes to the history.

use bytes::Bytes;
use spider_core::storage::{self, Direction, State, load};

use super::Result;
use super::history::{each_live, load_pair};
use super::layout::{self, encode, proceed_if};
use super::reader::{Budget, Reader};
use crate::messages::stored::{Change, Entry, Summary};
use crate::messages::{Delete, DeleteResult, Position, Put, PutResult, Span};

/// What a put or a lease costs beyond its key and value.
pub const OVERHEAD_BYTES: u64 = 96;
/// A large deletion holds only this many keys at a time.
pub const KEYS_AT_ONCE: usize = 1024;

/// The key is stored twice. Deletions cost nothing, so that a full store can always be emptied.
fn cost(key: &[u8], value_bytes: usize) -> u64 {
    OVERHEAD_BYTES + (2 * key.len() + value_bytes) as u64
}

pub fn value_bytes(key: &[u8], entry: &Entry) -> usize {
    entry.cost.saturating_sub(cost(key, 0)) as usize
}

pub struct Writer<'a> {
    pub state: &'a mut dyn State,
    pub summary: Summary,
    loaded: Summary,
    /// The changes of the revision that is being written.
    written: u64,
}

impl<'a> Writer<'a> {
    pub fn open(state: &'a mut dyn State) -> storage::Result<Self> {
        let summary = layout::load_summary(state)?;
        Ok(Self { state, summary, loaded: summary, written: 0 })
    }

    pub fn close(mut self) {
        self.end_revision();
        if self.summary != self.loaded {
            layout::save_summary(self.state, &self.summary);
        }
    }

    pub fn end_revision(&mut self) {
        self.summary.revision += i64::from(std::mem::take(&mut self.written) > 0);
    }

    pub fn reader(&self) -> Reader<'_> {
        let now = Position { revision: self.summary.revision + 1, index: self.written };
        Reader { state: self.state, summary: &self.summary, now }
    }

    /// The put must have been checked.
    pub fn put(&mut self, put: &Put, budget: &mut Budget) -> Result<PutResult> {
        let mut result = PutResult::default();
        if put.previous {
            let mut previous = self.reader().previous(&put.key, &Bytes::new(), budget)?;
            (result.previous, result.rest) = (previous.pairs.pop(), previous.rest);
        }
        let head: Option<Entry> = load(self.state, &layout::head(&put.key))?;
        let live = head.filter(Entry::is_live);
        let value = match live {
            Some(live) if put.keep_value => load_pair(self.state, &live)?.value,
            _ => put.value.clone(),
        };
        let entry = Entry {
            create_revision: live.map_or(self.summary.revision + 1, |live| live.create_revision),
            version: live.map_or(1, |live| live.version + 1),
            lease: live.filter(|_| put.keep_lease).map_or(put.lease, |live| live.lease),
            cost: cost(&put.key, value.len()),
            ..Entry::default()
        };
        self.append(put.key.clone(), value, entry, head);
        Ok(PutResult { revision: self.reader().revision(), ..result })
    }

    pub fn delete(&mut self, delete: &Delete, budget: &mut Budget) -> Result<DeleteResult> {
        let mut result = DeleteResult::default();
        if delete.previous {
            let previous = self.reader().previous(&delete.key, &delete.end, budget)?;
            (result.previous, result.rest) = (previous.pairs, previous.rest);
        }
        let mut from = delete.key.clone();
        loop {
            let mut doomed = Vec::new();
            each_live(
                self.state,
                Span::new(&from, &delete.end),
                self.reader().now,
                Direction::Forward,
                |key, head| {
                    doomed.push((Bytes::copy_from_slice(key), head));
                    Ok(proceed_if(doomed.len() < KEYS_AT_ONCE))
                },
            )?;
            let last = doomed.get(KEYS_AT_ONCE - 1).map(|(key, _)| key.clone());
            result.deleted += doomed.len() as i64;
            doomed.into_iter().for_each(|(key, head)| self.remove(key, head));
            let Some(last) = last else { return Ok(DeleteResult { revision: self.reader().revision(), ..result }) };
            from = last;
        }
    }

    pub fn remove(&mut self, key: Bytes, head: Entry) {
        self.append(key, Bytes::new(), Entry::default(), Some(head));
    }

    fn append(&mut self, key: Bytes, value: Bytes, entry: Entry, head: Option<Entry>) {
        let old = head.unwrap_or_default();
        let entry = Entry {
            revision: self.summary.revision + 1,
            index: self.written,
            depth: head.map_or(0, |head| head.depth + 1),
            previous: head.map(|head| head.position()),
            previous_cost: old.cost,
            ..entry
        };
        self.written += 1;
        self.summary.used_bytes += entry.cost;
        self.summary.live_bytes = self.summary.live_bytes + entry.cost - old.cost;
        self.summary.keys = self.summary.keys + u64::from(entry.is_live()) - u64::from(old.is_live());

        if old.lease != entry.lease && old.lease != 0 {
            self.state.delete(&layout::attachment(old.lease, &key));
        }
        if old.lease != entry.lease && entry.lease != 0 {
            self.state.put(&layout::attachment(entry.lease, &key), Bytes::new());
        }
        if layout::is_milestone(entry.depth) {
            self.state.put(&layout::milestone(&key, entry.position()), encode(&entry));
        }
        self.state.put(&layout::head(&key), encode(&entry));
        self.state.put(&layout::change(entry.position()), encode(&Change { key, entry: Some(entry), value }));
    }
}
