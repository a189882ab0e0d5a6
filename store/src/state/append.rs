//! Adds a checkpoint's changes to a chain, and cleans its oldest chunks.
//!
//! Digests depend on every choice made here, so each reads only the chain and the changes, and changing one is a change
//! of format.

use spider_core::crypto::Digest;
use spider_core::storage::Result;

use super::archive::{self, Archive, Writer};
use super::chunk::{CHUNK, Entry, entries};
use super::manifest::{Chain, ChunkRef};
use super::overlay::Changes;
use crate::format::HEADER_BYTES;
use crate::index::{Snapshot, mismatch};

/// A checkpoint may read this many bytes to clean for each byte that it adds.
const CLEANING_RATIO: u64 = 4;
/// Deleting large values adds few bytes, so what they free also pays for cleaning, up to this many chunks.
const CHUNKS_FOR_DELETIONS: u64 = 16;

/// The chain that follows `base`, whose entries `index` locates. Its new chunks are in `archive`, but not yet durable.
pub fn append(
    archive: &Archive,
    chunk_bytes: usize,
    base: &Chain,
    index: &Snapshot,
    changes: &Changes,
) -> Result<Chain> {
    let mut appender = Appender::new(archive, chunk_bytes, base);
    let (mut added, mut freed) = (0, 0);
    let keys: Vec<&[u8]> = changes.keys().map(|key| &key[..]).collect();
    for ((key, value), old) in changes.iter().zip(index.locate_all(&keys)?) {
        if let Some(old) = old {
            appender.retire(base.position(old.chunk).ok_or_else(mismatch)?, old.size)?;
            freed += old.size as u64;
        }
        if old.is_some() || value.is_some() {
            let entry = Entry { key, value: value.as_deref() };
            added += entry.size() as u64;
            appender.push(entry)?;
        }
    }
    let budget = CLEANING_RATIO * added + freed.min(CHUNKS_FOR_DELETIONS * chunk_bytes as u64);
    let cleaned = appender.clean(index, changes, budget)?;
    appender.seal()?;

    let mut chain = appender.chain;
    chain.dropped = chain.past(cleaned);
    chain.first += cleaned as u64;
    chain.chunks.drain(..cleaned);
    Ok(chain)
}

struct Appender<'a> {
    archive: &'a Archive,
    chunk_bytes: usize,
    chain: Chain,
    /// How many of the base's chunks get no more entries. Only those are cleaned, so an index at the base's end can
    /// always follow.
    closed: usize,
    /// The contents of the last chunk, while entries are added to it.
    open: Option<Vec<u8>>,
    total: u64,
    live: u64,
}

impl<'a> Appender<'a> {
    fn new(archive: &'a Archive, chunk_bytes: usize, base: &Chain) -> Self {
        let total = base.chunks.iter().map(|chunk| u64::from(chunk.bytes)).sum();
        let live = base.chunks.iter().map(|chunk| u64::from(chunk.live)).sum();
        let closed = base.chunks.len();
        let mut appender = Self { archive, chunk_bytes, chain: base.clone(), closed, open: None, total, live };
        // A lone chunk of mostly garbage is closed early, so that a small space stays cheap to save.
        let has_room = base.chunks.last().is_some_and(|last| (last.bytes as usize) < chunk_bytes);
        if has_room && !(closed == 1 && appender.is_wasteful()) {
            appender.closed -= 1;
        }
        appender
    }

    fn is_wasteful(&self) -> bool {
        self.total > 2 * self.live + self.chunk_bytes as u64 / 16
    }

    fn retire(&mut self, position: usize, size: usize) -> Result<()> {
        let chunk = &mut self.chain.chunks[position];
        chunk.live = chunk.live.checked_sub(size as u32).ok_or_else(mismatch)?;
        self.live -= size as u64;
        Ok(())
    }

    /// A last chunk with room is continued. Its entries keep their offsets, so the index need not hear of it.
    fn open_chunk(&mut self) -> Result<Vec<u8>> {
        match self.chain.chunks[self.closed..].last() {
            Some(last) if (last.bytes as usize) < self.chunk_bytes => self.archive.read(&last.digest),
            _ => {
                self.chain.chunks.push(ChunkRef { digest: Digest([0; 32]), bytes: 0, live: 0 });
                self.total += HEADER_BYTES as u64;
                Ok(CHUNK.header())
            }
        }
    }

    fn push(&mut self, entry: Entry) -> Result<()> {
        let mut open = self.open.take().map_or_else(|| self.open_chunk(), Ok)?;
        entry.encode(&mut open);
        self.total += entry.size() as u64;
        if let (Some(last), Some(_)) = (self.chain.chunks.last_mut(), entry.value) {
            last.live += entry.size() as u32;
            self.live += entry.size() as u64;
        }
        if self.open.insert(open).len() >= self.chunk_bytes { self.seal() } else { Ok(()) }
    }

    fn seal(&mut self) -> Result<()> {
        let (Some(bytes), Some(last)) = (self.open.take(), self.chain.chunks.last_mut()) else { return Ok(()) };
        (last.digest, last.bytes) = (Digest::of(&bytes), bytes.len() as u32);
        self.archive.add(Writer::Worker, last.digest, &bytes)
    }

    /// Empties the oldest chunks, and says how many. A deletion can go with its chunk, as nothing older is left.
    fn clean(&mut self, index: &Snapshot, changes: &Changes, budget: u64) -> Result<usize> {
        let mut spent = 0;
        for position in 0..self.closed {
            let chunk = self.chain.chunks[position];
            if chunk.live > 0 {
                if spent > budget || !self.is_wasteful() {
                    return Ok(position);
                }
                spent += u64::from(chunk.bytes);
                self.move_live_entries(position, index, changes)?;
            }
            self.total -= u64::from(chunk.bytes);
        }
        Ok(self.closed)
    }

    fn move_live_entries(&mut self, position: usize, index: &Snapshot, changes: &Changes) -> Result<()> {
        let (number, digest) = (self.chain.first + position as u64, self.chain.chunks[position].digest);
        let bytes = self.archive.read(&digest)?;
        for item in entries(bytes.get(HEADER_BYTES..).unwrap_or_default(), HEADER_BYTES) {
            let (offset, entry) = item.map_err(|error| error.damage(&archive::path(&digest)))?;
            if entry.value.is_none() || changes.contains_key(entry.key) {
                continue;
            }
            if index.get(entry.key)?.is_some_and(|it| (it.location.chunk, it.location.offset) == (number, offset)) {
                self.retire(position, entry.size())?;
                self.push(entry)?;
                if self.chain.chunks[position].live == 0 {
                    return Ok(());
                }
            }
        }
        Err(mismatch())
    }
}
