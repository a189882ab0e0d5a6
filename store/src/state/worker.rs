//! The store's slow work, which is done one job at a time.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use spider_core::crypto::Digest;
use spider_core::storage::{Result, Space, StorageError};
use spider_core::types::Seq;

use super::append::append;
use super::archive::{Archive, Writer};
use super::manifest::Manifest;
use super::overlay::Changes;
use super::replay::{Replay, Source};
use super::saved::Saved;
use crate::index::Index;

/// What becomes of one space in a checkpoint.
pub enum Step {
    Append(Arc<Changes>),
    Adopt(Arc<Manifest>),
}

pub enum Job {
    Checkpoint(Seq, [Step; 2]),
    Install {
        target: Arc<Manifest>,
        distrust: bool,
    },
    Clear,
    /// Appends changes to the application's chain on the side. Neither the catalog nor the index hears of it.
    Preview(Seq, Changes),
    /// Lets go of these manifests, and removes the files that nothing needs.
    Release(Vec<Arc<Manifest>>),
    /// Reports a misuse in its turn.
    Fail(StorageError),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Saved,
    Installed,
    Cleared,
    Previewed,
}

pub struct Finished {
    pub outcome: Outcome,
    pub manifest: Arc<Manifest>,
    pub spaces: [Saved; 2],
}

pub struct Worker {
    pub stopping: Arc<AtomicBool>,
    archive: Arc<Archive>,
    chunk_bytes: usize,
    indexes: [Index; 2],
    newest: Arc<Manifest>,
    /// The file that was checked last.
    scrubbed: Option<Digest>,
}

fn empty() -> Arc<Manifest> {
    Arc::new(Manifest::new(Seq(0), Default::default()))
}

impl Worker {
    pub fn open(archive: Arc<Archive>, chunk_bytes: usize, indexes: [Index; 2]) -> Result<Self> {
        let newest = archive.catalog().checkpoints.pop().unwrap_or_else(empty);
        let mut worker = Self { stopping: Arc::default(), archive, chunk_bytes, indexes, newest, scrubbed: None };
        worker.archive.sweep()?;
        worker.catch_up([Source::Unknown; 2])?;
        Ok(worker)
    }

    pub fn spaces(&self) -> [Saved; 2] {
        [Space::Protocol, Space::Application].map(|space| {
            let index = self.indexes[space as usize].snapshot();
            Saved::new(self.archive.disk.clone(), self.newest.clone(), space, index)
        })
    }

    pub fn run(&mut self, job: Job) -> Result<Option<Finished>> {
        let (outcome, sources) = match job {
            Job::Checkpoint(seq, steps) => (Outcome::Saved, self.save(seq, steps)?),
            Job::Install { target, distrust } => {
                if distrust {
                    self.indexes.iter_mut().try_for_each(Index::reset)?;
                }
                self.archive.sync()?;
                self.archive.commit(|catalog| {
                    catalog.forget(&target);
                    catalog.checkpoints = vec![target.clone()];
                })?;
                self.newest = target;
                (Outcome::Installed, [Source::Unknown; 2])
            }
            Job::Clear => {
                self.archive.commit(|catalog| (catalog.checkpoints, catalog.target) = (Vec::new(), None))?;
                self.newest = empty();
                (Outcome::Cleared, [Source::Unknown; 2])
            }
            Job::Preview(seq, changes) => {
                let space = Space::Application as usize;
                let (base, index) = (&self.newest.chains[space], self.indexes[space].snapshot());
                let chains = [Default::default(), append(&self.archive, self.chunk_bytes, base, &index, &changes)?];
                let manifest = self.archive.add_manifest(Writer::Worker, Manifest::new(seq, chains))?;
                return Ok(Some(Finished { outcome: Outcome::Previewed, manifest, spaces: self.spaces() }));
            }
            Job::Release(manifests) => {
                self.archive.release(manifests);
                return self.archive.sweep().map(|()| None);
            }
            Job::Fail(error) => return Err(error),
        };
        self.catch_up(sources)?;
        Ok(Some(Finished { outcome, manifest: self.newest.clone(), spaces: self.spaces() }))
    }

    fn save(&mut self, seq: Seq, steps: [Step; 2]) -> Result<[Source; 2]> {
        let chain = |space: usize| match &steps[space] {
            Step::Append(changes) => {
                let (base, index) = (&self.newest.chains[space], self.indexes[space].snapshot());
                append(&self.archive, self.chunk_bytes, base, &index, changes)
            }
            Step::Adopt(target) => Ok(target.chains[space].clone()),
        };
        let manifest = self.archive.add_manifest(Writer::Worker, Manifest::new(seq, [chain(0)?, chain(1)?]))?;
        self.archive.commit(|catalog| {
            catalog.checkpoints.push(manifest.clone());
            for step in &steps {
                if let Step::Adopt(target) = step {
                    catalog.forget(target);
                }
            }
        })?;
        self.newest = manifest;
        Ok(steps.map(|step| if matches!(step, Step::Append(_)) { Source::Appended } else { Source::Unknown }))
    }

    fn catch_up(&mut self, sources: [Source; 2]) -> Result<()> {
        for ((index, chain), source) in self.indexes.iter_mut().zip(&self.newest.chains).zip(sources) {
            Replay { archive: &self.archive, chunk_bytes: self.chunk_bytes, stopping: &self.stopping, chain, source }
                .run(index)?;
        }
        Ok(())
    }

    /// Checks the next file, so that damage is found while the peers still have good copies. Returns false at the end
    /// of each round.
    pub fn scrub(&mut self) -> bool {
        self.scrubbed = self.archive.file_after(self.scrubbed);
        // The archive notes damage. Any other failure is for the next write to meet.
        self.scrubbed.inspect(|digest| _ = self.archive.read(digest)).is_some()
    }
}
