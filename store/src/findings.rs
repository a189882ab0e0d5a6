//! The chunks that are known to be damaged. A directory keeps this list from one store to the next.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard};

use spider_core::crypto::Digest;
use spider_core::storage::ChunkDamage;

#[derive(Clone, Default)]
pub struct Findings(Arc<Mutex<List>>);

#[derive(Default)]
struct List {
    open: BTreeSet<Digest>,
    found: u64,
}

impl Findings {
    fn list(&self) -> MutexGuard<'_, List> {
        self.0.lock().expect("no user of the findings has panicked")
    }

    pub fn add(&self, digest: Digest) {
        let mut list = self.list();
        if list.open.insert(digest) {
            list.found += 1;
            tracing::warn!(%digest, "a chunk of the store is damaged or missing; asking the peers for it");
        }
    }

    pub fn has(&self, digest: &Digest) -> bool {
        self.list().open.contains(digest)
    }

    /// The file is sound again, or no longer needed.
    pub fn close(&self, digest: &Digest) {
        self.list().open.remove(digest);
    }

    pub fn retain(&self, is_needed: impl FnMut(&Digest) -> bool) {
        self.list().open.retain(is_needed);
    }

    pub fn report(&self) -> ChunkDamage {
        let list = self.list();
        ChunkDamage { found: list.found, open: list.open.iter().copied().collect() }
    }
}
