//! A chunk: a stretch of one space's changes, oldest first.

use spider_core::limits::{KIB, MIB};
use spider_core::storage::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use crate::format::{Fields, FormatError, Kind, Parsed};

pub const CHUNK: Kind = Kind(b"SPCH");
/// No chunk is larger.
pub const MAX_CHUNK_BYTES: usize = MAX_VALUE_BYTES + MIB;
pub const FULL_CHUNK_BYTES: usize = 960 * KIB;
/// A checksum, the key's length and the value's.
pub const ENTRY_HEADER_BYTES: usize = 10;
const DELETED: u32 = u32::MAX;

const _: () = assert!(FULL_CHUNK_BYTES + ENTRY_HEADER_BYTES + MAX_KEY_BYTES + MAX_VALUE_BYTES <= MAX_CHUNK_BYTES);

/// One change. Of a space's entries for a key, the last one counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    /// `None` deletes the key.
    pub value: Option<&'a [u8]>,
}

impl<'a> Entry<'a> {
    pub(crate) fn size(&self) -> usize {
        ENTRY_HEADER_BYTES + self.key.len() + self.value.map_or(0, <[u8]>::len)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend([0; 4]);
        out.extend((self.key.len() as u16).to_le_bytes());
        out.extend(self.value.map_or(DELETED, |value| value.len() as u32).to_le_bytes());
        out.extend(self.key);
        out.extend(self.value.unwrap_or_default());
        let checksum = crc32fast::hash(&out[start + 4..]);
        out[start..start + 4].copy_from_slice(&checksum.to_le_bytes());
    }

    /// The entry at the start of `bytes`.
    pub(crate) fn decode(bytes: &'a [u8]) -> Parsed<Self> {
        let mut fields = Fields(bytes);
        let checksum = fields.u32()?;
        let key_length = usize::from(u16::from_le_bytes(fields.array()?));
        let value_length = Some(fields.u32()?).filter(|length| *length != DELETED).map(|length| length as usize);
        if key_length > MAX_KEY_BYTES || value_length > Some(MAX_VALUE_BYTES) {
            return Err(FormatError::Invalid("an entry is too long"));
        }
        let key = fields.take(key_length)?;
        let entry = Self { key, value: value_length.map(|length| fields.take(length)).transpose()? };
        if crc32fast::hash(&bytes[4..entry.size()]) == checksum { Ok(entry) } else { Err(FormatError::Checksum) }
    }
}

/// The entries of a chunk, in order. An error is the last item.
pub fn chunk_entries(chunk: &[u8]) -> impl Iterator<Item = Result<Entry<'_>, FormatError>> {
    let header = CHUNK.fields(chunk);
    let rest = header.as_ref().map_or(&[][..], |fields| fields.0);
    header.err().map(Err).into_iter().chain(entries(rest, 0).map(|item| item.map(|(_, entry)| entry)))
}

/// The entries of `rest`, each with its offset in a chunk that has `rest` at `offset`.
pub fn entries(mut rest: &[u8], mut offset: usize) -> impl Iterator<Item = Parsed<(usize, Entry<'_>)>> {
    std::iter::from_fn(move || {
        if rest.is_empty() {
            return None;
        }
        let (start, entry) = (offset, Entry::decode(rest));
        let size = entry.as_ref().map_or(rest.len(), Entry::size);
        (rest, offset) = (&rest[size..], offset + size);
        Some(entry.map(|entry| (start, entry)))
    })
}
