//! The records of one sync, spread over whole sectors so that a tear can be told from damage.
//!
//! A disk writes a sector entirely or not at all. So after a crash each sector is either new and sound, or holds what
//! it held before: zeros, a sector of an earlier segment, or one of an earlier torn frame. Anything else is damage.

use bytes::Bytes;
use spider_core::types::Seq;

use crate::disk::SECTOR_BYTES;
use crate::format::{Fields, FormatError, Parsed, put_bytes};

/// Each sector ends with its frame's start and checksum, its own checksum, and its segment's number.
const PAYLOAD_BYTES: usize = SECTOR_BYTES - 16;
const CHECKED_BYTES: usize = SECTOR_BYTES - 8;
const LENGTH_BYTES: usize = 4;

type Sector = [u8; SECTOR_BYTES];

/// Records that wait for a sync.
pub struct Frame {
    /// The length of the records, and the records.
    payload: Vec<u8>,
    pub until: Seq,
}

impl Default for Frame {
    fn default() -> Self {
        Self { payload: vec![0; LENGTH_BYTES], until: Seq(0) }
    }
}

impl Frame {
    pub fn push(&mut self, until: Seq, record: &[u8]) {
        self.payload.extend(until.0.to_le_bytes());
        put_bytes(&mut self.payload, record);
        self.until = self.until.max(until);
    }

    pub fn is_empty(&self) -> bool {
        self.payload.len() == LENGTH_BYTES
    }

    pub fn sectors(&self) -> usize {
        self.payload.len().div_ceil(PAYLOAD_BYTES)
    }

    /// The sectors to write from sector `start` of `segment`.
    pub fn encode(mut self, segment: u32, start: usize) -> Vec<u8> {
        let length = u32::try_from(self.payload.len() - LENGTH_BYTES).expect("a sync covers less than 4 GiB");
        self.payload[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
        let checksum = crc32fast::hash(&self.payload);
        let mut out = Vec::with_capacity(self.sectors() * SECTOR_BYTES);
        for (position, part) in (start..).zip(self.payload.chunks(PAYLOAD_BYTES)) {
            let from = out.len();
            out.extend(part);
            out.resize(from + PAYLOAD_BYTES, 0);
            out.extend((start as u32).to_le_bytes());
            out.extend(checksum.to_le_bytes());
            out.extend(sector_checksum(&out[from..], segment, position).to_le_bytes());
            out.extend(segment.to_le_bytes());
        }
        out
    }
}

/// Covers the sector's place too, so that a leftover or misplaced one never passes.
fn sector_checksum(checked: &[u8], segment: u32, position: usize) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&(u64::from(segment) << 32 | position as u64).to_le_bytes());
    hasher.update(checked);
    hasher.finalize()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Found {
    Part { start: usize, checksum: u32 },
    Unwritten,
    Damaged,
}

fn inspect(sector: &Sector, segment: u32, position: usize) -> Found {
    let word = |index: usize| u32::from_le_bytes(sector[PAYLOAD_BYTES..].as_chunks().0[index]);
    if word(2) == sector_checksum(&sector[..CHECKED_BYTES], segment, position) && word(0) != 0 {
        Found::Part { start: word(0) as usize, checksum: word(1) }
    } else if word(3) < segment {
        // The number is written last, so this also holds for a write that stopped inside the sector.
        Found::Unwritten
    } else {
        Found::Damaged
    }
}

/// The whole frames of a segment.
pub struct Scan {
    /// Each with its `until`.
    pub records: Vec<(Seq, Bytes)>,
    pub until: Seq,
    /// The sectors at which the last frame starts and ends.
    pub last: usize,
    pub end: usize,
}

/// Reads frames from sector 1, up to the first that is torn or unwritten.
pub fn scan(bytes: &[u8], segment: u32) -> Parsed<Scan> {
    let sectors = bytes.as_chunks().0;
    let mut scan = Scan { records: Vec::new(), until: Seq(0), last: 1, end: 1 };
    while let Some(payload) = read_frame(sectors, segment, scan.end)? {
        let mut fields = Fields(Fields(&payload).bytes()?);
        while !fields.0.is_empty() {
            let until = Seq(fields.u64()?);
            scan.until = scan.until.max(until);
            scan.records.push((until, Bytes::copy_from_slice(fields.bytes()?)));
        }
        scan.last = scan.end;
        scan.end += payload.len() / PAYLOAD_BYTES;
    }
    // A frame is only written once the one before it is synced.
    for (position, sector) in sectors.iter().enumerate().skip(scan.end) {
        if sector.ends_with(&segment.to_le_bytes())
            && matches!(inspect(sector, segment, position), Found::Part { start, .. } if start > scan.end)
        {
            return Err(FormatError::Invalid("a synced record is missing before later ones"));
        }
    }
    Ok(scan)
}

fn read_frame(sectors: &[Sector], segment: u32, start: usize) -> Parsed<Option<Vec<u8>>> {
    let Some(first) = sectors.get(start) else { return Ok(None) };
    let frame = match inspect(first, segment, start) {
        Found::Damaged => return Err(FormatError::Checksum),
        frame @ Found::Part { start: claimed, .. } if claimed == start => frame,
        _ => return Ok(None),
    };
    let count = (Fields(first).u32()? as usize + LENGTH_BYTES).div_ceil(PAYLOAD_BYTES);
    let parts = sectors.get(start..start + count).ok_or(FormatError::Truncated)?;
    let mut payload = Vec::with_capacity(count * PAYLOAD_BYTES);
    for (position, sector) in (start..).zip(parts) {
        match inspect(sector, segment, position) {
            Found::Damaged => return Err(FormatError::Checksum),
            found if found == frame => payload.extend(&sector[..PAYLOAD_BYTES]),
            _ => return Ok(None),
        }
    }
    Ok(Some(payload))
}
