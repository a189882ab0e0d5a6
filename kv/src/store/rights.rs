//! What a caller's prefixes allow.

use bytes::Bytes;
use spider_core::crypto::Digest;
use spider_core::proto::Rights;

use super::layout;
use crate::messages::{Cause, Span, Txn, after_prefix, step};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Read,
    Write,
}

#[derive(Clone, Copy)]
pub struct Permit<'a>(pub &'a Rights);

pub fn allowed_if(condition: bool) -> Result<(), Cause> {
    if condition { Ok(()) } else { Err(Cause::PermissionDenied) }
}

impl<'a> Permit<'a> {
    /// The widest prefix that allows `need` on `key`.
    pub fn prefix_of(self, key: &[u8], need: Need) -> Option<&'a [u8]> {
        if self.0.admin {
            return Some(&[]);
        }
        let granted = self.0.access.iter().filter(|access| access.write || need == Need::Read);
        granted.map(|access| &access.prefix[..]).filter(|prefix| key.starts_with(prefix)).min()
    }

    pub fn has_everything(self, need: Need) -> bool {
        self.prefix_of(&[], need).is_some()
    }

    pub fn writes_anything(self) -> bool {
        self.0.admin || self.0.access.iter().any(|access| access.write)
    }

    /// A span may run through several prefixes, if they leave no gap.
    pub fn check(self, key: &[u8], end: &[u8], need: Need) -> Result<(), Cause> {
        let span = Span::new(key, end);
        let mut prefix = self.prefix_of(key, need).ok_or(Cause::PermissionDenied)?;
        if matches!(span, Span::One(_)) {
            return Ok(());
        }
        while let Some(next) = after_prefix(prefix).filter(|next| span.contains(next)) {
            prefix = self.prefix_of(&next, need).ok_or(Cause::PermissionDenied)?;
        }
        Ok(())
    }

    /// Both branches are checked, so that a refusal reveals nothing about the compares.
    pub fn check_txn(self, txn: &Txn) -> Result<(), Cause> {
        txn.compares.iter().try_for_each(|compare| self.check(&compare.key, &compare.end, Need::Read))?;
        txn.steps().try_for_each(|step| match step {
            step::Kind::Range(range) => self.check(&range.key, &range.end, Need::Read),
            step::Kind::Put(put) => self.check(&put.key, &[], Need::Write),
            step::Kind::Delete(delete) => self.check(&delete.key, &delete.end, Need::Write),
            step::Kind::Txn(nested) => self.check_txn(nested),
        })
    }

    pub fn digest(self) -> Bytes {
        if self.has_everything(Need::Read) {
            return Bytes::new();
        }
        Bytes::copy_from_slice(&Digest::of(&layout::encode(self.0)).0)
    }
}
