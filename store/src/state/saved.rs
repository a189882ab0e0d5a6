//! Reads one space of a saved checkpoint.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use spider_core::crypto::Digest;
use spider_core::storage::{Result, Space};

use super::archive;
use super::chunk::{ENTRY_HEADER_BYTES, Entry};
use super::manifest::Manifest;
use crate::disk::{Context, Disk, File};
use crate::index::{Location, Record, Snapshot, mismatch};

const MAX_OPEN_FILES: u64 = 512;

pub struct Saved {
    pub index: Snapshot,
    disk: Arc<dyn Disk>,
    /// Holding it keeps its files.
    manifest: Arc<Manifest>,
    space: Space,
    /// A chunk's number picks its slot.
    open: RefCell<BTreeMap<u64, OpenChunk>>,
}

struct OpenChunk {
    number: u64,
    digest: Digest,
    path: String,
    file: Box<dyn File>,
}

impl Saved {
    pub fn new(disk: Arc<dyn Disk>, manifest: Arc<Manifest>, space: Space, index: Snapshot) -> Self {
        Self { index, disk, manifest, space, open: RefCell::default() }
    }

    pub fn value(&self, key: &[u8], record: &Record) -> Result<Bytes> {
        if let Some(value) = record.inline_value(key) {
            return Ok(Bytes::copy_from_slice(value));
        }
        // A file that was open may have been replaced by a sound copy since.
        self.read(key, record.location).or_else(|_| {
            self.open.borrow_mut().remove(&(record.location.chunk % MAX_OPEN_FILES));
            self.read(key, record.location)
        })
    }

    fn read(&self, key: &[u8], location: Location) -> Result<Bytes> {
        let (slot, mut open) = (location.chunk % MAX_OPEN_FILES, self.open.borrow_mut());
        if open.get(&slot).is_none_or(|chunk| chunk.number != location.chunk) {
            open.insert(slot, self.open_chunk(location.chunk)?);
        }
        let OpenChunk { path, file, .. } = &open[&slot];
        let bytes = archive::checked(file.read_at(location.offset, location.size), path)?;
        let entry = Entry::decode(&bytes).map_err(|error| error.damage(path))?;
        if entry.key != key || entry.value.is_none() || entry.size() != bytes.len() {
            return Err(mismatch());
        }
        Ok(Bytes::from(bytes).slice(ENTRY_HEADER_BYTES + key.len()..))
    }

    /// Takes over the open chunks that this checkpoint has too.
    pub fn inherit_files(&self, older: Self) {
        let mut open = older.open.into_inner();
        open.retain(|_, chunk| self.digest_of(chunk.number) == Some(chunk.digest));
        self.open.replace(open);
    }

    fn digest_of(&self, number: u64) -> Option<Digest> {
        let chain = &self.manifest.chains[self.space as usize];
        Some(chain.chunks[chain.position(number)?].digest)
    }

    fn open_chunk(&self, number: u64) -> Result<OpenChunk> {
        let digest = self.digest_of(number).ok_or_else(mismatch)?;
        let path = archive::path(&digest);
        Ok(OpenChunk { number, digest, file: self.disk.open(&path).context("open", &path)?, path })
    }
}
