//! The list of a checkpoint's chunks, whose hash names the checkpoint.

use bytes::Bytes;
use spider_core::crypto::Digest;
use spider_core::storage::{CheckpointId, Space};
use spider_core::types::Seq;

use super::chunk::MAX_CHUNK_BYTES;
use crate::format::{Fields, FormatError, HEADER_BYTES, Kind, Parsed, put_count};

const MANIFEST: Kind = Kind(b"SPMF");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkRef {
    pub digest: Digest,
    pub bytes: u32,
    /// The size of its entries that still give a key its value.
    pub(crate) live: u32,
}

/// All changes to one space, as numbered chunks. The oldest are dropped once nothing in them counts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    /// The number of `chunks[0]`.
    pub first: u64,
    /// Links the digests of all dropped chunks, so that two chains can prove a common past.
    pub dropped: Digest,
    pub chunks: Vec<ChunkRef>,
}

impl Default for Chain {
    fn default() -> Self {
        Self { first: 0, dropped: Digest([0; 32]), chunks: Vec::new() }
    }
}

pub fn link(past: Digest, chunk: Digest) -> Digest {
    Digest::of([past.0, chunk.0].as_flattened())
}

impl Chain {
    pub fn end(&self) -> u64 {
        self.first + self.chunks.len() as u64
    }

    /// Where the chunk with this number is in `chunks`.
    pub fn position(&self, number: u64) -> Option<usize> {
        (self.first..self.end()).contains(&number).then(|| (number - self.first) as usize)
    }

    /// Links the digests of all chunks before `chunks[position]`.
    pub fn past(&self, position: usize) -> Digest {
        self.chunks[..position].iter().fold(self.dropped, |past, chunk| link(past, chunk.digest))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.first.to_le_bytes());
        out.extend(self.dropped.0);
        put_count(out, self.chunks.len());
        for chunk in &self.chunks {
            out.extend(chunk.digest.0);
            out.extend(chunk.bytes.to_le_bytes());
            out.extend(chunk.live.to_le_bytes());
        }
    }

    fn parse(fields: &mut Fields) -> Parsed<Self> {
        let (first, dropped) = (fields.u64()?, fields.digest()?);
        if first > u64::MAX / 2 {
            return Err(FormatError::Invalid("a chunk's number is impossible"));
        }
        let chunks = fields.list(|fields| {
            let chunk = ChunkRef { digest: fields.digest()?, bytes: fields.u32()?, live: fields.u32()? };
            let possible = (HEADER_BYTES + chunk.live as usize..=MAX_CHUNK_BYTES).contains(&(chunk.bytes as usize));
            possible.then_some(chunk).ok_or(FormatError::Invalid("a chunk's size is impossible"))
        })?;
        Ok(Self { first, dropped, chunks })
    }
}

/// What a checkpoint consists of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    id: CheckpointId,
    bytes: Bytes,
    /// Indexed by `Space`.
    pub(crate) chains: [Chain; 2],
}

impl Manifest {
    pub(crate) fn new(seq: Seq, chains: [Chain; 2]) -> Self {
        let mut bytes = MANIFEST.header();
        bytes.extend(seq.0.to_le_bytes());
        chains.iter().for_each(|chain| chain.encode(&mut bytes));
        Self { id: CheckpointId { seq, digest: Digest::of(&bytes) }, bytes: bytes.into(), chains }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut fields = MANIFEST.fields(bytes)?;
        let (seq, chains) = (Seq(fields.u64()?), [Chain::parse(&mut fields)?, Chain::parse(&mut fields)?]);
        fields.end().map(|()| Self::new(seq, chains))
    }

    pub fn encode(&self) -> Bytes {
        self.bytes.clone()
    }

    pub fn id(&self) -> CheckpointId {
        self.id
    }

    /// The chunks of one space, oldest first.
    pub fn chunks(&self, space: Space) -> &[ChunkRef] {
        &self.chains[space as usize].chunks
    }

    /// This manifest with sequence number 0 and the other space empty. Its digest is the digest of `space`, and a
    /// transfer of it fetches nothing else.
    pub fn only(&self, space: Space) -> Self {
        let mut chains = <[Chain; 2]>::default();
        chains[space as usize] = self.chains[space as usize].clone();
        Self::new(Seq(0), chains)
    }

    pub(crate) fn all_chunks(&self) -> impl Iterator<Item = &ChunkRef> {
        self.chains.iter().flat_map(|chain| &chain.chunks)
    }

    /// The files that the checkpoint needs: this manifest's, and its chunks'.
    pub(crate) fn files(&self) -> impl Iterator<Item = Digest> {
        self.all_chunks().map(|chunk| chunk.digest).chain([self.id.digest])
    }
}
