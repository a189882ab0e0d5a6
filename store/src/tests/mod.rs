//! Tests of the whole crate, and what they share.

mod crashes;
mod decoders;
mod directory;
mod disk;
mod formats;
mod log;
mod model;
mod salvage;
mod scale;
mod transfer;

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};

use bytes::Bytes;
use proptest::test_runner::{Config, RngSeed};
use spider_core::crypto::{Digest, PublicKey};
use spider_core::storage::{CheckpointId, Direction, KeyRange, ReadState, Result, Space, Store, StoreEvent};
use spider_core::types::Seq;
use tempfile::TempDir;

use crate::{ChunkStore, Contents, DataDir, Identity, Manifest, MemoryDisk, Options};

const IDENTITY: Identity = Identity { cluster: Digest([1; 32]), replica: PublicKey([2; 32]) };
const SPACES: [Space; 2] = [Space::Protocol, Space::Application];
const EVERYTHING: KeyRange = (Bound::Unbounded, Bound::Unbounded);

type Map = BTreeMap<Vec<u8>, Bytes>;

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

fn simulated(disk: &MemoryDisk) -> DataDir {
    DataDir::in_memory(disk, IDENTITY, Options::TINY).unwrap()
}

fn load(disk: &MemoryDisk) -> Result<Contents> {
    simulated(disk).load(|| ())
}

fn real(options: Options) -> (TempDir, DataDir) {
    let root = TempDir::new().unwrap();
    let directory = DataDir::open(root.path(), IDENTITY, options).unwrap();
    (root, directory)
}

fn store_of(directory: &DataDir) -> ChunkStore {
    let thread = std::thread::current();
    directory.load(move || thread.unpark()).unwrap().store
}

/// The last event, once there is no backlog.
fn settle(store: &mut ChunkStore) -> Result<Option<StoreEvent>> {
    let mut last = None;
    loop {
        match store.poll()? {
            None if store.backlog() == 0 => return Ok(last),
            None => std::thread::park(),
            event => last = event,
        }
    }
}

fn save(store: &mut ChunkStore, seq: u64) -> Result<CheckpointId> {
    store.checkpoint(Seq(seq));
    settle(store)?;
    store.release(Seq(seq))?;
    Ok(newest(store).id())
}

fn newest(store: &ChunkStore) -> Manifest {
    Manifest::decode(&store.chunk(&store.checkpoints().last().unwrap().digest).unwrap().unwrap()).unwrap()
}

/// Returns how many chunks were missing.
fn fetch(store: &mut ChunkStore, source: &ChunkStore, manifest: &Manifest) -> Result<usize> {
    let missing = store.begin_transfer(manifest.encode())?;
    for digest in &missing {
        store.add_chunk(*digest, source.chunk(digest).unwrap().unwrap())?;
    }
    Ok(missing.len())
}

fn install(store: &mut ChunkStore, source: &ChunkStore, distrust: bool) -> Result<usize> {
    let manifest = newest(source);
    let fetched = fetch(store, source, &manifest)?;
    store.install(distrust);
    assert_eq!(settle(store)?, Some(StoreEvent::Installed(manifest.id())));
    Ok(fetched)
}

fn rows(state: &dyn ReadState, range: KeyRange, direction: Direction, limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>> {
    let mut rows = Vec::new();
    state.scan(range, direction, &mut |key, value| {
        assert_eq!(state.get(key)?, Some(value()?));
        rows.push((key.to_vec(), value()?));
        Ok(if rows.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    Ok(rows)
}

fn dump(store: &ChunkStore) -> Result<[Map; 2]> {
    let map = |space| rows(store.state(space), EVERYTHING, Direction::Forward, usize::MAX).map(Map::from_iter);
    Ok([map(Space::Protocol)?, map(Space::Application)?])
}

/// Sets the keys to `length` bytes of `fill`.
fn put_all(store: &mut ChunkStore, space: Space, keys: impl IntoIterator<Item = u64>, fill: u64, length: usize) {
    let value = Bytes::from(vec![fill as u8; length]);
    keys.into_iter().for_each(|key| store.state_mut(space).put(&key.to_be_bytes(), value.clone()));
}

/// Overwrites and deletes enough in both spaces that chunks get cleaned.
fn churn(store: &mut ChunkStore, round: u64) {
    for space in SPACES {
        put_all(store, space, (0..4).map(|step| (round * 3 + step * step) % 11), round, 60 + 50 * (round as usize % 4));
        store.state_mut(space).delete(&(round * 7 % 11).to_be_bytes());
    }
}

fn churned(rounds: u64) -> ChunkStore {
    let mut store = ChunkStore::in_memory(Options::TINY);
    for round in 1..=rounds {
        churn(&mut store, round);
        save(&mut store, round).unwrap();
    }
    store
}

fn mutate(bytes: &[u8], edits: &[(usize, u8)]) -> Vec<u8> {
    let mut changed = bytes.to_vec();
    edits.iter().for_each(|(at, flips)| changed[at % bytes.len()] ^= flips);
    changed
}
