//! Operations and their results, with the rules that clients and replicas share.

mod build;
mod check;
mod paging;
mod rejection;
mod span;

pub use span::{Span, prefix_range};

pub use crate::messages::generated::v1::*;
pub(crate) use generated::stored;
pub(crate) use span::after_prefix;

#[allow(clippy::large_enum_variant, reason = "generated code")]
mod generated {
    pub mod v1 {
        include!(concat!(env!("OUT_DIR"), "/spider.kv.v1.rs"));
    }
    pub mod stored {
        include!(concat!(env!("OUT_DIR"), "/spider.kv.stored.rs"));
    }
}

impl Position {
    /// Just before the first change of `revision`.
    pub fn start_of(revision: i64) -> Self {
        Self { revision, index: 0 }
    }

    /// Just after the last change of `revision`.
    pub fn end_of(revision: i64) -> Self {
        Self::start_of(revision.saturating_add(1))
    }
}

impl Event {
    pub fn key(&self) -> &[u8] {
        self.pair.as_ref().map_or(&[], |pair| &pair.key)
    }

    pub fn revision(&self) -> i64 {
        self.pair.as_ref().map_or(0, |pair| pair.mod_revision)
    }
}

impl Usage {
    /// Whether puts and new leases are refused: etcd's NOSPACE alarm.
    pub fn is_full(&self) -> bool {
        self.used_bytes >= self.quota_bytes
    }
}

impl Txn {
    /// The steps of both branches.
    pub fn steps(&self) -> impl Iterator<Item = &step::Kind> {
        kinds(&self.success).chain(kinds(&self.failure))
    }

    pub fn branch(&self, succeeded: bool) -> impl Iterator<Item = &step::Kind> {
        kinds(if succeeded { &self.success } else { &self.failure })
    }

    pub fn may_write(&self) -> bool {
        self.steps().any(|step| match step {
            step::Kind::Range(_) => false,
            step::Kind::Put(_) | step::Kind::Delete(_) => true,
            step::Kind::Txn(nested) => nested.may_write(),
        })
    }
}

fn kinds(steps: &[Step]) -> impl Iterator<Item = &step::Kind> {
    steps.iter().filter_map(|step| step.kind.as_ref())
}

impl operation::Kind {
    /// Whether it has to be ordered as a write.
    pub fn may_write(&self) -> bool {
        match self {
            Self::Put(_) | Self::Delete(_) | Self::Compact(_) => true,
            Self::Grant(_) | Self::Revoke(_) | Self::KeepAlive(_) => true,
            Self::Range(_) | Self::Page(_) | Self::Changes(_) => false,
            Self::Inspect(_) | Self::Leases(_) | Self::Usage(_) => false,
            Self::Txn(txn) => txn.may_write(),
        }
    }

    /// The bytes of the [`Operation`] that holds it.
    pub fn to_bytes(&self) -> bytes::Bytes {
        let mut bytes = Vec::with_capacity(self.encoded_len());
        self.encode(&mut bytes);
        bytes.into()
    }
}
