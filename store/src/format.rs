//! What all stored formats share: a header with kind and version, and little-endian fields.

use spider_core::crypto::Digest;
use spider_core::storage::{Result, StorageError};

use crate::disk::{Context, Disk, replace};

pub const HEADER_BYTES: usize = 8;
const VERSION: u32 = 1;

/// Why some bytes are not what they should be.
#[derive(Clone, Copy, Debug, thiserror::Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum FormatError {
    #[error("it ends too early")]
    Truncated,
    #[error("its checksum does not match")]
    Checksum,
    #[error("it has format version {0}, which this release does not read; use the release that wrote it")]
    Version(u32),
    #[error("{0}")]
    Invalid(&'static str),
}

pub type Parsed<T> = std::result::Result<T, FormatError>;

impl FormatError {
    pub(crate) fn damage(self, what: &str) -> StorageError {
        StorageError::Damaged(format!("{what}: {self}"))
    }

    /// Another release's file is not damage, or a downgrade would set good data aside.
    pub(crate) fn in_sealed(self, path: &str) -> StorageError {
        match self {
            Self::Version(_) => StorageError::Io(format!("cannot read {path}: {self}")),
            _ => self.damage(path),
        }
    }
}

/// The first four bytes of a format.
#[derive(Clone, Copy)]
pub struct Kind(pub &'static [u8; 4]);

impl Kind {
    pub fn header(self) -> Vec<u8> {
        [*self.0, VERSION.to_le_bytes()].concat()
    }

    /// The fields after the header.
    pub fn fields(self, bytes: &[u8]) -> Parsed<Fields<'_>> {
        first_version(self.versioned_fields(bytes)?)
    }

    fn versioned_fields(self, bytes: &[u8]) -> Parsed<(u32, Fields<'_>)> {
        let mut fields = Fields(bytes);
        if fields.array()? != *self.0 {
            return Err(FormatError::Invalid("it is another kind of file"));
        }
        Ok((fields.u32()?, fields))
    }

    /// Replaces a small file, atomically and durably, with a header, `body` and a checksum.
    pub fn save(self, disk: &dyn Disk, path: &str, body: &[u8]) -> Result<()> {
        save_sealed(disk, path, &self.seal(VERSION, body))
    }

    pub fn seal(self, version: u32, body: &[u8]) -> Vec<u8> {
        let mut bytes = [&self.0[..], &version.to_le_bytes(), body].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Reads what `save` wrote.
    pub fn load<T>(self, disk: &dyn Disk, path: &str, parse: impl FnOnce(&mut Fields) -> Parsed<T>) -> Result<T> {
        self.unseal(&disk.read(path).context("read", path)?, parse).map_err(|error| error.in_sealed(path))
    }

    pub fn unseal<T>(self, bytes: &[u8], parse: impl FnOnce(&mut Fields) -> Parsed<T>) -> Parsed<T> {
        let mut fields = first_version(self.unseal_any_version(bytes)?)?;
        let value = parse(&mut fields)?;
        fields.end().map(|()| value)
    }

    pub fn unseal_any_version(self, bytes: &[u8]) -> Parsed<(u32, Fields<'_>)> {
        let (covered, checksum) = bytes.split_last_chunk().ok_or(FormatError::Truncated)?;
        if crc32fast::hash(covered) != u32::from_le_bytes(*checksum) {
            return Err(FormatError::Checksum);
        }
        self.versioned_fields(covered)
    }
}

pub fn save_sealed(disk: &dyn Disk, path: &str, bytes: &[u8]) -> Result<()> {
    replace(disk, &format!("{path}.new"), path, bytes)?;
    let directory = path.rsplit_once('/').map_or("", |(directory, _)| directory);
    disk.sync_directory(directory).context("sync the directory of", path)
}

fn first_version((version, fields): (u32, Fields<'_>)) -> Parsed<Fields<'_>> {
    if version == VERSION { Ok(fields) } else { Err(FormatError::Version(version)) }
}

/// The bytes that are still to be parsed.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn take(&mut self, count: usize) -> Parsed<&'a [u8]> {
        self.0.split_off(..count).ok_or(FormatError::Truncated)
    }

    pub fn array<const N: usize>(&mut self) -> Parsed<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| FormatError::Truncated)
    }

    pub fn u32(&mut self) -> Parsed<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Parsed<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn digest(&mut self) -> Parsed<Digest> {
        self.array().map(Digest)
    }

    /// Reads what [`put_bytes`] wrote.
    pub fn bytes(&mut self) -> Parsed<&'a [u8]> {
        let length = self.u32()?;
        self.take(length as usize)
    }

    /// Reads a count and that many items. Memory grows with the items found, not with the count claimed.
    pub fn list<T, C: FromIterator<T>>(&mut self, mut item: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<C> {
        (0..self.u32()?).map(|_| item(self)).collect()
    }

    pub fn end(self) -> Parsed<()> {
        if self.0.is_empty() { Ok(()) } else { Err(FormatError::Invalid("it goes on after its end")) }
    }
}

pub fn put_count(out: &mut Vec<u8>, count: usize) {
    out.extend(u32::try_from(count).expect("nothing stored has 2^32 parts").to_le_bytes());
}

pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_count(out, bytes.len());
    out.extend(bytes);
}
