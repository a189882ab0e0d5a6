//! Where everything lives in the replicated map.
//!
//! | Key | Value |
//! |---|---|
//! | `s` | the `Summary` |
//! | `b` | what was lately `Copied` |
//! | `k` key | the key's newest `Entry`, which may be a deletion |
//! | `c` position | a `Change`: the only copy of a value |
//! | `m` length, key, position | every 32nd `Entry` of a key |
//! | `l` lease | its `LeaseTerm` |
//! | `a` lease, key | nothing: the key is attached to the lease |
//! | `e` time, lease | nothing: the lease ends then |
//!
//! A key's entries form a chain from the newest back. The milestones under `m` shorten the walk along it, at a 32nd of
//! the cost of indexing every change.

use std::ops::{Bound, ControlFlow};

use bytes::Bytes;
use prost::Message;
use spider_core::storage::{Direction, ReadState, Result, State, StorageError, Visitor, load};

use crate::messages::stored::Summary;
use crate::messages::{Position, after_prefix};

const FORMAT: u32 = 1;
const SUMMARY: &[u8] = b"s";
pub const COPIED: &[u8] = b"b";
pub const HEADS: &[u8] = b"k";
pub const CHANGES: &[u8] = b"c";
pub const LEASES: &[u8] = b"l";
pub const EXPIRIES: &[u8] = b"e";

pub fn head(key: &[u8]) -> Vec<u8> {
    [HEADS, key].concat()
}

pub fn change(position: Position) -> [u8; 17] {
    let mut key = [CHANGES[0]; 17];
    key[1..9].copy_from_slice(&position.revision.to_be_bytes());
    key[9..].copy_from_slice(&position.index.to_be_bytes());
    key
}

pub fn is_milestone(depth: u64) -> bool {
    depth % 32 == 31
}

pub fn milestones(key: &[u8]) -> Vec<u8> {
    [b"m", &(key.len() as u16).to_be_bytes()[..], key].concat()
}

pub fn milestone(key: &[u8], position: Position) -> Vec<u8> {
    [&milestones(key), &change(position)[1..]].concat()
}

pub fn lease(id: i64) -> Vec<u8> {
    [LEASES, &id.to_be_bytes()].concat()
}

pub fn attachment(lease: i64, key: &[u8]) -> Vec<u8> {
    [b"a", &lease.to_be_bytes()[..], key].concat()
}

pub fn expiry(time_ms: u64, lease: i64) -> Vec<u8> {
    [EXPIRIES, &time_ms.to_be_bytes(), &lease.to_be_bytes()].concat()
}

/// The eight bytes at `offset` of a key that this module made.
pub fn number_at(key: &[u8], offset: usize) -> Result<u64> {
    let bytes = key.get(offset..).and_then(<[u8]>::first_chunk).ok_or_else(|| damaged("a key is cut short"))?;
    Ok(u64::from_be_bytes(*bytes))
}

pub fn damaged(what: &str) -> StorageError {
    StorageError::Damaged(format!("in the key-value store, {what}"))
}

pub fn load_summary(state: &dyn ReadState) -> Result<Summary> {
    match load::<Summary>(state, SUMMARY)? {
        None => Ok(Summary { format: FORMAT, revision: 1, compacted: -1, floor: -1, ..Summary::default() }),
        Some(summary) if summary.format == FORMAT => Ok(summary),
        // Not damage: a rebuild would fetch the same bytes.
        Some(summary) => Err(StorageError::Io(format!(
            "the key-value store has format {}, and this release reads {FORMAT}; upgrade it",
            summary.format
        ))),
    }
}

pub fn save_summary(state: &mut dyn State, summary: &Summary) {
    state.put(SUMMARY, encode(summary));
}

pub fn encode(message: &impl Message) -> Bytes {
    message.encode_to_vec().into()
}

/// Visits the keys that start with `table`, from `start` on.
pub fn scan_from(state: &dyn ReadState, table: &[u8], start: &[u8], visit: &mut Visitor<'_>) -> Result<()> {
    let end = after_prefix(table);
    let end = end.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
    state.scan((Bound::Included(start), end), Direction::Forward, visit)
}

/// Up to `limit` of the keys that start with `table`, from `start` on.
pub fn keys_from(state: &dyn ReadState, table: &[u8], start: &[u8], limit: usize) -> Result<Vec<Vec<u8>>> {
    let mut keys = Vec::new();
    scan_from(state, table, start, &mut |key, _| {
        keys.push(key.to_vec());
        Ok(proceed_if(keys.len() < limit))
    })?;
    Ok(keys)
}

pub fn proceed_if(condition: bool) -> ControlFlow<()> {
    if condition { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}
