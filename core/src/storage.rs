//! What the protocol needs of a disk. `spider-store` implements it.

use std::ops::{Bound, ControlFlow};

use bytes::Bytes;
use prost::Message;

use crate::crypto::Digest;
use crate::level::Level;
use crate::types::Seq;

/// After any of these the replica stops: its driver drops it, and starts over from what the disk holds.
#[derive(Clone, Debug, thiserror::Error, PartialEq, Eq)]
pub enum StorageError {
    /// A write, sync or read failed. What was synced before is still good.
    #[error("the disk failed: {0}")]
    Io(String),
    /// Synced data is not what was written. The replica has to mend it, with `repair`.
    #[error("stored data is damaged: {0}")]
    Damaged(String),
}

pub type Result<T> = std::result::Result<T, StorageError>;

/// An agreement replica's write-ahead log. Opening one yields the records that survived, oldest first.
pub trait Log: Send {
    /// Queues a record, which is needed until a `release` of at least `until`.
    fn append(&mut self, until: Seq, record: Bytes);
    /// Makes all queued records durable.
    fn sync(&mut self) -> Result<()>;
    /// Syncs, and then may drop any of the oldest records whose `until` is at most `seq`.
    fn release(&mut self, seq: Seq) -> Result<()>;
}

/// The notes that are also read when the replica cannot run. The first two hold a `Certificate`, and the last a `Chain`.
pub(crate) const STABLE_NOTE: &str = "stable";
pub(crate) const DIRECTORY_NOTE: &str = "directory";
pub(crate) const CHAIN_NOTE: &str = "chain";

/// The longest key of a [`State`].
pub const MAX_KEY_BYTES: usize = 32 * 1024;
/// The longest value of a [`State`].
pub const MAX_VALUE_BYTES: usize = 4 * 1024 * 1024;

pub type KeyRange<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

/// Gets each key, and a function that reads its value. It may read the same state again.
pub type Visitor<'a> = dyn FnMut(&[u8], &dyn Fn() -> Result<Bytes>) -> Result<ControlFlow<()>> + 'a;

/// An ordered map of bytes, to read.
pub trait ReadState {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;
    /// Visits the range in order, until the visitor breaks. A range that ends before it starts is empty.
    fn scan(&self, range: KeyRange<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()>;
}

/// An ordered map of bytes. Changes are visible at once, and durable with the next checkpoint.
pub trait State: ReadState {
    fn put(&mut self, key: &[u8], value: Bytes);
    fn delete(&mut self, key: &[u8]);
}

/// The two maps of a [`Store`]. Each has chunks of its own, so a restore can take the application's alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Space {
    Protocol,
    Application,
}

/// A checkpoint, named by the hash of its manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CheckpointId {
    pub seq: Seq,
    pub digest: Digest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreEvent {
    /// This checkpoint is synced.
    Saved(CheckpointId),
    /// This checkpoint is synced, and both spaces now hold exactly its state.
    Installed(CheckpointId),
}

/// The manifests and chunks that a store has found damaged or missing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ChunkDamage {
    /// How many in all.
    pub found: u64,
    /// Those that it still needs a sound copy of, in ascending order.
    pub open: Vec<Digest>,
}

/// A replica's replicated state, with its checkpoints.
///
/// A store opens at its newest saved or installed checkpoint. A checkpoint's digest depends only on the changes and
/// the `checkpoint` calls since the store was empty, whether this store made them or installed their result.
pub trait Store: Send {
    fn state(&self, space: Space) -> &dyn ReadState;
    fn state_mut(&mut self, space: Space) -> &mut dyn State;

    /// Starts to save the present state. Later changes are not part of it.
    fn checkpoint(&mut self, seq: Seq);
    /// How many checkpoints and installs have not yet been reported by `poll`.
    fn backlog(&self) -> usize;
    /// The next finished checkpoint or install, in the order of the calls.
    fn poll(&mut self) -> Result<Option<StoreEvent>>;
    /// The checkpoints that are kept, oldest first.
    fn checkpoints(&self) -> Vec<CheckpointId>;
    /// Drops the checkpoints older than `seq`, except the newest one of all. A restart may bring them back.
    fn release(&mut self, seq: Seq) -> Result<()>;
    /// Durably empties both spaces, and drops every checkpoint, unreported event and transfer. Notes stay.
    fn clear(&mut self) -> Result<()>;

    /// The manifest or chunk with this hash, if a kept checkpoint or the transfer has it, and it is sound.
    fn chunk(&self, digest: &Digest) -> Result<Option<Bytes>>;
    /// Damage is an error only once the state cannot be read or saved. Until then it shows here.
    fn damage(&self) -> ChunkDamage {
        ChunkDamage::default()
    }
    /// Replaces a damaged chunk. The caller has checked its hash.
    fn repair_chunk(&mut self, _digest: Digest, _data: Bytes) -> Result<()> {
        Ok(())
    }
    /// Makes this certified manifest the target of a transfer, and returns the chunks that are still missing.
    /// Chunks of the target are kept, across restarts too. Those of an earlier target are kept if this one has them.
    fn begin_transfer(&mut self, manifest: Bytes) -> Result<Vec<Digest>>;
    /// Adds a missing chunk of the target. The caller has checked its hash.
    fn add_chunk(&mut self, digest: Digest, data: Bytes) -> Result<()>;
    /// Gives up the target, if it is this manifest, and the chunks that only it has.
    fn cancel_transfer(&mut self, _manifest: &Digest) {}
    /// Starts to replace the state and all checkpoints with the target, which must be complete. The state must not be
    /// used until `Installed`. Unless `distrust` is set, what the store shares with the target may be reused.
    fn install(&mut self, distrust: bool);
    /// Like `checkpoint`, but the application's space becomes the target's, whose chunks must all be there. The
    /// protocol's space stays this store's own. The state must not be used until this checkpoint's `Saved`.
    fn adopt_application(&mut self, seq: Seq);

    /// From now on `chunk` also serves exactly these manifests and their chunks, if they are pinned already or kept
    /// checkpoints. A restart ends all pins.
    fn pin(&mut self, manifests: &[Digest]);
    /// Pins a manifest of the application's present state alone, and gives its digest. It is no checkpoint, and has no
    /// effect on the digest of any. The backlog must be empty.
    fn preview(&mut self, seq: Seq) -> Result<Digest>;

    /// A small value of this replica alone, outside every checkpoint.
    fn note(&self, name: &str) -> Result<Option<Bytes>>;
    /// Replaces a note, atomically and durably.
    fn set_note(&mut self, name: &str, value: Bytes) -> Result<()>;

    /// The highest level that `raise_level` was ever given, on this disk. It outlasts `clear` and the loss of the store.
    fn level(&self) -> Level {
        Level::FIRST
    }

    /// Durably keeps out releases that do not run this level. Call it before anything of that level is written.
    fn raise_level(&mut self, _level: Level) -> Result<()> {
        Ok(())
    }
}

/// Decodes what this replica stored.
pub fn decode_stored<M: Message + Default>(what: &str, bytes: Bytes) -> Result<M> {
    M::decode(bytes).map_err(|error| StorageError::Damaged(format!("{what}: {error}")))
}

pub fn load<M: Message + Default>(state: &dyn ReadState, key: &[u8]) -> Result<Option<M>> {
    state.get(key)?.map(|bytes| decode_stored("an entry of the state", bytes)).transpose()
}

/// Every entry whose key starts with `tag`, with the rest of its key.
pub(crate) fn load_table<M: Message + Default>(state: &dyn ReadState, tag: u8) -> Result<Vec<(Vec<u8>, M)>> {
    let mut rows = Vec::new();
    state.scan((Bound::Included(&[tag]), Bound::Excluded(&[tag + 1])), Direction::Forward, &mut |key, value| {
        rows.push((key[1..].to_vec(), decode_stored("a table of the state", value()?)?));
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(rows)
}

/// Keeps earlier releases away from the store's disk. No mark may keep this release away.
pub(crate) fn mark_level(store: &mut dyn Store, level: Level) -> Result<()> {
    let level = level.min(Level::NEWEST);
    if level > store.level() { store.raise_level(level) } else { Ok(()) }
}
