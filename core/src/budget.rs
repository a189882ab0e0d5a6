//! Byte limits per source and, within a source, per identity, so that nobody's flood takes another's share.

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

    /// The identity that has to give way so that `identity` gets its share of a full source: the one that holds most,
    /// if it holds more than `identity` would.
    pub fn hog(&self, source: S, identity: PublicKey, bytes: usize) -> Option<PublicKey> {
        let wanted = self.used.get(&(source, Some(identity))).unwrap_or(&0) + bytes;
        if wanted > self.per_identity || self.fits(source, Some(identity), bytes) {
            return None;
        }
        let holders = self.used.range((source, Some(PublicKey([0; 32])))..=(source, Some(PublicKey([255; 32]))));
        holders.max_by_key(|(_, held)| **held).filter(|(_, held)| **held > wanted)?.0.1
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

    pub fn held_by(&self, source: S) -> usize {
        self.used.get(&(source, None)).copied().unwrap_or(0)
    }

    /// What all sources hold together.
    pub fn total(&self) -> usize {
        self.used.iter().filter(|((_, identity), _)| identity.is_none()).map(|(_, bytes)| bytes).sum()
    }

    fn accounts(identity: Option<PublicKey>) -> impl Iterator<Item = Option<PublicKey>> {
        std::iter::once(None).chain(identity.map(Some))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_a_full_source_only_a_larger_holder_gives_way() {
        let [large, small, new] = [1, 2, 3].map(|n| PublicKey([n; 32]));
        let mut budget = Budget::new(10, 8);
        budget.charge((), Some(large), 7);
        assert_eq!(budget.hog((), new, 3), None);
        budget.charge((), Some(small), 3);
        assert_eq!([1, 6, 7].map(|bytes| budget.hog((), new, bytes)), [Some(large), Some(large), None]);
        assert_eq!(budget.hog((), large, 1), None);
    }
}
