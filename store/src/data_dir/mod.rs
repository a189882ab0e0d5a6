//! A replica's data directory: whose it is, who has it open, and its log and store.

mod salvage;

use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spider_core::crypto::{Digest, PublicKey};
use spider_core::storage::Result;

use crate::disk::{Context, Disk, RealDisk, is_disk_failure};
use crate::findings::Findings;
use crate::format::FormatError;
use crate::label::{COPY_PATH, Identity, Label, LabelFile, PATH as LABEL_PATH, Phase};
use crate::state::archive::{self, Archive};
use crate::{ChunkStore, MemoryDisk, Options, SegmentLog, log};

const LOCK_PATH: &str = "lock";
pub const DAMAGED: &str = "damaged";
const PARTS: [&str; 2] = [log::DIRECTORY, archive::DIRECTORY];

/// Why a directory was refused. Nothing in it has changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error("the data directory {0:?} is in use by another process; stop that one, or choose another directory")]
    InUse(PathBuf),
    #[error("the data directory {path:?} belongs to cluster {found}, not {expected}; choose another directory")]
    OtherCluster { path: PathBuf, found: Digest, expected: Digest },
    #[error(
        "the data directory {path:?} belongs to replica {found}, not {expected}; use that key, or another directory"
    )]
    OtherReplica { path: PathBuf, found: PublicKey, expected: PublicKey },
    #[error("cannot use the data directory {path:?}: {cause}")]
    Unusable { path: PathBuf, cause: String },
    /// The disk is full, read-only or failing, so a later try may succeed.
    #[error("the disk failed: cannot open the data directory {path:?}: {cause}")]
    DiskFailed { path: PathBuf, cause: String },
}

impl OpenError {
    fn of(path: &Path, error: &io::Error, cause: String) -> Self {
        let path = path.into();
        if is_disk_failure(error) { Self::DiskFailed { path, cause } } else { Self::Unusable { path, cause } }
    }
}

/// What a directory holds.
pub struct Contents {
    pub log: SegmentLog,
    /// The log's records, oldest first.
    pub records: Vec<Bytes>,
    pub store: ChunkStore,
}

/// A directory that this process alone may use. Keep it for as long as its [`Contents`].
pub struct DataDir {
    disk: Arc<dyn Disk>,
    label: Arc<LabelFile>,
    options: Options,
    findings: Findings,
    riddle: Option<salvage::Riddle>,
    /// A real directory's path, and its lock.
    real: Option<(PathBuf, fs::File)>,
}

impl DataDir {
    /// Locks the directory, which is made if it is missing, and checks that it is this replica's.
    pub fn open(path: &Path, identity: Identity, options: Options) -> std::result::Result<Self, OpenError> {
        let unusable = |error: io::Error| OpenError::of(path, &error, error.to_string());
        let root = std::path::absolute(path).map_err(unusable)?;
        create_durably(&root).map_err(unusable)?;
        let lock = fs::File::options().append(true).create(true).open(root.join(LOCK_PATH)).map_err(unusable)?;
        lock_soon(&lock).map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::InUse(path.into()),
            TryLockError::Error(error) => unusable(error),
        })?;
        Self::new(Arc::new(RealDisk { root: root.clone() }), identity, options, Some((root, lock))).check_owner(path)
    }

    /// The same on a simulated disk. The store then has no thread, and does its work inside `poll`.
    pub fn in_memory(disk: &MemoryDisk, identity: Identity, options: Options) -> std::result::Result<Self, OpenError> {
        Self::new(Arc::new(disk.clone()), identity, options, None).check_owner(Path::new("memory"))
    }

    fn new(disk: Arc<dyn Disk>, identity: Identity, options: Options, real: Option<(PathBuf, fs::File)>) -> Self {
        let label = LabelFile::new(disk.clone(), Label::new(identity));
        Self { disk, label, options, findings: Findings::default(), riddle: None, real }
    }

    fn check_owner(self, path: &Path) -> std::result::Result<Self, OpenError> {
        let (path, expected) = (path.to_owned(), self.label.get().identity);
        let label = match self.disk.read(LABEL_PATH) {
            Ok(bytes) => Label::decode(&bytes),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(FormatError::Truncated),
            Err(error) => return Err(OpenError::of(&path, &error, format!("{LABEL_PATH}: {error}"))),
        };
        // Only a directory that holds something is anybody's.
        let holds_log = self.disk.list(log::DIRECTORY).is_ok();
        let label = match (label, self.disk.read(COPY_PATH)) {
            (Err(error), Ok(copy)) if holds_log && !matches!(error, FormatError::Version(_)) => Label::decode(&copy),
            (label, _) => label,
        };
        match label {
            Ok(Label { identity: found, .. }) if found.cluster != expected.cluster => {
                Err(OpenError::OtherCluster { path, found: found.cluster, expected: expected.cluster })
            }
            Ok(Label { identity: found, .. }) if found.replica != expected.replica => {
                Err(OpenError::OtherReplica { path, found: found.replica, expected: expected.replica })
            }
            Err(error @ FormatError::Version(_)) => Err(OpenError::Unusable { path, cause: error.to_string() }),
            // `load` reports a damaged label.
            _ => {
                label.into_iter().for_each(|found| self.label.adopt(found));
                Ok(self)
            }
        }
    }

    /// Opens the log and the store, which are empty in a new directory. Drop the last contents first.
    ///
    /// The store's thread calls `wake` whenever `poll` has news. After `StorageError::Damaged`, from here or from the
    /// contents, call [`Self::salvage`].
    pub fn load(&self, wake: impl Fn() + Send + 'static) -> Result<Contents> {
        let disk = &*self.disk;
        let names = disk.list("").context("list", "the data directory")?;
        disk.sync_directory("").context("sync", "the data directory")?;
        let has = |name: &str| names.iter().any(|found| found == name);
        let mut phase = if [LABEL_PATH, DAMAGED].into_iter().chain(PARTS).any(has) {
            let bytes = disk.read(LABEL_PATH).context("read", LABEL_PATH)?;
            self.label.adopt(Label::decode(&bytes).map_err(|error| error.in_sealed(LABEL_PATH))?);
            self.label.get().phase
        } else {
            self.enter(Phase::Creating)?
        };
        if phase == Phase::SettingAside {
            disk.create_directory(DAMAGED).context("create", DAMAGED)?;
            for part in PARTS.into_iter().filter(|part| has(part)) {
                let aside = format!("{DAMAGED}/{part}");
                disk.remove(&aside).and_then(|()| disk.rename(part, &aside)).context("set aside", part)?;
            }
            disk.sync_directory("").context("sync", "the data directory")?;
            phase = self.enter(Phase::Creating)?;
        }
        if phase == Phase::Creating {
            SegmentLog::create(disk)?;
            Archive::create(disk)?;
            disk.sync_directory("").context("sync", "the data directory")?;
            self.enter(Phase::Ready)?;
        }
        self.label.copy()?;
        let (log, records) = SegmentLog::open(self.disk.clone(), self.options)?;
        let records = records.into_iter().map(|(_, record)| record).collect();
        let archive = Archive::open(self.disk.clone(), self.findings.clone())?;
        let store = match &self.real {
            Some((root, _)) => ChunkStore::open_threaded(archive, root, self.options, wake)?,
            None => ChunkStore::open_inline(archive, self.options)?,
        };
        Ok(Contents { log, records, store: store.labelled(self.label.clone()) })
    }

    /// Gives up the log and the store together. The next `load` moves them to `damaged/`, in place of any earlier
    /// ones, and starts empty.
    pub fn set_aside(&mut self) -> Result<()> {
        self.disk.remove(DAMAGED).context("remove", DAMAGED)?;
        self.label.change(|label| (label.phase, label.was_damaged) = (Phase::SettingAside, true))
    }

    /// Whether a log was ever set aside here. If so, an empty one does not mean that the replica never voted.
    pub fn was_damaged(&self) -> bool {
        self.label.get().was_damaged
    }

    fn enter(&self, phase: Phase) -> Result<Phase> {
        self.label.change(|label| label.phase = phase).map(|()| phase)
    }
}

/// Waits half a second, because a process that was just killed holds its lock until its last sync returns.
fn lock_soon(file: &fs::File) -> std::result::Result<(), TryLockError> {
    for _ in 0..50 {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
            outcome => return outcome,
        }
    }
    Err(TryLockError::WouldBlock)
}

/// Syncs each new directory into its parent, or a power loss could take it with all that was synced inside.
fn create_durably(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    create_durably(parent)?;
    fs::create_dir_all(path)?;
    fs::File::open(parent)?.sync_all()
}
