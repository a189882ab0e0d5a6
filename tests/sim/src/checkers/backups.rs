//! A backup holds the store as it was at one point of the ledger.

use bytes::Bytes;
use spider_core::application::{Application, Caller};
use spider_core::client::Call;
use spider_core::proto::Rights;
use spider_core::storage::{Space, Store};
use spider_kv::KeyValueStore;
use spider_store::{ChunkStore, Options, chunk_entries};

use super::ledger::Ledger;
use super::violation;
use crate::operation::{Answer, CallId, Key, Operation};
use crate::workload::REGISTERS;
use crate::world::writes_in;

/// What the checkers know of a backup.
pub struct Snapshot {
    pub revision: u64,
    /// All that led up to it.
    pub(super) ledger: Ledger,
}

pub fn check<'a>(chunks: impl Iterator<Item = &'a Bytes>, ledger: &Ledger) -> Snapshot {
    let mut store = ChunkStore::in_memory(Options::default());
    let state = store.state_mut(Space::Application);
    for entry in chunks.flat_map(|chunk| chunk_entries(chunk)) {
        let Ok(entry) = entry else { violation!(Backups, "a certified chunk is malformed") };
        match entry.value {
            Some(value) => state.put(entry.key, Bytes::copy_from_slice(value)),
            None => state.delete(entry.key),
        }
    }
    let (kv, sound) = (KeyValueStore::default(), "a state in memory can be read");
    let (revision, writes) = (kv.revision(state).expect(sound), writes_in(state).expect(sound));
    let Some(ledger) = ledger.up_to(writes as usize, revision) else {
        violation!(Backups, "a backup has revision {revision} after {writes} writes, which the store never had");
    };
    let rights = Rights { admin: true, ..Rights::default() };
    for key in (0..REGISTERS).map(Key::Register) {
        let read = Operation::Get(key);
        let Call::StrongRead(framed) = read.to_call(CallId(0)) else { unreachable!() };
        let (_, query) = CallId::split(&framed).expect("it starts with its number");
        let result = kv.query(state, revision, Caller { rights: &rights, budget: usize::MAX }, &query).expect(sound);
        let found = result.and_then(|result| read.read_answer(&result));
        if found != Some(Answer::Value(ledger.value_at(key, revision))) {
            violation!(Backups, "a backup of revision {revision} has {found:?} in {key:?}");
        }
    }
    Snapshot { revision, ledger }
}
