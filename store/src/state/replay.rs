//! Brings an index up to a chain: after a checkpoint, an install or a restart alike.

use std::sync::atomic::{AtomicBool, Ordering};

use spider_core::crypto::Digest;
use spider_core::storage::{Result, StorageError};

use super::archive::{self, Archive};
use super::chunk::entries;
use super::manifest::{Chain, link};
use crate::disk::Context;
use crate::format::{FormatError, HEADER_BYTES};
use crate::index::{Batch, Index, Location, Stamp};

/// The memory that a batch may take is this many times the size of a full chunk.
const BATCH_CHUNKS: usize = 24;

/// Where the chunks come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// They were just appended to what the index holds, so the entries' checksums are check enough.
    Appended,
    Unknown,
}

pub struct Replay<'a> {
    pub archive: &'a Archive,
    pub chunk_bytes: usize,
    pub stopping: &'a AtomicBool,
    pub chain: &'a Chain,
    pub source: Source,
}

impl Replay<'_> {
    pub fn run(&self, index: &mut Index) -> Result<()> {
        let resume = index.stamp().map(|stamp| self.resume_at(&stamp)).transpose()?;
        if resume == Some(None) {
            index.reset()?;
        }
        let (start, mut offset) = resume.flatten().unwrap_or((0, HEADER_BYTES));
        let mut batch = Batch::default();
        for (position, chunk) in self.chain.chunks.iter().enumerate().skip(start) {
            if self.stopping.load(Ordering::Relaxed) {
                return Err(StorageError::Io("the store was closed".into()));
            }
            let number = self.chain.first + position as u64;
            let (bytes, skipped) = self.read(position, offset)?;
            for item in entries(&bytes[skipped..], offset) {
                let (offset, entry) = item.map_err(|error| error.damage(&archive::path(&chunk.digest)))?;
                batch.push(entry, Location { chunk: number, offset, size: entry.size() });
            }
            offset = HEADER_BYTES;
            if batch.memory() >= BATCH_CHUNKS * self.chunk_bytes || number + 1 == self.chain.end() {
                let (first, past) = (self.chain.first, self.chain.past(position));
                let stamp = Stamp { first, past, number, digest: chunk.digest, bytes: chunk.bytes };
                index.apply(std::mem::take(&mut batch), stamp)?;
            }
        }
        Ok(())
    }

    /// The position and offset of the first entry after `stamp`, if the chain provably continues what that names.
    fn resume_at(&self, stamp: &Stamp) -> Result<Option<(usize, usize)>> {
        let chain = self.chain;
        if chain.first < stamp.first {
            return Ok(None);
        }
        let Some(position) = chain.position(stamp.number) else {
            let adjoins = chain.first == stamp.number + 1 && chain.dropped == link(stamp.past, stamp.digest);
            return Ok(adjoins.then_some((0, HEADER_BYTES)));
        };
        let (chunk, known) = (chain.chunks[position], stamp.bytes as usize);
        if self.source == Source::Unknown && chain.past(position) != stamp.past {
            return Ok(None);
        }
        if chunk.digest == stamp.digest {
            return Ok(Some((position + 1, HEADER_BYTES)));
        }
        let extends = self.source == Source::Appended
            || self.read(position, 0)?.0.get(..known).is_some_and(|start| Digest::of(start) == stamp.digest);
        Ok(extends.then_some((position, known)))
    }

    /// Bytes of a chunk up to its end, and where `offset` is in them.
    fn read(&self, position: usize, offset: usize) -> Result<(Vec<u8>, usize)> {
        let chunk = self.chain.chunks[position];
        let path = archive::path(&chunk.digest);
        if self.source == Source::Appended {
            let file = self.archive.disk.open(&path).context("open", &path)?;
            return Ok((file.read_at(offset, chunk.bytes as usize - offset).context("read", &path)?, 0));
        }
        let bytes = self.archive.read(&chunk.digest)?;
        if bytes.len() != chunk.bytes as usize {
            return Err(FormatError::Invalid("its size is not the one in the manifest").damage(&path));
        }
        Ok((bytes, offset))
    }
}
