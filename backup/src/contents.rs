//! The header of a backup file, and where it puts each chunk.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use prost::Message;
use spider_core::backup::Origin;
use spider_core::crypto::Digest;
use spider_core::limits::MIB;
use spider_core::storage::Space;
use spider_proto::BackupHeader;
use spider_store::Manifest;

use crate::{Error, failed, unusable};

pub(crate) const MAGIC: &[u8; 8] = b"SPIDERBK";
const VERSION: u32 = 1;
/// The magic, the version and the header's length.
const PREAMBLE_BYTES: usize = 16;
const CHECKSUM_BYTES: usize = 32;
/// A manifest and a directory, each of which fits in a message.
const MAX_HEADER_BYTES: usize = 16 * MIB;
/// The end of the year 9999, after which a time has no usual form.
const MAX_TIME_MS: u64 = 253_402_300_799_999;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Extent {
    pub offset: u64,
    pub bytes: usize,
}

/// What a backup holds, by a header whose signatures have been checked.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Contents {
    pub origin: Origin,
    /// By the clock of the machine that took it. Nobody has signed this.
    pub taken: SystemTime,
    /// The size of the whole file.
    pub bytes: u64,
    /// Of the application's state alone.
    pub(crate) manifest: Manifest,
    /// A chunk that the manifest lists twice is stored once.
    pub(crate) extents: BTreeMap<Digest, Extent>,
}

impl Contents {
    /// The digest of the application's state, which names it in a restore.
    pub fn digest(&self) -> Digest {
        self.manifest.id().digest
    }

    /// Oldest first.
    pub(crate) fn chunks(&self) -> impl DoubleEndedIterator<Item = Digest> + use<'_> {
        self.manifest.chunks(Space::Application).iter().map(|chunk| chunk.digest)
    }

    /// All that comes before the first chunk.
    pub(crate) fn encode(header: &BackupHeader) -> Vec<u8> {
        let length = header.encoded_len() as u32;
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &length.to_le_bytes(), &header.encode_to_vec()].concat();
        bytes.extend(Digest::of(&bytes).0);
        bytes
    }

    pub(crate) fn read(mut file: impl Read, path: &Path) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        let mut read = |bytes: &mut Vec<u8>, more: usize| {
            file.by_ref().take(more as u64).read_to_end(bytes).map(|got| got == more).map_err(failed("read", path))
        };
        let is_whole = read(&mut bytes, PREAMBLE_BYTES)?;
        if !bytes.starts_with(MAGIC) {
            return Err(unusable(path, if bytes.is_empty() { "it is empty" } else { "it is not a Spider backup" }));
        }
        let truncated = || unusable(path, "it is truncated, within its header");
        let damaged = || unusable(path, "its header is damaged");
        let ([_, _, version, length], true) = (bytes.as_chunks::<4>().0, is_whole) else { return Err(truncated()) };
        let (version, length) = (u32::from_le_bytes(*version), u32::from_le_bytes(*length) as usize);
        if version != VERSION {
            let reason = format!("it has format version {version}, and this release reads {VERSION}; upgrade Spider");
            return Err(unusable(path, reason));
        }
        if length > MAX_HEADER_BYTES {
            return Err(damaged());
        }
        if !read(&mut bytes, length + CHECKSUM_BYTES)? {
            return Err(truncated());
        }
        let (covered, checksum) = bytes.split_at(PREAMBLE_BYTES + length);
        if Digest::of(covered).0 != checksum {
            return Err(damaged());
        }
        let header = BackupHeader::decode(&covered[PREAMBLE_BYTES..]).map_err(|_| damaged())?;
        Self::check(&header, bytes.len() as u64).map_err(|reason| unusable(path, reason))
    }

    fn check(header: &BackupHeader, mut end: u64) -> Result<Self, String> {
        let origin =
            Origin::check(&header.provenance.clone().unwrap_or_default()).map_err(|error| error.to_string())?;
        if Digest::of(&header.manifest) != origin.id.digest {
            return Err("its list of chunks is not the one that was signed".into());
        }
        let manifest = Manifest::decode(&header.manifest).map_err(|error| format!("its list of chunks: {error}"))?;
        let (manifest, mut extents) = (manifest.only(Space::Application), BTreeMap::new());
        for chunk in manifest.chunks(Space::Application) {
            extents.entry(chunk.digest).or_insert_with(|| {
                let offset = end;
                end += u64::from(chunk.bytes);
                Extent { offset, bytes: chunk.bytes as usize }
            });
        }
        let taken = UNIX_EPOCH + Duration::from_millis(header.time_ms.min(MAX_TIME_MS));
        Ok(Self { origin, taken, bytes: end, manifest, extents })
    }
}
