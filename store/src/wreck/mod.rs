//! A damaged store, taken as a heap of files that each prove themselves by their hash.
//!
//! Until `finish` it only gains files. So a crash at any point leaves the store as damaged as it was, or less.

mod store;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use spider_core::crypto::Digest;
use spider_core::level::Level;
use spider_core::repair::Salvage;
use spider_core::storage::{CheckpointId, Result, Space, Store, StoreEvent};
use spider_core::types::Seq;

use self::store::Closed;
use crate::Manifest;
use crate::data_dir::DAMAGED;
use crate::disk::{Context, Disk};
use crate::findings::Findings;
use crate::state::INDEX;
use crate::state::archive::{self, Writer};
use crate::state::catalog::Listing;

const FILES_PER_POLL: usize = 8;

/// What the rest of the directory says of a store that is to be salvaged.
pub struct Circumstances {
    /// `None` if the catalog is lost.
    pub listing: Option<Listing>,
    pub records: Vec<(Seq, Bytes)>,
    pub level: Level,
    /// Nothing else explains the failure. If no chunk does either, the index is rebuilt.
    pub suspects_index: bool,
}

pub struct Wreck {
    disk: Arc<dyn Disk>,
    findings: Findings,
    has_catalog: bool,
    listing: Listing,
    records: Vec<(Seq, Bytes)>,
    level: Level,
    drops_index: bool,
    unexamined: Vec<Digest>,
    is_examined: bool,
    sound: BTreeSet<Digest>,
    /// Those of the listing that can be read.
    manifests: BTreeMap<Digest, Manifest>,
    /// The listed checkpoints that have all their chunks.
    whole: Vec<CheckpointId>,
    /// What transfers have added.
    fetched: BTreeSet<Digest>,
    events: VecDeque<Result<StoreEvent>>,
    state: Closed,
}

impl Wreck {
    pub fn open(disk: Arc<dyn Disk>, findings: Findings, circumstances: Circumstances) -> Result<Self> {
        let Circumstances { listing, records, level, suspects_index } = circumstances;
        archive::create_directories(&*disk)?;
        disk.sync_directory("").context("sync", "the data directory")?;
        let (sound, manifests, whole, fetched, events) = Default::default();
        Ok(Self {
            unexamined: archive::list(&*disk)?.into_iter().collect(),
            disk,
            findings,
            has_catalog: listing.is_some(),
            listing: listing.unwrap_or_default(),
            records,
            level,
            drops_index: suspects_index,
            is_examined: false,
            sound,
            manifests,
            whole,
            fetched,
            events,
            state: Closed,
        })
    }

    fn examine(&mut self) -> Result<()> {
        for digest in self.unexamined.split_off(self.unexamined.len().saturating_sub(FILES_PER_POLL)) {
            if let Some(bytes) = self.chunk(&digest)? {
                self.take_in(digest, &bytes);
            }
        }
        if self.unexamined.is_empty() {
            self.is_examined = true;
            if !self.has_catalog {
                let mut found: Vec<_> = self.manifests.values().map(Manifest::id).collect();
                found.sort_by_key(|id| id.seq);
                self.listing.checkpoints = found.iter().map(|id| id.digest).collect();
            }
            self.review();
            self.drops_index &= self.findings.report().open.is_empty();
        }
        Ok(())
    }

    fn take_in(&mut self, digest: Digest, bytes: &[u8]) {
        self.sound.insert(digest);
        let is_listed = self.listing.checkpoints.contains(&digest) || self.listing.target == Some(digest);
        let is_searching = !self.has_catalog && !self.is_examined;
        // The manifests of backups and restores have the application's space alone.
        let counts = |manifest: &Manifest| is_listed || !manifest.chunks(Space::Protocol).is_empty();
        if let Some(manifest) = (is_listed || is_searching).then(|| Manifest::decode(bytes).ok()).flatten() {
            self.manifests.extend(Some(manifest).filter(counts).map(|manifest| (digest, manifest)));
        }
    }

    fn files_of(&self, manifest: &Digest) -> Vec<Digest> {
        self.manifests.get(manifest).map_or(vec![*manifest], |manifest| manifest.files().collect())
    }

    fn own_files(&self) -> BTreeSet<Digest> {
        self.listing.checkpoints.iter().flat_map(|listed| self.files_of(listed)).collect()
    }

    /// Works out what the listed checkpoints lack, and reports those that have become whole.
    fn review(&mut self) {
        let (mut lacking, mut whole) = (BTreeSet::new(), Vec::new());
        for digest in &self.listing.checkpoints {
            let bad: Vec<_> = self.files_of(digest).into_iter().filter(|file| !self.sound.contains(file)).collect();
            whole.extend(self.manifests.get(digest).filter(|_| bad.is_empty()).map(Manifest::id));
            lacking.extend(bad);
        }
        self.findings.retain(|digest| lacking.contains(digest));
        lacking.into_iter().for_each(|digest| self.findings.add(digest));
        self.events.extend(whole.iter().filter(|id| !self.whole.contains(id)).map(|id| Ok(StoreEvent::Saved(*id))));
        self.whole = whole;
    }

    fn add(&mut self, digest: Digest, data: &[u8]) -> Result<()> {
        archive::write(&*self.disk, Writer::Transfer, &digest, data)?;
        self.take_in(digest, data);
        if self.findings.has(&digest) {
            // Its source may rot next, and a power cut must not take the last good copy.
            archive::sync(&*self.disk)?;
            self.review();
        }
        Ok(())
    }

    /// For the chunks of a checkpoint whose manifest is lost, which the store would remove.
    fn set_aside<'a>(&self, files: impl Iterator<Item = &'a Digest>) -> Result<()> {
        for directory in ["", archive::DIRECTORY, archive::CHUNKS].map(|path| format!("{DAMAGED}/{path}")) {
            self.disk.create_directory(directory.trim_end_matches('/')).context("create", &directory)?;
        }
        let set_aside =
            |path: String| self.disk.rename(&path, &format!("{DAMAGED}/{path}")).context("set aside", &path);
        files.map(archive::path).try_for_each(set_aside)
    }

    fn remove(&mut self, digest: &Digest) -> Result<()> {
        self.sound.remove(digest);
        self.disk.remove(&archive::path(digest)).context("remove", &archive::path(digest))
    }
}

impl Salvage for Wreck {
    fn has_catalog(&self) -> bool {
        self.has_catalog
    }

    fn has_sound_files(&self) -> bool {
        !self.sound.is_empty()
    }

    fn listed(&self) -> Vec<Option<CheckpointId>> {
        self.listing.checkpoints.iter().map(|digest| self.manifests.get(digest).map(Manifest::id)).collect()
    }

    fn take_records(&mut self) -> Vec<(Seq, Bytes)> {
        std::mem::take(&mut self.records)
    }

    fn finish(&mut self) -> Result<()> {
        let has_orphans = self.listed().last() == Some(&None);
        let mut kept: Vec<_> = self.listed().into_iter().flatten().map(|id| id.digest).collect();
        let end = kept.iter().rposition(|digest| self.whole.last().is_some_and(|newest| newest.digest == *digest));
        // As a transfer's target, a later checkpoint that is not whole keeps its sound chunks.
        let later = kept.split_off(end.map_or(0, |end| end + 1)).pop();
        let target = self.listing.target.filter(|target| self.manifests.contains_key(target));
        (self.listing.checkpoints, self.listing.target) = (kept, later.or(target));
        // A transfer takes any file that it finds for sound.
        let mut needed = self.own_files();
        for file in self.listing.target.map_or(Vec::new(), |target| self.files_of(&target)) {
            if needed.insert(file) && !self.sound.contains(&file) {
                self.remove(&file)?;
            }
        }
        if has_orphans {
            self.set_aside(self.sound.difference(&needed))?;
        }
        if self.drops_index {
            tracing::warn!("building the store's index afresh from its chunks");
            self.disk.remove(INDEX).context("remove", INDEX)?;
        }
        archive::sync(&*self.disk)?;
        self.listing.save(&*self.disk)
    }
}
