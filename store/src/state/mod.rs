//! The replicated state: changes in memory, checkpoints in chunks, and an index into those.

mod append;
pub mod archive;
pub mod catalog;
pub mod chunk;
pub mod manifest;
mod overlay;
mod replay;
mod runner;
mod saved;
mod worker;

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use spider_core::canary::Canary;
use spider_core::crypto::Digest;
use spider_core::level::Level;
use spider_core::storage::{
    CheckpointId, ChunkDamage, ReadState, Result, Space, State, StorageError, Store, StoreEvent,
};
use spider_core::types::Seq;

use self::archive::{Archive, Writer};
use self::chunk::{FULL_CHUNK_BYTES, chunk_entries};
use self::manifest::Manifest;
use self::overlay::Overlay;
use self::runner::{Inline, Runner, Threaded};
use self::worker::{Finished, Job, Outcome, Step, Worker};
use crate::disk::{Context, unless_damaged};
use crate::findings::Findings;
use crate::format::FormatError;
use crate::label::LabelFile;
use crate::{MemoryDisk, Options, index};

pub const INDEX: &str = "store/index";

/// The [`Store`] of a [`DataDir`](crate::DataDir).
pub struct ChunkStore {
    /// Indexed by `Space`.
    spaces: [Overlay; 2],
    archive: Arc<Archive>,
    /// Those that were reported and not released, oldest first.
    checkpoints: Vec<Arc<Manifest>>,
    target: Option<Arc<Manifest>>,
    /// What backups are reading. Holding a manifest keeps its files.
    pinned: Vec<Arc<Manifest>>,
    failure: Option<StorageError>,
    runner: Box<dyn Runner>,
    level: Level,
    /// Where the level is kept, unless the store has no data directory around it.
    label: Option<Arc<LabelFile>>,
}

impl ChunkStore {
    /// An empty store on a [`MemoryDisk`] of its own. It does its work inside `poll`.
    pub fn in_memory(options: Options) -> Self {
        let disk = Arc::new(MemoryDisk::new(0));
        Archive::create(&*disk)
            .and_then(|()| Self::open_inline(Archive::open(disk, Findings::default())?, options))
            .expect("a new memory disk has no faults")
    }

    pub(crate) fn open_inline(archive: Archive, options: Options) -> Result<Self> {
        let archive = Arc::new(archive);
        let worker = Worker::open(archive.clone(), chunk_bytes(options), index::in_memory()?)?;
        Ok(Self::new(archive, worker.spaces().map(Overlay::new), Box::new(Inline::new(worker))))
    }

    /// `root` is where the disk is, for the index's engine, which opens its own files.
    pub(crate) fn open_threaded(
        archive: Archive,
        root: &Path,
        options: Options,
        wake: impl Fn() + Send + 'static,
    ) -> Result<Self> {
        let archive = Arc::new(archive);
        let open = || Worker::open(archive.clone(), chunk_bytes(options), index::on_disk(&root.join(INDEX))?);
        // Not only after damage: an index whose creation was cut short fails to open with a plain I/O error.
        let worker = open().or_else(|error| {
            if error == index::still_open() || names(&error, archive::CHUNKS) {
                return Err(error);
            }
            tracing::warn!(%error, "building the store's index afresh from its chunks");
            archive.disk.remove(INDEX).context("remove", INDEX)?;
            open()
        })?;
        Ok(Self::new(archive, worker.spaces().map(Overlay::new), Box::new(Threaded::start(worker, wake)?)))
    }

    fn new(archive: Arc<Archive>, spaces: [Overlay; 2], runner: Box<dyn Runner>) -> Self {
        let catalog = archive.catalog();
        let (checkpoints, target) = (catalog.checkpoints, catalog.target);
        Self {
            spaces,
            archive,
            checkpoints,
            target,
            pinned: Vec::new(),
            failure: None,
            runner,
            level: Level::FIRST,
            label: None,
        }
    }

    pub(crate) fn labelled(self, label: Arc<LabelFile>) -> Self {
        Self { level: label.get().level, label: Some(label), ..self }
    }

    fn next_finished(&mut self, wait: bool) -> Result<Option<Finished>> {
        self.failure.clone().map_or(Ok(()), Err)?;
        self.runner.next(wait).inspect_err(|error| self.failure = Some(error.clone()))
    }

    fn sweep(&mut self) {
        self.runner.submit(Job::Release(Vec::new()));
    }

    /// Ends the transfer, whose target must have all chunks of `spaces`.
    fn take_target(&mut self, spaces: &[Space]) -> Result<Arc<Manifest>> {
        let is_complete = |target: &Arc<Manifest>| {
            spaces.iter().flat_map(|space| target.chunks(*space)).all(|chunk| self.archive.has(&chunk.digest))
        };
        self.target.take().filter(is_complete).ok_or_else(|| StorageError::Io("no transfer is complete".into()))
    }
}

fn chunk_bytes(options: Options) -> usize {
    options.chunk_bytes.min(FULL_CHUNK_BYTES)
}

fn names(error: &StorageError, part: &str) -> bool {
    matches!(error, StorageError::Damaged(why) if why.contains(part))
}

/// Whether the error comes from a check of a chunk or of the index, and not from making sense of sound bytes.
pub fn is_in_files(error: &StorageError) -> bool {
    names(error, archive::CHUNKS) || names(error, "the store's index")
}

/// What others sent says nothing of this disk, so it is never `Damaged`.
pub fn unusable(what: &str, error: FormatError) -> StorageError {
    StorageError::Io(format!("cannot use a transferred {what}: {error}"))
}

impl Store for ChunkStore {
    fn state(&self, space: Space) -> &dyn ReadState {
        &self.spaces[space as usize]
    }

    fn state_mut(&mut self, space: Space) -> &mut dyn State {
        &mut self.spaces[space as usize]
    }

    fn checkpoint(&mut self, seq: Seq) {
        self.runner.submit(Job::Checkpoint(seq, self.spaces.each_mut().map(|space| Step::Append(space.freeze()))));
    }

    fn backlog(&self) -> usize {
        self.spaces[0].backlog()
    }

    fn poll(&mut self) -> Result<Option<StoreEvent>> {
        if Canary::DiscardOnDamage.is_loose() {
            self.damage().open.iter().try_for_each(|digest| self.archive.read(digest).map(drop))?;
        }
        let Some(Finished { outcome, manifest, spaces }) = self.next_finished(false)? else { return Ok(None) };
        self.spaces.iter_mut().zip(spaces).for_each(|(space, saved)| space.advance(saved));
        let id = manifest.id();
        if outcome == Outcome::Saved {
            self.checkpoints.push(manifest);
            return Ok(Some(StoreEvent::Saved(id)));
        }
        self.checkpoints = vec![manifest];
        self.sweep();
        Ok(Some(StoreEvent::Installed(id)))
    }

    fn checkpoints(&self) -> Vec<CheckpointId> {
        self.checkpoints.iter().map(|manifest| manifest.id()).collect()
    }

    fn release(&mut self, seq: Seq) -> Result<()> {
        let older = ..self.checkpoints.len().saturating_sub(1);
        let mut released: Vec<_> = self.checkpoints.extract_if(older, |kept| kept.id().seq < seq).collect();
        // A replica that has got past its target by executing will never install it.
        let overtaken = self.target.take_if(|target| released.iter().any(|own| own.id() == target.id()));
        released.extend(overtaken);
        if !released.is_empty() {
            self.runner.submit(Job::Release(released));
        }
        Ok(())
    }

    fn clear(&mut self) -> Result<()> {
        self.runner.submit(Job::Clear);
        let cleared = loop {
            if let Some(finished) = self.next_finished(true)?.filter(|it| it.outcome == Outcome::Cleared) {
                break finished;
            }
        };
        (self.spaces, self.checkpoints, self.target) = (cleared.spaces.map(Overlay::new), Vec::new(), None);
        self.sweep();
        Ok(())
    }

    fn chunk(&self, digest: &Digest) -> Result<Option<Bytes>> {
        let mut held = self.pinned.iter().chain(self.checkpoints.iter().rev()).chain(&self.target);
        let is_kept = held.any(|kept| kept.files().any(|file| file == *digest));
        if !is_kept || self.archive.findings.has(digest) {
            return Ok(None);
        }
        Ok(unless_damaged(self.archive.read(digest))?.map(Bytes::from))
    }

    fn damage(&self) -> ChunkDamage {
        self.archive.findings.report()
    }

    fn repair_chunk(&mut self, digest: Digest, data: Bytes) -> Result<()> {
        self.archive.add(Writer::Transfer, digest, &data)?;
        self.archive.sync()
    }

    fn begin_transfer(&mut self, manifest: Bytes) -> Result<Vec<Digest>> {
        let manifest = Manifest::decode(&manifest).map_err(|error| unusable("manifest", error))?;
        let target = self.archive.add_manifest(Writer::Transfer, manifest)?;
        self.archive.commit(|catalog| catalog.target = Some(target.clone()))?;
        let missing = self.archive.missing(target.files());
        self.target = Some(target);
        self.sweep();
        Ok(missing)
    }

    fn add_chunk(&mut self, digest: Digest, data: Bytes) -> Result<()> {
        let chunks = self.target.iter().flat_map(|target| target.all_chunks());
        let sizes: Vec<_> = chunks.filter(|chunk| chunk.digest == digest).map(|chunk| chunk.bytes as usize).collect();
        if sizes.is_empty() {
            return Ok(());
        }
        if sizes.iter().any(|size| *size != data.len()) {
            return Err(unusable("chunk", FormatError::Invalid("its size is not the one in the manifest")));
        }
        chunk_entries(&data).try_for_each(|entry| entry.map(drop)).map_err(|error| unusable("chunk", error))?;
        self.archive.add(Writer::Transfer, digest, &data)?;
        self.archive.sync()
    }

    fn cancel_transfer(&mut self, manifest: &Digest) {
        if let Some(target) = self.target.take_if(|target| target.id().digest == *manifest) {
            self.runner.submit(Job::Release(vec![target]));
        }
    }

    fn install(&mut self, distrust: bool) {
        let target = self.take_target(&[Space::Protocol, Space::Application]);
        self.spaces.iter_mut().for_each(Overlay::abandon);
        self.runner.submit(target.map_or_else(Job::Fail, |target| Job::Install { target, distrust }));
    }

    fn adopt_application(&mut self, seq: Seq) {
        let target = self.take_target(&[Space::Application]);
        let [protocol, application] = &mut self.spaces;
        let own = Step::Append(protocol.freeze());
        application.abandon();
        self.runner.submit(target.map_or_else(Job::Fail, |target| Job::Checkpoint(seq, [own, Step::Adopt(target)])));
    }

    fn pin(&mut self, manifests: &[Digest]) {
        let held = || self.pinned.iter().chain(&self.checkpoints);
        let wanted = manifests.iter().filter_map(|digest| held().find(|held| held.id().digest == *digest));
        let wanted: Vec<_> = wanted.cloned().collect();
        let frees_some = self.pinned.iter().any(|pinned| !manifests.contains(&pinned.id().digest));
        self.pinned = wanted;
        if frees_some {
            self.sweep();
        }
    }

    fn preview(&mut self, seq: Seq) -> Result<Digest> {
        assert_eq!(self.backlog(), 0, "a preview builds on the newest checkpoint");
        self.runner.submit(Job::Preview(seq, self.spaces[Space::Application as usize].recent().clone()));
        let finished = self.next_finished(true)?.ok_or_else(|| StorageError::Io("a preview was lost".into()))?;
        let digest = finished.manifest.id().digest;
        self.pinned.push(finished.manifest);
        Ok(digest)
    }

    fn note(&self, name: &str) -> Result<Option<Bytes>> {
        Ok(self.archive.catalog().notes.remove(name.as_bytes()))
    }

    fn set_note(&mut self, name: &str, value: Bytes) -> Result<()> {
        self.archive.commit(|catalog| _ = catalog.notes.insert(name.into(), value))
    }

    fn level(&self) -> Level {
        self.level
    }

    fn raise_level(&mut self, level: Level) -> Result<()> {
        if level > self.level {
            self.label
                .iter()
                .try_for_each(|file| file.change(|label| label.level = level).and_then(|()| file.copy()))?;
            self.level = level;
        }
        Ok(())
    }
}
