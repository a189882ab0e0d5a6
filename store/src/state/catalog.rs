//! The file that says which checkpoints count.

use std::collections::BTreeMap;

use bytes::Bytes;
use spider_core::crypto::Digest;
use spider_core::storage::Result;

use crate::disk::Disk;
use crate::format::{Fields, Kind, Parsed, put_bytes, put_count};

pub const PATH: &str = "store/catalog";
/// Where one that was given up goes.
pub const ASIDE: &str = "damaged/catalog";
const KIND: Kind = Kind(b"SPCA");

pub type Notes = BTreeMap<Vec<u8>, Bytes>;

/// A catalog as it is stored, with manifests by their hashes.
#[derive(Default)]
pub struct Listing {
    /// Oldest first.
    pub checkpoints: Vec<Digest>,
    pub target: Option<Digest>,
    pub notes: Notes,
}

impl Listing {
    pub fn save(&self, disk: &dyn Disk) -> Result<()> {
        let mut body = Vec::new();
        for manifests in [self.checkpoints.as_slice(), self.target.as_slice()] {
            put_count(&mut body, manifests.len());
            body.extend(manifests.iter().flat_map(|digest| digest.0));
        }
        put_count(&mut body, self.notes.len());
        for (name, value) in &self.notes {
            put_bytes(&mut body, name);
            put_bytes(&mut body, value);
        }
        KIND.save(disk, PATH, &body)
    }

    pub fn load(disk: &dyn Disk) -> Result<Self> {
        Self::load_from(disk, PATH)
    }

    pub fn load_from(disk: &dyn Disk, path: &str) -> Result<Self> {
        let note = |fields: &mut Fields| Ok((fields.bytes()?.to_vec(), Bytes::copy_from_slice(fields.bytes()?)));
        let digests = |fields: &mut Fields| -> Parsed<Vec<Digest>> { fields.list(Fields::digest) };
        KIND.load(disk, path, |fields| {
            let (checkpoints, target) = (digests(fields)?, digests(fields)?.pop());
            Ok(Self { checkpoints, target, notes: fields.list(note)? })
        })
    }
}
