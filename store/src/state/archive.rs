//! The store's files: chunks and manifests named by their hashes, and the catalog that says which of them count.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use bytes::Bytes;
use spider_core::crypto::Digest;
use spider_core::storage::{Result, StorageError};

use super::manifest::Manifest;
use crate::disk::{Context, Disk, replace};
use crate::format::{Fields, FormatError, Kind, Parsed, put_bytes, put_count};

pub const DIRECTORY: &str = "store";
const CHUNKS: &str = "store/chunks";
const CATALOG_PATH: &str = "store/catalog";
const CATALOG: Kind = Kind(b"SPCA");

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
    pub notes: BTreeMap<Vec<u8>, Bytes>,
}

impl Catalog {
    pub fn forget(&mut self, manifest: &Arc<Manifest>) {
        self.checkpoints.retain(|kept| !Arc::ptr_eq(kept, manifest));
        self.target.take_if(|target| Arc::ptr_eq(target, manifest));
    }

    fn save(&self, disk: &dyn Disk) -> Result<()> {
        let mut body = Vec::new();
        for manifests in [self.checkpoints.as_slice(), self.target.as_slice()] {
            put_count(&mut body, manifests.len());
            body.extend(manifests.iter().flat_map(|manifest| manifest.id().digest.0));
        }
        put_count(&mut body, self.notes.len());
        for (name, value) in &self.notes {
            put_bytes(&mut body, name);
            put_bytes(&mut body, value);
        }
        CATALOG.save(disk, CATALOG_PATH, &body)
    }

    fn load(disk: &dyn Disk) -> Result<Self> {
        let note = |fields: &mut Fields| Ok((fields.bytes()?.to_vec(), Bytes::copy_from_slice(fields.bytes()?)));
        let digests = |fields: &mut Fields| -> Parsed<Vec<Digest>> { fields.list(Fields::digest) };
        let (checkpoints, target, notes) =
            CATALOG.load(disk, CATALOG_PATH, |fields| Ok((digests(fields)?, digests(fields)?, fields.list(note)?)))?;
        let manifest = |digest: &Digest| {
            Manifest::decode(&read(disk, digest)?).map(Arc::new).map_err(|error| error.damage(&path(digest)))
        };
        let checkpoints = checkpoints.iter().map(manifest).collect::<Result<_>>()?;
        Ok(Self { checkpoints, target: target.first().map(manifest).transpose()?, notes })
    }
}

pub struct Archive {
    pub disk: Arc<dyn Disk>,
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

fn read(disk: &dyn Disk, digest: &Digest) -> Result<Vec<u8>> {
    let path = path(digest);
    let bytes = disk.read(&path).context("read", &path)?;
    if Digest::of(&bytes) == *digest { Ok(bytes) } else { Err(FormatError::Checksum.damage(&path)) }
}

impl Archive {
    pub fn create(disk: &dyn Disk) -> Result<()> {
        for directory in [DIRECTORY, CHUNKS] {
            disk.create_directory(directory).context("create", directory)?;
        }
        Catalog::default().save(disk)
    }

    pub fn open(disk: Arc<dyn Disk>) -> Result<Self> {
        let catalog = Catalog::load(&*disk)?;
        // The last process may have died between a rename and its sync.
        for directory in [CHUNKS, DIRECTORY] {
            disk.sync_directory(directory).context("sync", directory)?;
        }
        let names = disk.list(CHUNKS).context("list", CHUNKS)?;
        let files: BTreeSet<Digest> = names.iter().filter_map(|name| name.parse().ok()).collect();
        if let Some(lost) = catalog.checkpoints.iter().flat_map(|kept| kept.files()).find(|it| !files.contains(it)) {
            return Err(StorageError::Damaged(format!("{} is missing", path(&lost))));
        }
        let pinned = catalog.checkpoints.iter().chain(&catalog.target).map(Arc::downgrade).collect();
        Ok(Self { disk, shelf: Mutex::new(Shelf { catalog, released: Vec::new(), files, pinned, failure: None }) })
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
        let scratch = match writer {
            Writer::Transfer => "store/chunks/fetched.new",
            Writer::Worker => "store/chunks/saved.new",
        };
        replace(&*self.disk, scratch, &path(&digest), bytes)?;
        self.shelf().files.insert(digest);
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        self.disk.sync_directory(CHUNKS).context("sync", CHUNKS)
    }

    /// A whole file, checked against its name.
    pub fn read(&self, digest: &Digest) -> Result<Vec<u8>> {
        read(&*self.disk, digest)
    }

    /// Those of `digests` that have no file, each once.
    pub fn missing(&self, digests: impl Iterator<Item = Digest>) -> Vec<Digest> {
        let (shelf, mut seen) = (self.shelf(), BTreeSet::new());
        digests.filter(|digest| !shelf.files.contains(digest) && seen.insert(*digest)).collect()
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
            self.disk.remove(&path(&digest)).context("remove", &path(&digest))?;
        }
        Ok(())
    }
}
