//! What a damage costs. Every driver of a replica leaves that decision to [`DataDir::salvage`].

use bytes::Bytes;
use spider_core::canary::Canary;
use spider_core::crypto::Digest;
use spider_core::repair::{Salvage, is_in_log};
use spider_core::storage::{Result, StorageError};
use spider_core::types::Seq;

use super::{DAMAGED, DataDir};
use crate::disk::{Context, unless_damaged};
use crate::label::{self, Label, Phase};
use crate::state::catalog::{self, Listing};
use crate::wreck::{Circumstances, Wreck};
use crate::{SegmentLog, log, state};

/// A failure that no checksum explains, with the newest checkpoint at the time.
pub(super) type Riddle = (StorageError, Option<Digest>);

impl DataDir {
    /// Deals with `error`, a `StorageError::Damaged`. Drop the contents first.
    ///
    /// Only damage to the log costs the log. The store loses nothing here: run the result with `spider_core::repair`,
    /// and then `load` again.
    pub fn salvage(&mut self, error: &StorageError) -> Result<Box<dyn Salvage>> {
        if Canary::DiscardOnDamage.is_loose() {
            self.set_aside()?;
            self.load(|| ())?;
        }
        let was_label_sound = self.mend_label()?;
        let records = self.mend_log(error)?;
        let mut listing = unless_damaged(Listing::load(&*self.disk))?;
        let is_explained = !was_label_sound || records.is_none() || listing.is_none();
        if !is_explained && !state::is_in_files(error) {
            // The first time, a wrong index may explain it. After that, the notes or the checkpoint itself must.
            let riddle = (error.clone(), listing.as_ref().and_then(|listing| listing.checkpoints.last().copied()));
            if self.riddle.replace(riddle.clone()) == Some(riddle) {
                self.move_aside(catalog::PATH, catalog::ASIDE)?;
                listing = None;
            }
        }
        let (records, level) = (records.unwrap_or_default(), self.label.get().level);
        let circumstances = Circumstances { listing, records, level, suspects_index: !is_explained };
        Ok(Box::new(Wreck::open(self.disk.clone(), self.findings.clone(), circumstances)?))
    }

    /// Returns whether it was sound.
    fn mend_label(&self) -> Result<bool> {
        let bytes = unless_damaged(self.disk.read(label::PATH).context("read", label::PATH))?.unwrap_or_default();
        if unless_damaged(Label::decode(&bytes).map_err(|error| error.in_sealed(label::PATH)))?.is_some() {
            return Ok(true);
        }
        let known = self.label.get();
        let copy = self.disk.read(label::COPY_PATH).ok().and_then(|copy| Label::decode(&copy).ok());
        // The copy may be from before a log was set aside.
        let copy = copy.map(|copy| Label { phase: Phase::Ready, was_damaged: true, ..copy });
        let label = match Label::recognize(known.identity, &bytes).or(copy) {
            Some(label) if label.identity == known.identity => label,
            // These may be another replica's votes, and another cluster's checkpoints.
            _ => {
                tracing::error!("nothing says whose data directory this is, so its log and catalog go to damaged/");
                self.move_log_aside()?;
                self.move_aside(catalog::PATH, catalog::ASIDE)?;
                Label { phase: Phase::Ready, was_damaged: true, ..known }
            }
        };
        self.label.change(|stored| *stored = label).map(|()| false)
    }

    /// The log's records, or `None` if it had to be replaced with an empty one.
    fn mend_log(&self, error: &StorageError) -> Result<Option<Vec<(Seq, Bytes)>>> {
        let opened = unless_damaged(SegmentLog::open(self.disk.clone(), self.options))?;
        if let Some((_, records)) = opened.filter(|_| !is_in_log(error)) {
            return Ok(Some(records));
        }
        tracing::error!("the log is damaged and goes to damaged/; the store stays");
        self.label.change(|label| label.was_damaged = true)?;
        self.move_log_aside()?;
        SegmentLog::create(&*self.disk)?;
        self.disk.sync_directory("").context("sync", "the data directory").map(|()| None)
    }

    /// A log without segments holds nothing, and must not displace one that does.
    fn move_log_aside(&self) -> Result<()> {
        let names = unless_damaged(self.disk.list(log::DIRECTORY).context("list", log::DIRECTORY))?;
        if names.is_some_and(|names| !names.iter().any(|name| name.ends_with(".segment"))) {
            return self.disk.remove(log::DIRECTORY).context("remove", log::DIRECTORY);
        }
        self.move_aside(log::DIRECTORY, &format!("{DAMAGED}/{}", log::DIRECTORY))
    }

    /// Moves `path`, if it exists, to its place in `damaged/`.
    fn move_aside(&self, path: &str, aside: &str) -> Result<()> {
        let disk = &*self.disk;
        let (parent, file) = path.rsplit_once('/').unwrap_or(("", path));
        let names = unless_damaged(disk.list(parent).context("list", parent))?.unwrap_or_default();
        if !names.iter().any(|found| found == file) {
            return Ok(());
        }
        disk.create_directory(DAMAGED).context("create", DAMAGED)?;
        disk.remove(aside).and_then(|()| disk.rename(path, aside)).context("set aside", path)?;
        disk.sync_directory(parent).context("sync the directory of", path)
    }
}
