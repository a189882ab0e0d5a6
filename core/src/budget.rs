//! Byte limits per source and, within a source, per identity, so that nobody's flood takes another's room.

use std::collections::BTreeMap;

use crate::crypto::PublicKey;
use crate::limits::MIB;

/// Requests on their way to the order, from one peer and from one identity through that peer.
pub const REQUEST_BYTES_PER_SOURCE: usize = 16 * MIB;
pub const REQUEST_BYTES_PER_IDENTITY: usize = 4 * MIB;

#[derive(Debug)]
pub struct Budget<S> {
    per_source: usize,
    per_identity: usize,
    /// A source's total stands under `None`.
    used: BTreeMap<(S, Option<PublicKey>), usize>,
}

impl<S: Ord + Copy> Budget<S> {
    pub fn new(per_source: usize, per_identity: usize) -> Self {
        Self { per_source, per_identity, used: BTreeMap::new() }
    }

    pub fn for_requests() -> Self {
        Self::new(REQUEST_BYTES_PER_SOURCE, REQUEST_BYTES_PER_IDENTITY)
    }

    pub fn fits(&self, source: S, identity: Option<PublicKey>, bytes: usize) -> bool {
        let after = |identity| self.used.get(&(source, identity)).unwrap_or(&0) + bytes;
        after(None) <= self.per_source && (identity.is_none() || after(identity) <= self.per_identity)
    }

    pub fn charge(&mut self, source: S, identity: Option<PublicKey>, bytes: usize) {
        for account in Self::accounts(identity) {
            *self.used.entry((source, account)).or_default() += bytes;
        }
    }

    pub fn refund(&mut self, source: S, identity: Option<PublicKey>, bytes: usize) {
        for account in Self::accounts(identity) {
            let Some(used) = self.used.get_mut(&(source, account)) else { continue };
            *used -= bytes;
            if *used == 0 {
                self.used.remove(&(source, account));
            }
        }
    }

    /// What all sources hold together.
    pub fn total(&self) -> usize {
        self.used.iter().filter(|((_, identity), _)| identity.is_none()).map(|(_, bytes)| bytes).sum()
    }

    fn accounts(identity: Option<PublicKey>) -> impl Iterator<Item = Option<PublicKey>> {
        std::iter::once(None).chain(identity.map(Some))
    }
}
