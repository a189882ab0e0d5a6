//! Reading a data directory without opening it, as a backup does.

use std::path::{Path, PathBuf};

use bytes::Bytes;
use spider_core::crypto::Digest;

use crate::data_dir::DAMAGED;
use crate::disk::RealDisk;
use crate::state::archive;
use crate::state::catalog::{self, Listing};

/// Whatever can be read of one store. It changes no file and takes no lock.
pub struct Remains {
    disk: RealDisk,
    listing: Listing,
}

impl Remains {
    /// The directory's store, by its catalog and by one that was given up, and the store in `damaged/`.
    pub fn find(path: &Path) -> Vec<Self> {
        let places = [(path.into(), catalog::PATH), (path.into(), catalog::ASIDE), (path.join(DAMAGED), catalog::PATH)];
        let read = |(root, catalog): (PathBuf, &str)| {
            let disk = RealDisk { root };
            Self { listing: Listing::load_from(&disk, catalog).unwrap_or_default(), disk }
        };
        places.into_iter().filter(|(root, _)| root.join(archive::DIRECTORY).is_dir()).map(read).collect()
    }

    pub fn note(&self, name: &str) -> Option<Bytes> {
        self.listing.notes.get(name.as_bytes()).cloned()
    }

    /// The manifest or chunk with this hash, if it is here and sound.
    pub fn chunk(&self, digest: &Digest) -> Option<Bytes> {
        archive::read(&self.disk, digest).ok().map(Bytes::from)
    }
}
