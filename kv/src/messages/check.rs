//! What can be refused without the state. Clients check before they send, and replicas again before they run.
//!
//! The order of the checks is etcd's, so that a request with two faults gets the same error.

use std::collections::BTreeSet;

use bytes::Bytes;
use prost::Message;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};

use super::{Cause, Operation, Put, Range, SortOrder, SortTarget, Span, Step, Txn, kinds, operation, step};
use crate::limits::*;

type Checked = Result<(), Cause>;

fn require(condition: bool, otherwise: Cause) -> Checked {
    if condition { Ok(()) } else { Err(otherwise) }
}

impl operation::Kind {
    pub fn check(&self) -> Checked {
        match self {
            Self::Range(range) => check_range(range)?,
            Self::Put(put) => check_put(put)?,
            Self::Delete(delete) => check_span(&delete.key, &delete.end)?,
            Self::Txn(txn) => {
                require(check_txn(txn, MAX_TXN_STEPS, MAX_TXN_DEPTH)? <= MAX_TXN_PARTS, Cause::TooManySteps)?;
                Writes::of(&txn.success)?;
                Writes::of(&txn.failure)?;
            }
            Self::Page(page) => check_range(page.range.as_ref().ok_or(Cause::Unsupported)?)?,
            Self::Changes(changes) => {
                check_span(&changes.key, &changes.end)?;
                let span = Span::new(&changes.key, &changes.end);
                require(span.contains(&changes.key), Cause::EmptyRange)?;
            }
            Self::Grant(grant) => require(grant.ttl_seconds <= MAX_TTL_SECONDS, Cause::TtlTooLarge)?,
            Self::Inspect(inspect) => check_bound(&inspect.from_key)?,
            Self::Compact(_) | Self::Revoke(_) | Self::KeepAlive(_) | Self::Leases(_) | Self::Usage(_) => {}
        }
        require(self.encoded_len() <= MAX_OPERATION_BYTES, Cause::TooLarge)
    }

    /// Decodes and checks what a client sent.
    pub(crate) fn parse(bytes: &Bytes) -> Result<Self, Cause> {
        // A two-byte part takes over a hundred once it is decoded, so they are counted first.
        if bytes.len() > 2 * MAX_TXN_PARTS {
            count_nested_parts(bytes, MAX_TXN_DEPTH, &mut 0)?;
        }
        let Ok(Operation { kind: Some(kind), version: 0 }) = Operation::decode(bytes.clone()) else {
            return Err(Cause::Unsupported);
        };
        kind.check()?;
        Ok(kind)
    }
}

impl Txn {
    /// Refuses an encoded transaction that is too deep or too wide to decode.
    pub fn check_encoded(bytes: &[u8]) -> Checked {
        count_parts(bytes, MAX_TXN_DEPTH, &mut 0)
    }
}

/// A bound may be one byte longer than a key, so that a page can start just after any key.
fn check_bound(bound: &[u8]) -> Checked {
    require(bound.len() <= MAX_KEY_BYTES + 1, Cause::KeyTooLong)
}

fn check_span(key: &[u8], end: &[u8]) -> Checked {
    require(!key.is_empty(), Cause::EmptyKey)?;
    check_bound(key)?;
    check_bound(end)
}

fn check_range(range: &Range) -> Checked {
    check_span(&range.key, &range.end)?;
    let known = SortOrder::try_from(range.sort_order).is_ok() && SortTarget::try_from(range.sort_target).is_ok();
    require(known, Cause::InvalidSort)
}

fn check_put(put: &Put) -> Checked {
    require(!put.key.is_empty(), Cause::EmptyKey)?;
    require(put.key.len() <= MAX_KEY_BYTES, Cause::KeyTooLong)?;
    require(!put.keep_value || put.value.is_empty(), Cause::ValueProvided)?;
    require(!put.keep_lease || put.lease == 0, Cause::LeaseProvided)
}

/// Returns the number of its parts.
fn check_txn(txn: &Txn, steps_left: usize, depth_left: usize) -> Result<usize, Cause> {
    let widest = txn.compares.len().max(txn.success.len()).max(txn.failure.len());
    require(widest <= steps_left && depth_left > 0, Cause::TooManySteps)?;
    txn.compares.iter().try_for_each(|compare| check_span(&compare.key, &compare.end))?;
    let mut parts = txn.compares.len() + txn.success.len() + txn.failure.len();
    for step in txn.success.iter().chain(&txn.failure) {
        match step.kind.as_ref().ok_or(Cause::KeyNotFound)? {
            step::Kind::Range(range) => check_range(range)?,
            step::Kind::Put(put) => check_put(put)?,
            step::Kind::Delete(delete) => check_span(&delete.key, &delete.end)?,
            step::Kind::Txn(nested) => parts += check_txn(nested, steps_left - widest, depth_left - 1)?,
        }
    }
    Ok(parts)
}

/// The keys that a branch may write.
///
/// Like etcd, it overlooks a put under a delete that has no end, or that is nested in a later step. Such steps run
/// in their order.
#[derive(Default)]
struct Writes<'a> {
    puts: BTreeSet<&'a [u8]>,
    deletes: Vec<Span<'a>>,
}

impl<'a> Writes<'a> {
    fn of(branch: &'a [Step]) -> Result<Self, Cause> {
        let mut writes = Self::default();
        for step in kinds(branch) {
            if let step::Kind::Delete(delete) = step {
                let span = Span::new(&delete.key, &delete.end);
                writes.deletes.extend((!matches!(span, Span::From(_))).then_some(span));
            }
        }
        for step in kinds(branch) {
            if let step::Kind::Txn(nested) = step {
                let (success, failure) = (Self::of(&nested.success)?, Self::of(&nested.failure)?);
                success.puts.union(&failure.puts).try_for_each(|key| writes.add_put(key))?;
                writes.deletes.extend(success.deletes.into_iter().chain(failure.deletes));
            }
        }
        for step in kinds(branch) {
            if let step::Kind::Put(put) = step {
                writes.add_put(&put.key)?;
            }
        }
        Ok(writes)
    }

    fn add_put(&mut self, key: &'a [u8]) -> Checked {
        require(self.puts.insert(key) && !self.deletes.iter().any(|span| span.contains(key)), Cause::DuplicateKey)
    }
}

/// Counts the parts of the transaction in an encoded `Operation` or `Step`.
fn count_nested_parts(message: &[u8], depth_left: usize, parts: &mut usize) -> Checked {
    const TXN: u32 = 4;
    each_submessage(message, &mut |field, txn| if field == TXN { count_parts(txn, depth_left, parts) } else { Ok(()) })
}

fn count_parts(txn: &[u8], depth_left: usize, parts: &mut usize) -> Checked {
    const SUCCESS: u32 = 2;
    const FAILURE: u32 = 3;
    require(depth_left > 0, Cause::TooManySteps)?;
    each_submessage(txn, &mut |field, part| {
        *parts += 1;
        require(*parts <= MAX_TXN_PARTS, Cause::TooManySteps)?;
        if matches!(field, SUCCESS | FAILURE) { count_nested_parts(part, depth_left - 1, parts) } else { Ok(()) }
    })
}

fn each_submessage(mut bytes: &[u8], visit: &mut dyn FnMut(u32, &[u8]) -> Checked) -> Checked {
    let malformed = |_| Cause::Unsupported;
    while !bytes.is_empty() {
        match decode_key(&mut bytes).map_err(malformed)? {
            (field, WireType::LengthDelimited) => {
                let length = decode_varint(&mut bytes).map_err(malformed)?;
                let length = usize::try_from(length).unwrap_or(usize::MAX);
                visit(field, bytes.split_off(..length).ok_or(Cause::Unsupported)?)?;
            }
            (field, other) => skip_field(other, field, &mut bytes, DecodeContext::default()).map_err(malformed)?,
        }
    }
    Ok(())
}
