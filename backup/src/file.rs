//! Reading a backup.

use std::cmp::Ordering;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use spider_client::Client;
use spider_client::backup::{Restored, Supply};
use spider_core::crypto::Digest;
use spider_store::chunk_entries;

use crate::contents::Extent;
use crate::{Contents, Error, Progress, failed, unusable};

/// A backup with a genuine header and the right size.
#[derive(Debug)]
pub struct BackupFile {
    file: File,
    path: PathBuf,
    contents: Contents,
    is_verified: bool,
}

impl BackupFile {
    pub fn open(path: &Path) -> Result<Self, Error> {
        // Opening a pipe would wait for a writer.
        if !fs::metadata(path).map_err(failed("read", path))?.is_file() {
            return Err(unusable(path, "it is not a regular file, and a backup is read more than once"));
        }
        let file = File::open(path).map_err(failed("read", path))?;
        let contents = Contents::read(&file, path)?;
        let (found, wanted) = (file.metadata().map_err(failed("read", path))?.len(), contents.bytes);
        match found.cmp(&wanted) {
            Ordering::Less => Err(unusable(path, format!("it is truncated: it has {found} of {wanted} bytes"))),
            Ordering::Greater => Err(unusable(path, format!("it was altered: it has {found} bytes, not {wanted}"))),
            Ordering::Equal => Ok(Self { file, path: path.into(), contents, is_verified: false }),
        }
    }

    pub fn contents(&self) -> &Contents {
        &self.contents
    }

    /// Checks every chunk against what was signed.
    pub fn verify(&mut self, progress: Progress<'_>) -> Result<(), Error> {
        for digest in self.contents.chunks() {
            let extent = self.contents.extents[&digest];
            let chunk = self.checked_chunk(&digest)?;
            let entries = chunk_entries(&chunk).try_for_each(|entry| entry.map(drop));
            entries.map_err(|error| unusable(&self.path, format!("the chunk at byte {}: {error}", extent.offset)))?;
            progress(extent.offset + extent.bytes as u64, self.contents.bytes);
        }
        self.is_verified = true;
        Ok(())
    }

    /// The value of one key of the application's map. It reads from the newest chunk back, so it is quick only for a
    /// key that was written lately.
    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        for digest in self.contents.chunks().rev() {
            let chunk = self.checked_chunk(&digest)?;
            if let Some(entry) = chunk_entries(&chunk).flatten().filter(|entry| entry.key == key).last() {
                return Ok(entry.value.map(Bytes::copy_from_slice));
            }
        }
        Ok(None)
    }

    /// Whether the application had stored nothing.
    pub fn is_empty(&self) -> bool {
        self.contents.extents.is_empty()
    }

    /// Verifies the file, unless that was done, and then loads it into a cluster that was never written to.
    pub async fn restore(
        &mut self,
        client: &Client,
        options: Bytes,
        progress: Progress<'_>,
    ) -> Result<Restored, Error> {
        if !self.is_verified {
            self.verify(&mut |_, _| {})?;
        }
        client.restore(&mut Source { backup: self, progress }, options).await
    }

    fn read(&self, extent: Extent) -> Result<Bytes, Error> {
        let mut bytes = vec![0; extent.bytes];
        self.file.read_exact_at(&mut bytes, extent.offset).map_err(failed("read", &self.path))?;
        Ok(bytes.into())
    }

    fn checked_chunk(&self, digest: &Digest) -> Result<Bytes, Error> {
        let extent = self.contents.extents[digest];
        let altered =
            || format!("it was altered or damaged: the chunk at byte {} is not the one signed", extent.offset);
        Some(self.read(extent)?)
            .filter(|chunk| Digest::of(chunk) == *digest)
            .ok_or_else(|| unusable(&self.path, altered()))
    }
}

struct Source<'a, 'b> {
    backup: &'a BackupFile,
    progress: Progress<'b>,
}

impl Supply for Source<'_, '_> {
    type Error = Error;

    fn digest(&self) -> Digest {
        self.backup.contents.digest()
    }

    fn chunks(&self) -> u32 {
        self.backup.contents.extents.len() as u32
    }

    /// Every replica checks what it gets, so this does not do so again.
    fn read(&mut self, digest: &Digest) -> Result<Option<Bytes>, Error> {
        if *digest == self.digest() {
            return Ok(Some(self.backup.contents.manifest.encode()));
        }
        self.backup.contents.extents.get(digest).map(|extent| self.backup.read(*extent)).transpose()
    }

    fn progress(&mut self, missing: u64) {
        let (bytes, chunks) = (self.backup.contents.bytes, u64::from(self.chunks()).max(1));
        (self.progress)(bytes - bytes / chunks * missing.min(chunks), bytes);
    }
}
