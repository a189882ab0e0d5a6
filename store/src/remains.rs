//! Reading a data directory without opening it, as a backup does.

use std::path::Path;

use bytes::Bytes;
use spider_core::crypto::Digest;

use crate::data_dir::DAMAGED;
use crate::disk::RealDisk;
use crate::state::archive;
use crate::state::catalog::Listing;

/// Whatever can be read of one store. It changes no file and takes no lock.
pub struct Remains {
    disk: RealDisk,
    listing: Listing,
}

impl Remains {
    /// The directory's store and the one in its `damaged/`, where they exist.
    pub fn find(path: &Path) -> Vec<Self> {
        let roots = [path.to_owned(), path.join(DAMAGED)].into_iter();
        let disks = roots.filter(|root| root.join(archive::DIRECTORY).is_dir()).map(|root| RealDisk { root });
        disks.map(|disk| Self { listing: Listing::load(&disk).unwrap_or_default(), disk }).collect()
    }

    pub fn note(&self, name: &str) -> Option<Bytes> {
        self.listing.notes.get(name.as_bytes()).cloned()
    }

    /// The manifest or chunk with this hash, if it is here and sound.
    pub fn chunk(&self, digest: &Digest) -> Option<Bytes> {
        archive::read(&self.disk, digest).ok().map(Bytes::from)
    }
}
