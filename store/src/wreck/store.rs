//! A wreck as a `Store`, so that it serves and fetches chunks as any other does.

use std::collections::BTreeSet;

use bytes::Bytes;
use spider_core::crypto::Digest;
use spider_core::level::Level;
use spider_core::storage::{
    CheckpointId, ChunkDamage, Direction, KeyRange, ReadState, Result, Space, State, StorageError, Store, StoreEvent,
    Visitor,
};
use spider_core::types::Seq;

use super::Wreck;
use crate::Manifest;
use crate::disk::unless_damaged;
use crate::state::{archive, unusable};

/// The state of a store that cannot be opened.
pub struct Closed;

fn closed<T>() -> Result<T> {
    Err(StorageError::Io("the state cannot be used while the store is being mended".into()))
}

impl ReadState for Closed {
    fn get(&self, _: &[u8]) -> Result<Option<Bytes>> {
        closed()
    }

    fn scan(&self, _: KeyRange<'_>, _: Direction, _: &mut Visitor<'_>) -> Result<()> {
        closed()
    }
}

/// No checkpoint can follow, so changes have nowhere to go.
impl State for Closed {
    fn put(&mut self, _: &[u8], _: Bytes) {}
    fn delete(&mut self, _: &[u8]) {}
}

impl Store for Wreck {
    fn backlog(&self) -> usize {
        self.events.len() + usize::from(!self.is_examined)
    }

    fn poll(&mut self) -> Result<Option<StoreEvent>> {
        if !self.is_examined {
            self.examine()?;
        }
        self.events.pop_front().transpose()
    }

    fn checkpoints(&self) -> Vec<CheckpointId> {
        self.whole.clone()
    }

    fn chunk(&self, digest: &Digest) -> Result<Option<Bytes>> {
        Ok(unless_damaged(archive::read(&*self.disk, digest))?.map(Bytes::from))
    }

    fn begin_transfer(&mut self, bytes: Bytes) -> Result<Vec<Digest>> {
        let digest = Manifest::decode(&bytes).map_err(|error| unusable("manifest", error))?.id().digest;
        self.listing.target = Some(digest);
        self.add(digest, &bytes)?;
        let wanted: BTreeSet<_> = self.files_of(&digest).into_iter().collect();
        let own = self.own_files();
        let outdated: Vec<_> = self.fetched.extract_if(.., |file| !wanted.contains(file)).collect();
        outdated.iter().filter(|file| !own.contains(file)).try_for_each(|file| self.remove(file))?;
        Ok(wanted.difference(&self.sound).copied().collect())
    }

    fn add_chunk(&mut self, digest: Digest, data: Bytes) -> Result<()> {
        self.fetched.insert(digest);
        self.add(digest, &data)
    }

    fn install(&mut self, distrust: bool) {
        let target = self.listing.target.take().and_then(|target| self.manifests.get(&target));
        let target = target.filter(|target| target.files().all(|file| self.sound.contains(&file))).map(Manifest::id);
        let Some(id) = target else {
            return self.events.push_back(Err(StorageError::Io("no transfer is complete".into())));
        };
        (self.listing.checkpoints, self.whole) = (vec![id.digest], vec![id]);
        self.drops_index |= distrust;
        self.review();
        self.events.push_back(Ok(StoreEvent::Installed(id)));
    }

    fn damage(&self) -> ChunkDamage {
        self.findings.report()
    }

    fn repair_chunk(&mut self, digest: Digest, data: Bytes) -> Result<()> {
        self.add(digest, &data)
    }

    fn note(&self, name: &str) -> Result<Option<Bytes>> {
        Ok(self.listing.notes.get(name.as_bytes()).cloned())
    }

    /// Like all else, it becomes durable with `finish`.
    fn set_note(&mut self, name: &str, value: Bytes) -> Result<()> {
        self.listing.notes.insert(name.into(), value);
        Ok(())
    }

    fn level(&self) -> Level {
        self.level
    }

    /// It gives up nothing, and so has nothing to pin either.
    fn release(&mut self, _: Seq) -> Result<()> {
        Ok(())
    }

    fn pin(&mut self, _: &[Digest]) {}

    fn state(&self, _: Space) -> &dyn ReadState {
        &self.state
    }

    fn state_mut(&mut self, _: Space) -> &mut dyn State {
        &mut self.state
    }

    fn checkpoint(&mut self, _: Seq) {
        self.events.push_back(closed());
    }

    fn adopt_application(&mut self, _: Seq) {
        self.events.push_back(closed());
    }

    fn clear(&mut self) -> Result<()> {
        closed()
    }

    fn preview(&mut self, _: Seq) -> Result<Digest> {
        closed()
    }
}
