//! How replicas and the client share the work of a range.
//!
//! Replicas return pairs in the order of their keys, as many as the result budget allows. The client reads the rest in
//! pages, and does any sorting that needs them all.

use bytes::Bytes;

use super::{KeyValue, Range, RangeResult, SortOrder, SortTarget};

impl Range {
    fn is_sorted_by_client(&self) -> bool {
        self.sort_target() != SortTarget::Key
    }

    fn is_filtered(&self) -> bool {
        [self.min_mod_revision, self.max_mod_revision, self.min_create_revision, self.max_create_revision] != [0; 4]
    }

    pub(crate) fn is_backward(&self) -> bool {
        !self.is_sorted_by_client() && self.sort_order() == SortOrder::Descend
    }

    pub(crate) fn needs_values(&self) -> bool {
        !self.keys_only || self.sort_target() == SortTarget::Value
    }

    /// How many pairs replicas return, over all pages.
    pub(crate) fn scan_limit(&self) -> usize {
        let Ok(limit @ 1..) = usize::try_from(self.limit) else { return usize::MAX };
        if !self.is_sorted_by_client() {
            limit
        } else if self.sort_order() == SortOrder::None && !self.is_filtered() {
            // Given a target and no order, etcd sorts only this many of the first keys.
            limit.saturating_add(1)
        } else {
            usize::MAX
        }
    }

    /// The range that returns what follows `pairs`.
    pub fn after(&self, pairs: &[KeyValue]) -> Self {
        let limit = i64::try_from(self.scan_limit().saturating_sub(pairs.len())).unwrap_or(0);
        let limit = if self.scan_limit() == usize::MAX { 0 } else { limit };
        let order = if self.is_backward() { SortOrder::Descend } else { SortOrder::None };
        let mut rest = Self { limit, keys_only: !self.needs_values(), ..self.clone() }.sorted(SortTarget::Key, order);
        match pairs.last() {
            Some(last) if self.is_backward() => rest.end = last.key.clone(),
            Some(last) => rest.key = [&last.key[..], &[0]].concat().into(),
            None => {}
        }
        rest
    }

    /// Turns all the pairs that replicas returned into the answer.
    pub fn finish(&self, result: &mut RangeResult) {
        if !self.is_sorted_by_client() {
            return;
        }
        let (target, descending) = (self.sort_target(), self.sort_order() == SortOrder::Descend);
        result.pairs.sort_by(|first, second| {
            let order = match target {
                SortTarget::Key => first.key.cmp(&second.key),
                SortTarget::Version => first.version.cmp(&second.version),
                SortTarget::Create => first.create_revision.cmp(&second.create_revision),
                SortTarget::Mod => first.mod_revision.cmp(&second.mod_revision),
                SortTarget::Value => first.value.cmp(&second.value),
            };
            if descending { order.reverse() } else { order }
        });
        if let Ok(limit @ 1..) = usize::try_from(self.limit) {
            result.more = result.pairs.len() > limit;
            result.pairs.truncate(limit);
        }
        if self.keys_only {
            result.pairs.iter_mut().for_each(|pair| pair.value = Bytes::new());
        }
    }
}
