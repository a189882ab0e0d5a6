//! The store's files: chunks and manifests named by their hashes, and the catalog that says which of them count.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use spider_core::crypto::Digest;
use spider_core::storage::{Result, StorageError};

use super::catalog::{Listing, Notes};
use super::manifest::Manifest;
use crate::disk::{Context, Disk, is_unreadable, replace};
use crate::findings::Findings;
use crate::format::FormatError;

pub const DIRECTORY: &str = "store";
pub const CHUNKS: &str = "store/chunks";

/// Each thread writes new files under a name of its own.
#[derive(Clone, Copy)]
pub enum Writer {
    Transfer,
    Worker,
}

/// Replacing this is what makes a checkpoint, an install or a note happen.
#[derive(Clone, Default)]
pub struct Catalog {
    /// Oldest first.
    pub checkpoints: Vec<Arc<Manifest>>,
    pub target: Option<Arc<Manifest>>,
    pub notes: Notes,
}

impl Catalog {
    pub fn forget(&mut self, manifest: &Arc<Manifest>) {
        self.checkpoints.retain(|kept| !Arc::ptr_eq(kept, manifest));
        self.target.take_if(|target| Arc::ptr_eq(target, manifest));
    }

    fn save(&self, disk: &dyn Disk) -> Result<()> {
        let digest = |manifest: &Arc<Manifest>| manifest.id().digest;
        let (checkpoints, target) = (self.checkpoints.iter().map(digest).collect(), self.target.as_ref().map(digest));
        Listing { checkpoints, target, notes: self.notes.clone() }.save(disk)
    }

    fn load(disk: &dyn Disk) -> Result<Self> {
        let Listing { checkpoints, target, notes } = Listing::load(disk)?;
        let manifest = |digest: &Digest| {
            Manifest::decode(&read(disk, digest)?).map(Arc::new).map_err(|error| error.damage(&path(digest)))
        };
        let checkpoints = checkpoints.iter().map(manifest).collect::<Result<_>>()?;
        Ok(Self { checkpoints, target: target.as_ref().map(manifest).transpose()?, notes })
    }
}

pub struct Archive {
    pub disk: Arc<dyn Disk>,
    pub findings: Findings,
    shelf: Mutex<Shelf>,
}

struct Shelf {
    /// As it is on the disk.
    catalog: Catalog,
    /// What the next catalog leaves out.
    released: Vec<Arc<Manifest>>,
    files: BTreeSet<Digest>,
    /// A file stays while anything holds a manifest that names it.
    pinned: Vec<Weak<Manifest>>,
    /// After a failed commit either catalog may be the durable one, so nothing more may change.
    failure: Option<StorageError>,
}

pub fn path(digest: &Digest) -> String {
    format!("{CHUNKS}/{digest}")
}

/// A chunk that the disk cannot read counts as damaged, since writing it anew mends a bad sector.
pub fn checked(read: std::io::Result<Vec<u8>>, path: &str) -> Result<Vec<u8>> {
    match read {
        Err(error) if is_unreadable(&error) => Err(StorageError::Damaged(format!("cannot read {path}: {error}"))),
        read => read.context("read", path),
    }
}

/// A whole file, checked against its name.
pub fn read(disk: &dyn Disk, digest: &Digest) -> Result<Vec<u8>> {
    let path = path(digest);
    let bytes = checked(disk.read(&path), &path)?;
    if Digest::of(&bytes) == *digest { Ok(bytes) } else { Err(FormatError::Checksum.damage(&path)) }
}

/// The file is durable after `sync`.
pub fn write(disk: &dyn Disk, writer: Writer, digest: &Digest, bytes: &[u8]) -> Result<()> {
    let scratch = match writer {
        Writer::Transfer => "store/chunks/fetched.new",
        Writer::Worker => "store/chunks/saved.new",
    };
    replace(disk, scratch, &path(digest), bytes)
}

pub fn sync(disk: &dyn Disk) -> Result<()> {
    disk.sync_directory(CHUNKS).context("sync", CHUNKS)
}

pub fn list(disk: &dyn Disk) -> Result<BTreeSet<Digest>> {
    Ok(disk.list(CHUNKS).context("list", CHUNKS)?.iter().filter_map(|name| name.parse().ok()).collect())
}

pub fn create_directories(disk: &dyn Disk) -> Result<()> {
    [DIRECTORY, CHUNKS].into_iter().try_for_each(|path| disk.create_directory(path).context("create", path))
}

impl Archive {
    pub fn create(disk: &dyn Disk) -> Result<()> {
        create_directories(disk)?;
        Catalog::default().save(disk)
    }

    pub fn open(disk: Arc<dyn Disk>, findings: Findings) -> Result<Self> {
        let catalog = Catalog::load(&*disk)?;
        // The last process may have died between a rename and its sync.
        for directory in [CHUNKS, DIRECTORY] {
            disk.sync_directory(directory).context("sync", directory)?;
        }
        let mut files = list(&*disk)?;
        let needed = catalog.checkpoints.iter().flat_map(|kept| kept.files());
        needed.filter(|digest| files.insert(*digest)).for_each(|lost| findings.add(lost));
        findings.retain(|digest| files.contains(digest));
        let pinned = catalog.checkpoints.iter().chain(&catalog.target).map(Arc::downgrade).collect();
        let shelf = Mutex::new(Shelf { catalog, released: Vec::new(), files, pinned, failure: None });
        Ok(Self { disk, findings, shelf })
    }

    fn shelf(&self) -> MutexGuard<'_, Shelf> {
        self.shelf.lock().expect("the store's other thread has not panicked")
    }

    pub fn catalog(&self) -> Catalog {
        self.shelf().catalog.clone()
    }

    pub fn commit(&self, change: impl FnOnce(&mut Catalog)) -> Result<()> {
        let mut shelf = self.shelf();
        shelf.failure.clone().map_or(Ok(()), Err)?;
        let mut next = shelf.catalog.clone();
        shelf.released.drain(..).for_each(|manifest| next.forget(&manifest));
        change(&mut next);
        next.save(&*self.disk).inspect_err(|error| shelf.failure = Some(error.clone()))?;
        shelf.catalog = next;
        Ok(())
    }

    /// Takes effect with the next commit, which saves two syncs for each checkpoint.
    pub fn release(&self, manifests: Vec<Arc<Manifest>>) {
        self.shelf().released.extend(manifests);
    }

    /// Keeps the manifest's files for as long as the result lives, and makes it and all added files durable.
    pub fn add_manifest(&self, writer: Writer, manifest: Manifest) -> Result<Arc<Manifest>> {
        let manifest = Arc::new(manifest);
        self.shelf().pinned.push(Arc::downgrade(&manifest));
        self.add(writer, manifest.id().digest, &manifest.encode())?;
        self.sync().map(|()| manifest)
    }

    pub fn add(&self, writer: Writer, digest: Digest, bytes: &[u8]) -> Result<()> {
        write(&*self.disk, writer, &digest, bytes)?;
        self.shelf().files.insert(digest);
        self.findings.close(&digest);
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        sync(&*self.disk)
    }

    /// A whole file, checked against its name. A damaged one is noted for repair.
    pub fn read(&self, digest: &Digest) -> Result<Vec<u8>> {
        let bytes = read(&*self.disk, digest);
        match bytes {
            Ok(_) => self.findings.close(digest),
            Err(StorageError::Damaged(_)) if self.has(digest) => self.findings.add(*digest),
            Err(_) => {}
        }
        bytes
    }

    /// Whether there is or should be such a file, sound or not.
    pub fn has(&self, digest: &Digest) -> bool {
        self.shelf().files.contains(digest)
    }

    /// The next file in the order of their names.
    pub fn file_after(&self, digest: Option<Digest>) -> Option<Digest> {
        self.shelf().files.range((digest.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)).next().copied()
    }

    /// Those of `digests` that have no file or a damaged one, each once.
    pub fn missing(&self, digests: impl Iterator<Item = Digest>) -> Vec<Digest> {
        let mut seen = BTreeSet::new();
        digests.filter(|digest| (!self.has(digest) || self.findings.has(digest)) && seen.insert(*digest)).collect()
    }

    /// Removes the files that nothing needs. Only the worker calls this, so it never meets a checkpoint half written.
    pub fn sweep(&self) -> Result<()> {
        let (mut garbage, pinned) = {
            let mut shelf = self.shelf();
            shelf.pinned.retain(|manifest| manifest.strong_count() > 0);
            (shelf.files.clone(), shelf.pinned.clone())
        };
        for manifest in pinned.iter().filter_map(Weak::upgrade) {
            manifest.files().for_each(|digest| _ = garbage.remove(&digest));
        }
        for digest in garbage {
            let mut shelf = self.shelf();
            // A transfer that has just begun may count on this file. It asks for another sweep.
            if shelf.pinned.len() != pinned.len() || shelf.failure.is_some() {
                break;
            }
            shelf.files.remove(&digest);
            self.findings.close(&digest);
            self.disk.remove(&path(&digest)).context("remove", &path(&digest))?;
        }
        Ok(())
    }
}
