//! Reads, writes and transactions.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use bytes::Bytes;
use prost::Message;
use spider_kv::messages::operation::Kind as Request;
use spider_kv::messages::outcome::Kind as Answer;
use spider_kv::messages::*;
use spider_proto::RefusalCode;
use tokio::sync::Semaphore;

use super::Error;
use super::feed::Feed;
use crate::{Client, Done, Freshness};

/// How many large results, and how many watchers that are behind, read pages at once.
const PAGERS: usize = 8;

/// The key-value store of a cluster. Clones share one connection, and one feed for their watchers.
#[derive(Clone)]
pub struct Store {
    client: Client,
    pub(super) shared: Arc<Shared>,
}

pub(super) struct Shared {
    seen: AtomicI64,
    pub feed: Feed,
    pub result_pagers: Semaphore,
    pub history_pagers: Semaphore,
}

/// Unwraps the one kind of answer that a request has.
macro_rules! answer {
    ($kind:ident, $answer:expr) => {
        match $answer {
            spider_kv::messages::outcome::Kind::$kind(result) => result,
            _ => return Err(Error::Unintelligible),
        }
    };
}
pub(super) use answer;

impl Store {
    /// Calls end within the client's timeout. Each page of a large result has that long.
    pub fn new(client: Client) -> Self {
        let (result_pagers, history_pagers) = (Semaphore::new(PAGERS), Semaphore::new(PAGERS));
        let shared = Shared { seen: AtomicI64::new(0), feed: Feed::default(), result_pagers, history_pagers };
        Self { client, shared: Arc::new(shared) }
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    /// A linearizable read.
    pub async fn get(&self, key: impl Into<Bytes>) -> Result<Option<KeyValue>, Error> {
        Ok(self.range(Range::key(key)).await?.pairs.pop())
    }

    /// A read from the nearest group alone. It may be stale, but never older than what this client has seen.
    pub async fn weak_get(&self, key: impl Into<Bytes>) -> Result<Option<KeyValue>, Error> {
        Ok(self.range(Range::key(key).weak()).await?.pairs.pop())
    }

    /// Returns the new revision.
    pub async fn put(&self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> Result<i64, Error> {
        Ok(self.put_with(Put::new(key, value)).await?.revision)
    }

    /// Returns whether the key existed.
    pub async fn delete(&self, key: impl Into<Bytes>) -> Result<bool, Error> {
        Ok(self.delete_range(Delete::key(key)).await?.deleted > 0)
    }

    /// However large the result is, all of it is of one revision.
    pub async fn range(&self, range: Range) -> Result<RangeResult, Error> {
        let (answer, at) = self.call(&Request::Range(range.clone()), range.weak).await?;
        let mut result = answer!(Range, answer);
        self.complete_range(&range, &mut result, at).await?;
        Ok(result)
    }

    pub async fn put_with(&self, put: Put) -> Result<PutResult, Error> {
        let key = put.key.clone();
        let (answer, at) = self.call(&Request::Put(put), false).await?;
        let mut result = answer!(Put, answer);
        self.complete_put(&key, &mut result, at).await.map_err(incomplete(result.revision))?;
        Ok(result)
    }

    pub async fn delete_range(&self, delete: Delete) -> Result<DeleteResult, Error> {
        let (answer, at) = self.call(&Request::Delete(delete.clone()), false).await?;
        let mut result = answer!(Delete, answer);
        self.complete_delete(&delete, &mut result, at).await.map_err(incomplete(result.revision))?;
        Ok(result)
    }

    /// It is a weak read if all its steps are, and it has at least one.
    pub async fn txn(&self, txn: Txn) -> Result<TxnResult, Error> {
        let is_weak = |step: &step::Kind| matches!(step, step::Kind::Range(range) if range.weak);
        let weak = txn.steps().next().is_some() && txn.steps().all(is_weak);
        let request = Request::Txn(txn);
        let (answer, at) = self.call(&request, weak).await?;
        let Request::Txn(txn) = &request else { unreachable!("made just above") };
        let mut result = answer!(Txn, answer);
        match self.complete_txn(txn, &mut result, at).await {
            Ok(()) => Ok(result),
            Err(error) if txn.may_write() => Err(incomplete(result.revision)(error)),
            Err(error) => Err(error),
        }
    }

    /// Drops the history before `revision`, and returns the store's revision. It takes the right to write every key.
    pub async fn compact(&self, revision: i64) -> Result<i64, Error> {
        Ok(answer!(Done, self.call(&Request::Compact(revision), false).await?.0))
    }

    /// The store's size and quota, by a weak read.
    pub async fn usage(&self) -> Result<Usage, Error> {
        Ok(answer!(Usage, self.call(&Request::Usage(true), true).await?.0))
    }

    /// The newest revision that any answer has shown.
    pub(crate) fn seen_revision(&self) -> i64 {
        self.shared.seen.load(Ordering::Relaxed)
    }

    /// Returns the answer, and a revision at which its rest can be read.
    pub(super) async fn call(&self, request: &Request, weak: bool) -> Result<(Answer, i64), Error> {
        request.check()?;
        let operation = request.to_bytes();
        self.decode(match (request.may_write(), weak) {
            (true, _) => self.client.write(operation).await?,
            (false, false) if matches!(request, Request::Inspect(_)) => self.client.ordered_read(operation).await?,
            (false, false) => self.client.read(operation).await?,
            (false, true) => self.client.weak_read(operation, Freshness::Monotonic).await?,
        })
    }

    /// A weak read with the whole result budget.
    pub(super) async fn read_alone(&self, request: &Request, freshness: Freshness) -> Result<(Answer, i64), Error> {
        match self.client.weak_read(request.to_bytes(), freshness).await {
            // A copy, because events are kept for a while, and must not keep the link's buffers alive.
            Ok(done) => self.decode(Done { result: Bytes::copy_from_slice(&done.result), ..done }),
            Err(crate::Error::Refused(refusal)) if refusal.code() == RefusalCode::RevisionGone => {
                Err(Rejection::compacted_at(self.usage().await?.compacted).into())
            }
            Err(error) => Err(error.into()),
        }
    }

    fn decode(&self, done: Done) -> Result<(Answer, i64), Error> {
        let revision = done.revision.cast_signed();
        self.shared.seen.fetch_max(revision, Ordering::Relaxed);
        match Outcome::decode(done.result).ok().and_then(|outcome| outcome.kind) {
            Some(Answer::Rejection(rejection)) => Err(rejection.into()),
            Some(answer) => Ok((answer, revision)),
            None => Err(Error::Unintelligible),
        }
    }
}

fn incomplete(revision: i64) -> impl FnOnce(Error) -> Error {
    move |cause| Error::Incomplete { revision, cause: Box::new(cause) }
}

impl fmt::Debug for Store {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Store").field(&self.client).finish()
    }
}
