//! Random requests, a few of them invalid.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use spider_client::Bytes;

use super::wire::compare::Operand;
use super::wire::*;

/// etcd's sort is stable only up to twelve items, so with more keys the order of ties would be anyone's guess.
pub const KEYS: [&[u8]; 12] =
    [b"a", b"\0", b"a\0", b"a/", b"a/1", b"a/2", b"a0", b"b", b"b/\xc3", b"c", b"\xff", b"\xff\xff"];

pub struct Random {
    rng: ChaCha8Rng,
    /// The store's, so that requests name revisions near it.
    pub revision: i64,
}

impl Random {
    pub fn new(seed: u64) -> Self {
        Self { rng: ChaCha8Rng::seed_from_u64(seed), revision: 1 }
    }

    pub fn below(&mut self, end: usize) -> usize {
        self.rng.random_range(0..end)
    }

    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == 0
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }

    fn key(&mut self) -> Bytes {
        if self.one_in(150) { Bytes::new() } else { self.pick(&KEYS).into() }
    }

    fn span(&mut self) -> (Bytes, Bytes) {
        let (key, other) = (self.key(), self.key());
        match self.below(10) {
            0..3 => (key, Bytes::new()),
            3 => (key, Bytes::from_static(b"\0")),
            4 => prefix_range(Bytes::new()),
            5 | 6 => prefix_range(key),
            7 => (key, other),
            _ => (key.clone().min(other.clone()), key.max(other)),
        }
    }

    /// Two large ones pass the budget of a write's result, and six that of a read's.
    fn value(&mut self) -> Bytes {
        let length = if self.one_in(150) { 200_000 } else { self.below(3) };
        vec![self.pick(b"\0xy\xff"); length].into()
    }

    pub fn some_revision(&mut self) -> i64 {
        match self.below(20) {
            0 => self.pick(&[-2, -1, 0, 1]),
            1 => self.revision + 1 + self.below(2) as i64,
            2..6 => (self.revision - self.below(300) as i64).max(1),
            _ => (self.revision - self.below(12) as i64).max(1),
        }
    }

    fn revision_or_none(&mut self, one_in: usize) -> i64 {
        if self.one_in(one_in) { self.some_revision() } else { 0 }
    }

    pub fn lease(&mut self) -> i64 {
        self.pick(&[1, 2, 3, -4, i64::MAX])
    }

    /// One of `count` values, or now and then an unknown one.
    fn variant(&mut self, count: usize) -> i32 {
        if self.one_in(100) { 9 } else { self.below(count) as i32 }
    }

    pub fn range(&mut self) -> Range {
        let (key, end) = self.span();
        Range {
            key,
            end,
            limit: self.pick(&[0, 0, 0, 1, 1, 2, 3, 5, 20, -1, i64::MAX]),
            revision: self.revision_or_none(4),
            sort_order: self.variant(3),
            sort_target: if self.one_in(2) { self.variant(5) } else { 0 },
            weak: self.one_in(2),
            keys_only: self.one_in(5),
            count_only: self.one_in(10),
            min_mod_revision: self.revision_or_none(10),
            max_mod_revision: self.revision_or_none(10),
            min_create_revision: self.revision_or_none(10),
            max_create_revision: self.revision_or_none(10),
        }
    }

    pub fn put(&mut self) -> Put {
        let (keep_value, keep_lease) = (self.one_in(15), self.one_in(15));
        let value = if keep_value && !self.one_in(8) { Bytes::new() } else { self.value() };
        let lease = if self.one_in(6) { self.lease() } else { 0 };
        Put { key: self.key(), value, lease, previous: self.one_in(2), keep_value, keep_lease }
    }

    pub fn delete(&mut self) -> Delete {
        let (key, end) = if self.one_in(3) { self.span() } else { (self.key(), Bytes::new()) };
        Delete { key, end, previous: self.one_in(2) }
    }

    fn compare(&mut self) -> Compare {
        let (key, end) = if self.one_in(4) { self.span() } else { (self.key(), Bytes::new()) };
        let target = self.variant(5);
        let operand = match if self.one_in(15) { self.variant(6) } else { target } {
            0 => Some(Operand::Version(self.below(4) as i64)),
            1 => Some(Operand::CreateRevision(self.revision_or_none(2))),
            2 => Some(Operand::ModRevision(self.revision_or_none(2))),
            3 => Some(Operand::Value(self.value())),
            4 => Some(Operand::Lease(self.pick(&[0, 1, 2]))),
            _ => None,
        };
        Compare { relation: self.variant(4), target, key, operand, end }
    }

    pub fn txn(&mut self, may_write: bool) -> Txn {
        let may_delete = self.one_in(2);
        self.nested_txn(may_write, may_delete, 3)
    }

    fn nested_txn(&mut self, may_write: bool, may_delete: bool, depth: usize) -> Txn {
        let compares = (0..self.below(3)).map(|_| self.compare()).collect();
        let [success, failure] = [4, 3].map(|most| {
            if self.one_in(200) {
                return vec![Range::key("a").keys_only().into(); self.pick(&[125, 126, 127, 128, 129])];
            }
            (0..self.below(most)).map(|_| self.step(may_write, may_delete, depth)).collect()
        });
        Txn { compares, success, failure }
    }

    fn step(&mut self, may_write: bool, may_delete: bool, depth: usize) -> Step {
        match self.below(10) {
            _ if self.one_in(400) => Step::default(),
            0 | 1 if depth > 0 => self.nested_txn(may_write, may_delete, depth - 1).into(),
            2 if may_write && may_delete => self.delete().into(),
            // etcd crashes when a put keeps the value or lease of a key that an earlier step has deleted.
            3..7 if may_write && may_delete => Put { keep_value: false, keep_lease: false, ..self.put() }.into(),
            3..7 if may_write => self.put().into(),
            _ => self.range().into(),
        }
    }

    pub fn watch(&mut self) -> CreateWatch {
        let (key, end) = self.span();
        let filters = (0..3).filter(|_| self.one_in(6)).collect();
        let (start_revision, previous) = (self.revision_or_none(2), self.one_in(2));
        CreateWatch { key, end, start_revision, filters, previous, fragment: self.one_in(4), ..CreateWatch::default() }
    }
}
