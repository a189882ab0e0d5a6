//! An index in fjall, with a keyspace for each space.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fjall::compaction::Leveled;
use fjall::config::{PartitioningPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, LsmError, PersistMode, Readable, Slice};
use spider_core::storage::{Direction, Result, StorageError};

use super::{Bounds, Engine, Index, Pairs, Reader, Write, directed};
use crate::disk::{classify, is_unreadable};

const MIB: u64 = 1024 * 1024;
const CACHE_BYTES: u64 = 16 * MIB;
const MEMTABLE_BYTES: u64 = 4 * MIB;
/// Together these size the first level. Each compaction of fresh tables rewrites all of it, so it has to be small.
const TABLE_BYTES: u64 = 2 * MIB;
const TABLES_TO_COMPACT: u8 = 6;
/// The least that fjall allows. It reads all of its journals at each start.
const JOURNAL_BYTES: u64 = 64 * MIB;
const MAX_OPEN_FILES: usize = 128;
/// A batch with this many writes becomes a table at once, which is several times cheaper than journal and memtable.
const INGEST_WRITES: usize = 8 * 1024;
/// fjall does not slow ingestion down by itself.
const MAX_UNCOMPACTED_TABLES: usize = 16;

pub fn on_disk(path: &Path) -> Result<[Index; 2]> {
    let builder = Database::builder(path).cache_size(CACHE_BYTES).max_journaling_size(JOURNAL_BYTES);
    let database = builder.worker_threads(1).max_cached_files(Some(MAX_OPEN_FILES)).open().map_err(failure)?;
    let open = |space| Index::open(Box::new(Lsm::open(&database, space).map_err(failure)?));
    Ok([open("protocol-")?, open("application-")?])
}

pub fn still_open() -> StorageError {
    StorageError::Io("the store is still open".into())
}

fn failure(error: fjall::Error) -> StorageError {
    match error {
        // Building it anew also mends a bad sector.
        fjall::Error::Io(error) | fjall::Error::Storage(LsmError::Io(error)) if is_unreadable(&error) => {
            StorageError::Damaged(format!("the store's index: {error}"))
        }
        fjall::Error::Io(error) | fjall::Error::Storage(LsmError::Io(error)) => {
            classify(&error, format!("the store's index: {error}"))
        }
        fjall::Error::Poisoned => StorageError::Io("the store's index could not be written".into()),
        fjall::Error::Locked => still_open(),
        other => StorageError::Damaged(format!("the store's index: {other}")),
    }
}

/// Clearing moves on to a keyspace with a higher number. fjall's own `clear` is replayed from its journal at a start,
/// which would also drop what was ingested since.
struct Lsm {
    database: Database,
    prefix: &'static str,
    generation: u64,
    keyspace: Keyspace,
}

fn keyspace(database: &Database, prefix: &str, generation: u64) -> fjall::Result<Keyspace> {
    // Filters and block indexes go through the cache in parts, so that memory does not grow with the keys.
    database.keyspace(&format!("{prefix}{generation}"), || {
        KeyspaceCreateOptions::default()
            .max_memtable_size(MEMTABLE_BYTES)
            .compaction_strategy(Arc::new(
                Leveled::default().with_table_target_size(TABLE_BYTES).with_l0_threshold(TABLES_TO_COMPACT),
            ))
            .filter_block_partitioning_policy(PartitioningPolicy::new([false, true]))
            .index_block_partitioning_policy(PartitioningPolicy::new([false, true]))
            .index_block_pinning_policy(PinningPolicy::new([true, false]))
    })
}

impl Lsm {
    fn open(database: &Database, prefix: &'static str) -> fjall::Result<Self> {
        let names = database.list_keyspace_names();
        let mut found: Vec<u64> = names.iter().filter_map(|name| name.strip_prefix(prefix)?.parse().ok()).collect();
        found.sort_unstable();
        let generation = found.pop().unwrap_or(0);
        for older in found {
            database.delete_keyspace(keyspace(database, prefix, older)?)?;
        }
        Ok(Self { database: database.clone(), prefix, generation, keyspace: keyspace(database, prefix, generation)? })
    }

    /// fjall does not say why a compaction failed. If a table is damaged, the next would fail too, after every start.
    fn write_failure(&self, error: fjall::Error) -> StorageError {
        let read_all = |name: &str| {
            let keyspace = self.database.keyspace(name, KeyspaceCreateOptions::default)?;
            keyspace.iter().try_for_each(|pair| pair.into_inner().map(drop))
        };
        let names = matches!(error, fjall::Error::Poisoned).then(|| self.database.list_keyspace_names());
        failure(names.iter().flatten().find_map(|name| read_all(name).err()).unwrap_or(error))
    }

    fn ingest(&self, writes: Vec<Write>) -> fjall::Result<()> {
        // Ingestion neither notices a failed compaction, nor trims the journal when it flushes the memtable.
        self.database.persist(PersistMode::Buffer)?;
        self.keyspace.rotate_memtable()?;
        while self.keyspace.l0_table_count() > MAX_UNCOMPACTED_TABLES && self.database.active_compactions() > 0 {
            self.database.persist(PersistMode::Buffer)?;
            std::thread::sleep(Duration::from_millis(5));
        }
        let mut ingestion = self.keyspace.start_ingestion()?;
        for (key, value) in writes {
            match value {
                Some(value) => ingestion.write(key, value)?,
                None => ingestion.write_tombstone(key)?,
            }
        }
        ingestion.finish()
    }
}

impl Engine for Lsm {
    fn write(&mut self, writes: Vec<Write>) -> Result<()> {
        if writes.len() >= INGEST_WRITES {
            return self.ingest(writes).map_err(|error| self.write_failure(error));
        }
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        for (key, value) in writes {
            match value {
                Some(value) => batch.insert(&self.keyspace, key, value),
                None => batch.remove(&self.keyspace, key),
            }
        }
        batch.commit().map_err(|error| self.write_failure(error))
    }

    fn clear(&mut self) -> Result<()> {
        self.generation += 1;
        let empty = keyspace(&self.database, self.prefix, self.generation).map_err(failure)?;
        self.database.delete_keyspace(std::mem::replace(&mut self.keyspace, empty)).map_err(failure)
    }

    fn reader(&self) -> Box<dyn Reader> {
        Box::new(LsmReader { snapshot: self.database.snapshot(), keyspace: self.keyspace.clone() })
    }
}

struct LsmReader {
    snapshot: fjall::Snapshot,
    keyspace: Keyspace,
}

impl Reader for LsmReader {
    fn get(&self, key: &[u8]) -> Result<Option<Slice>> {
        self.snapshot.get(&self.keyspace, key).map_err(failure)
    }

    fn range(&self, bounds: Bounds, direction: Direction) -> Pairs<'_> {
        let pairs = directed(self.snapshot.range::<Slice, _>(&self.keyspace, bounds), direction);
        Box::new(pairs.map(|pair| pair.into_inner().map_err(failure)))
    }
}
