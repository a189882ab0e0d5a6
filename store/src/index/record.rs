//! The values that an index stores.

use fjall::Slice;
use prost::encoding::{decode_varint, encode_varint};
use spider_core::crypto::Digest;
use spider_core::storage::Result;

use super::{concat, mismatch};
use crate::format::{Kind, Parsed};
use crate::state::chunk::{ENTRY_HEADER_BYTES, MAX_CHUNK_BYTES};

/// A value up to this size is in the index too, which saves a read for little space.
const INLINE_BYTES: usize = 128;
const STAMP: Kind = Kind(b"SPIX");

/// Where an entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    pub chunk: u64,
    pub offset: usize,
    pub size: usize,
}

pub struct Record {
    pub location: Location,
    bytes: Slice,
    value_start: usize,
}

impl Record {
    pub fn encode(location: Location, value: &[u8]) -> Slice {
        let mut numbers = [0; 30];
        let mut unused = &mut numbers[..];
        for number in [location.chunk, location.offset as u64, location.size as u64] {
            encode_varint(number, &mut unused);
        }
        let unused = unused.len();
        concat(&numbers[..numbers.len() - unused], if value.len() <= INLINE_BYTES { value } else { &[] })
    }

    pub fn decode(bytes: Slice) -> Result<Self> {
        let mut rest = &bytes[..];
        let mut number = |most| decode_varint(&mut rest).ok().filter(|number| *number <= most).ok_or_else(mismatch);
        let (chunk, most) = (number(u64::MAX)?, MAX_CHUNK_BYTES as u64);
        let location = Location { chunk, offset: number(most)? as usize, size: number(most)? as usize };
        Ok(Self { location, value_start: bytes.len() - rest.len(), bytes })
    }

    pub fn without_value(location: Location) -> Self {
        Self { location, bytes: Slice::empty(), value_start: 0 }
    }

    pub fn inline_value(&self, key: &[u8]) -> Option<&[u8]> {
        let value = &self.bytes[self.value_start..];
        (ENTRY_HEADER_BYTES + key.len() + value.len() == self.location.size).then_some(value)
    }
}

/// Says that an index reflects the chunks from `first` to `number`.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub first: u64,
    /// Links the digests of all chunks before `number`.
    pub past: Digest,
    pub number: u64,
    /// Chunk `number` as it was. It may have grown since.
    pub digest: Digest,
    pub bytes: u32,
}

impl Stamp {
    pub fn encode(&self) -> Slice {
        let (first, number, bytes) = (self.first.to_le_bytes(), self.number.to_le_bytes(), self.bytes.to_le_bytes());
        [&STAMP.header()[..], &first, &self.past.0, &number, &self.digest.0, &bytes].concat().into()
    }

    pub fn decode(bytes: &[u8]) -> Parsed<Self> {
        let mut fields = STAMP.fields(bytes)?;
        let (first, past) = (fields.u64()?, fields.digest()?);
        Ok(Self { first, past, number: fields.u64()?, digest: fields.digest()?, bytes: fields.u32()? })
    }
}
