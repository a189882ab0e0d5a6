//! Short ways to write requests.

use bytes::Bytes;

use super::compare::Operand;
use super::{Compare, CompareTarget, Delete, Put, Range, Relation, SortOrder, SortTarget, Step, Txn};
use super::{prefix_range, step};

impl Range {
    pub fn key(key: impl Into<Bytes>) -> Self {
        Self::between(key, Bytes::new())
    }

    /// The empty prefix stands for all keys.
    pub fn prefix(prefix: impl Into<Bytes>) -> Self {
        let (key, end) = prefix_range(prefix.into());
        Self::between(key, end)
    }

    /// From `key` up to, but without, `end`.
    pub fn between(key: impl Into<Bytes>, end: impl Into<Bytes>) -> Self {
        Self { key: key.into(), end: end.into(), ..Self::default() }
    }

    /// Reads from the nearest group alone, which may be behind.
    pub fn weak(self) -> Self {
        Self { weak: true, ..self }
    }

    pub fn limit(self, limit: i64) -> Self {
        Self { limit, ..self }
    }

    pub fn at(self, revision: i64) -> Self {
        Self { revision, ..self }
    }

    pub fn keys_only(self) -> Self {
        Self { keys_only: true, ..self }
    }

    pub fn count_only(self) -> Self {
        Self { count_only: true, ..self }
    }

    pub fn sorted(self, target: SortTarget, order: SortOrder) -> Self {
        Self { sort_target: target.into(), sort_order: order.into(), ..self }
    }
}

impl Put {
    pub fn new(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self { key: key.into(), value: value.into(), ..Self::default() }
    }

    pub fn lease(self, lease: i64) -> Self {
        Self { lease, ..self }
    }

    pub fn with_previous(self) -> Self {
        Self { previous: true, ..self }
    }
}

impl Delete {
    pub fn key(key: impl Into<Bytes>) -> Self {
        Self::between(key, Bytes::new())
    }

    /// The empty prefix stands for all keys.
    pub fn prefix(prefix: impl Into<Bytes>) -> Self {
        let (key, end) = prefix_range(prefix.into());
        Self::between(key, end)
    }

    /// From `key` up to, but without, `end`.
    pub fn between(key: impl Into<Bytes>, end: impl Into<Bytes>) -> Self {
        Self { key: key.into(), end: end.into(), previous: false }
    }

    pub fn with_previous(self) -> Self {
        Self { previous: true, ..self }
    }
}

impl Compare {
    pub fn absent(key: impl Into<Bytes>) -> Self {
        Self::version(key, Relation::Equal, 0)
    }

    pub fn version(key: impl Into<Bytes>, relation: Relation, version: i64) -> Self {
        Self::new(key.into(), CompareTarget::Version, relation, Operand::Version(version))
    }

    pub fn create_revision(key: impl Into<Bytes>, relation: Relation, revision: i64) -> Self {
        Self::new(key.into(), CompareTarget::Create, relation, Operand::CreateRevision(revision))
    }

    pub fn mod_revision(key: impl Into<Bytes>, relation: Relation, revision: i64) -> Self {
        Self::new(key.into(), CompareTarget::Mod, relation, Operand::ModRevision(revision))
    }

    pub fn value(key: impl Into<Bytes>, relation: Relation, value: impl Into<Bytes>) -> Self {
        Self::new(key.into(), CompareTarget::Value, relation, Operand::Value(value.into()))
    }

    pub fn lease(key: impl Into<Bytes>, relation: Relation, lease: i64) -> Self {
        Self::new(key.into(), CompareTarget::Lease, relation, Operand::Lease(lease))
    }

    fn new(key: Bytes, target: CompareTarget, relation: Relation, operand: Operand) -> Self {
        Self { relation: relation.into(), target: target.into(), key, operand: Some(operand), end: Bytes::new() }
    }
}

impl Txn {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn when(mut self, compare: Compare) -> Self {
        self.compares.push(compare);
        self
    }

    pub fn then(mut self, step: impl Into<Step>) -> Self {
        self.success.push(step.into());
        self
    }

    pub fn otherwise(mut self, step: impl Into<Step>) -> Self {
        self.failure.push(step.into());
        self
    }
}

macro_rules! steps {
    ($($name:ident),*) => {$(
        impl From<$name> for Step {
            fn from(request: $name) -> Self {
                Self { kind: Some(step::Kind::$name(request)) }
            }
        }
    )*};
}

steps!(Range, Put, Delete, Txn);
