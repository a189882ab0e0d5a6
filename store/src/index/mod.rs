//! Where each key's value is in the chunks of one space.
//!
//! The chunks are the truth. An index says in its stamp how much of them it reflects, so one that has fallen behind is
//! brought up to date, and one that is lost is built again.

mod cache;
mod lsm;
mod memory;
mod record;

use std::ops::Bound;
use std::sync::{Arc, RwLock, RwLockWriteGuard};

use fjall::Slice;
use spider_core::storage::{Direction, KeyRange, MAX_KEY_BYTES, Result, StorageError};

use self::cache::Cache;
pub use self::lsm::{on_disk, still_open};
pub use self::memory::in_memory;
pub use self::record::{Location, Record, Stamp};
use crate::state::chunk::Entry;

/// The first byte of an engine's keys.
const STAMP: u8 = 0;
const ENTRY: u8 = 1;
const KEYS_IN_A_RUN: usize = 128;

/// `None` removes the key.
type Write = (Slice, Option<Slice>);
type Bounds = (Bound<Slice>, Bound<Slice>);
type Pairs<'a> = Box<dyn Iterator<Item = Result<(Slice, Slice)>> + 'a>;

/// An ordered map.
trait Engine: Send {
    /// Does all of these or none. Their keys ascend.
    fn write(&mut self, writes: Vec<Write>) -> Result<()>;
    fn clear(&mut self) -> Result<()>;
    fn reader(&self) -> Box<dyn Reader>;
}

trait Reader: Send {
    fn get(&self, key: &[u8]) -> Result<Option<Slice>>;
    fn range(&self, bounds: Bounds, direction: Direction) -> Pairs<'_>;
}

pub fn mismatch() -> StorageError {
    StorageError::Damaged("the store's index does not match its chunks".into())
}

pub fn directed<I: DoubleEndedIterator>(mut items: I, direction: Direction) -> impl Iterator<Item = I::Item> {
    std::iter::from_fn(move || if direction == Direction::Forward { items.next() } else { items.next_back() })
}

/// Engines limit the length of keys. No stored key is as long as the part that is kept, so the order is the same.
fn entry_key(key: &[u8]) -> Slice {
    concat(&[ENTRY], &key[..key.len().min(MAX_KEY_BYTES + 1)])
}

/// Short slices live inline, so this keeps most keys and records off the heap.
fn concat(start: &[u8], end: &[u8]) -> Slice {
    let mut buffer = [0; 192];
    let Some(joined) = buffer.get_mut(..start.len() + end.len()) else { return [start, end].concat().into() };
    joined[..start.len()].copy_from_slice(start);
    joined[start.len()..].copy_from_slice(end);
    Slice::new(joined)
}

fn stamp_key(batch: u64) -> Slice {
    concat(&[STAMP], &batch.to_be_bytes())
}

/// Entries on their way into an index, oldest first.
#[derive(Default)]
pub struct Batch {
    writes: Vec<Write>,
    /// Those of the writes.
    locations: Vec<Option<Location>>,
    memory: usize,
}

impl Batch {
    pub fn push(&mut self, entry: Entry, location: Location) {
        let record = entry.value.map(|value| Record::encode(location, value));
        self.memory += 2 * size_of::<Write>() + entry.key.len() + record.as_ref().map_or(0, |record| record.len());
        self.locations.push(entry.value.map(|_| location));
        self.writes.push((entry_key(entry.key), record));
    }

    pub fn memory(&self) -> usize {
        self.memory
    }
}

pub struct Index {
    engine: Box<dyn Engine>,
    /// `None` only if the index is empty.
    stamp: Option<Stamp>,
    batches: u64,
    cache: Arc<RwLock<Cache>>,
}

impl Index {
    /// Each batch removes the stamp of the one before. So if an engine has lost a batch and kept later ones, two remain.
    fn open(engine: Box<dyn Engine>) -> Result<Self> {
        let reader = engine.reader();
        let first: Vec<_> =
            reader.range((Bound::Unbounded, Bound::Unbounded), Direction::Forward).take(2).collect::<Result<_>>()?;
        let mut index = Self { engine, stamp: None, batches: 0, cache: Arc::new(RwLock::new(Cache::new(0))) };
        let mut stamps = first.iter().filter_map(|(key, value)| Some((key.strip_prefix(&[STAMP])?, value)));
        if let (Some((batches, stamp)), None) = (stamps.next(), stamps.next())
            && let (Ok(batches), Ok(stamp)) = (batches.try_into(), Stamp::decode(stamp))
        {
            (index.batches, index.stamp) = (u64::from_be_bytes(batches), Some(stamp));
        } else if !first.is_empty() {
            index.engine.clear()?;
        }
        Ok(index)
    }

    pub fn stamp(&self) -> Option<Stamp> {
        self.stamp
    }

    pub fn reset(&mut self) -> Result<()> {
        self.stamp = None;
        let version = self.cache().version + 1;
        *self.cache() = Cache::new(version);
        self.engine.clear()
    }

    fn cache(&self) -> RwLockWriteGuard<'_, Cache> {
        self.cache.write().expect("no user of the index has panicked")
    }

    pub fn apply(&mut self, batch: Batch, stamp: Stamp) -> Result<()> {
        let mut writes = batch.writes;
        let changes: Vec<_> = writes.iter().map(|(key, _)| key.clone()).zip(batch.locations).collect();
        writes.extend([(stamp_key(self.batches), None), (stamp_key(self.batches + 1), Some(stamp.encode()))]);
        writes.sort_by(|a, b| a.0.cmp(&b.0));
        writes.dedup_by(|later, earlier| {
            let same = later.0 == earlier.0;
            if same {
                std::mem::swap(later, earlier);
            }
            same
        });
        self.engine.write(writes)?;
        // Only now, since the replica's snapshot does without the cache from here until it gets the next.
        let mut cache = self.cache();
        cache.version += 1;
        changes.into_iter().for_each(|(key, location)| cache.set(&key[1..], location));
        drop(cache);
        (self.batches, self.stamp) = (self.batches + 1, Some(stamp));
        Ok(())
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot { reader: self.engine.reader(), version: self.cache().version, cache: self.cache.clone() }
    }
}

pub struct Snapshot {
    reader: Box<dyn Reader>,
    cache: Arc<RwLock<Cache>>,
    version: u64,
}

pub struct Row {
    key: Slice,
    pub record: Record,
}

impl Row {
    pub fn key(&self) -> &[u8] {
        &self.key[1..]
    }
}

impl Snapshot {
    /// It never waits for the cache, which the other thread may hold for a whole batch.
    pub fn get(&self, key: &[u8]) -> Result<Option<Record>> {
        let cache = self.cache.try_read().ok().filter(|cache| cache.version == self.version);
        if let Some(location) = cache.and_then(|cache| cache.get(key)) {
            return Ok(Some(Record::without_value(location)));
        }
        let record = self.reader.get(&entry_key(key))?.map(Record::decode).transpose()?;
        if let Some(record) = &record
            && let Some(mut cache) = self.cache.try_write().ok().filter(|cache| cache.version == self.version)
        {
            cache.set(key, Some(record.location));
        }
        Ok(record)
    }

    /// Where each of these ascending keys is. One search settles a run of new keys, such as a log appends.
    pub fn locate_all(&self, keys: &[&[u8]]) -> Result<Vec<Option<Location>>> {
        let mut locations = Vec::with_capacity(keys.len());
        for run in keys.chunks(KEYS_IN_A_RUN) {
            let span = (Bound::Included(run[0]), Bound::Included(run[run.len() - 1]));
            let is_new = run.len() == KEYS_IN_A_RUN
                && self.get(run[0])?.is_none()
                && self.range(span, Direction::Forward).next().transpose()?.is_none();
            for key in run {
                locations.push(if is_new { None } else { self.get(key)?.map(|record| record.location) });
            }
        }
        Ok(locations)
    }

    pub fn range(&self, (start, end): KeyRange, direction: Direction) -> impl Iterator<Item = Result<Row>> {
        let start = if start == Bound::Unbounded { Bound::Included(&[][..]) } else { start };
        let pairs = self.reader.range((start.map(entry_key), end.map(entry_key)), direction);
        pairs.map(|pair| pair.and_then(|(key, record)| Ok(Row { key, record: Record::decode(record)? })))
    }
}
