//! The short form of a batch. It leaves out the operations of large requests, which the followers have in their pools.

use bytes::Bytes;
use prost::Message;
use spider_proto::{Batch, Request, Signed, Stamp, entry};

use super::entry::{Entry, Origin};
use super::pool::Pool;
use crate::crypto::encode;
use crate::limits::{MAX_BATCH_BYTES, MAX_BATCH_ENTRIES};
use crate::types::SessionId;

pub fn encode_batch(batch: &Batch, stamp: Option<Stamp>) -> Bytes {
    let mut bytes = Vec::with_capacity(batch.encoded_len() + stamp.map_or(0, |stamp| stamp.encoded_len()));
    batch.encode_raw(&mut bytes);
    stamp.iter().for_each(|stamp| stamp.encode_raw(&mut bytes));
    bytes.into()
}

fn requests(batch: &mut Batch) -> impl Iterator<Item = &mut Signed> {
    batch.entries.iter_mut().filter_map(|entry| match &mut entry.kind {
        Some(entry::Kind::Request(signed)) => Some(signed),
        _ => None,
    })
}

/// `None` if no request has `large_bytes`.
pub fn abridge(mut batch: Batch, stamp: Option<Stamp>, large_bytes: usize) -> Option<Bytes> {
    let mut is_shorter = false;
    for signed in requests(&mut batch).filter(|signed| signed.body.len() >= large_bytes) {
        let Request { session, counter, .. } = Request::decode(signed.body.clone()).ok()?;
        // No signature is empty, so this cannot be taken for a whole request.
        *signed = Signed { body: encode(&Request { session, counter, ..Request::default() }), signature: Bytes::new() };
        is_shorter = true;
    }
    is_shorter.then(|| encode_batch(&batch, stamp))
}

/// `None` if the pool lacks a request. The black box compares the result with the leader's digest.
pub fn restore(abridged: &Bytes, pool: &Pool) -> Option<Bytes> {
    let mut batch = Batch::decode(abridged.clone()).ok().filter(|batch| batch.entries.len() <= MAX_BATCH_ENTRIES)?;
    for signed in requests(&mut batch).filter(|signed| signed.signature.is_empty()) {
        let named = Request::decode(signed.body.clone()).ok()?;
        match &*pool.get(Origin::Session(SessionId::parse(&named.session)?))?.entry {
            Entry::Request(held) if held.counter.0 == named.counter => *signed = held.signed.clone(),
            _ => return None,
        }
    }
    let stamp = Stamp::decode(abridged.clone()).ok()?;
    (batch.encoded_len() + stamp.encoded_len() <= MAX_BATCH_BYTES).then(|| encode_batch(&batch, Some(stamp)))
}
