//! Completes the results that replicas had to cut. Each page is a weak read that f+1 replicas agree on.

use bytes::Bytes;
use spider_kv::messages::operation::Kind as Request;
use spider_kv::messages::*;

use super::store::answer;
use super::{Error, Store};
use crate::Freshness;

impl Store {
    pub(super) async fn complete_range(&self, range: &Range, result: &mut RangeResult, at: i64) -> Result<(), Error> {
        if let Some(before) = result.rest.take() {
            self.read_rest(range, &mut result.pairs, before, at).await?;
        }
        range.finish(result);
        Ok(())
    }

    pub(super) async fn complete_put(&self, key: &Bytes, result: &mut PutResult, at: i64) -> Result<(), Error> {
        if let Some(before) = result.rest.take() {
            result.previous = self.pair_before(key, before, at).await?;
        }
        Ok(())
    }

    pub(super) async fn complete_delete(
        &self,
        delete: &Delete,
        result: &mut DeleteResult,
        at: i64,
    ) -> Result<(), Error> {
        let Some(before) = result.rest.take() else { return Ok(()) };
        self.read_rest(&Range::between(delete.key.clone(), delete.end.clone()), &mut result.previous, before, at).await
    }

    pub(super) async fn complete_txn(&self, txn: &Txn, result: &mut TxnResult, at: i64) -> Result<(), Error> {
        use step::Kind as Step;
        use step_result::Kind as Did;
        for (step, result) in txn.branch(result.succeeded).zip(&mut result.results) {
            match (step, &mut result.kind) {
                (Step::Range(range), Some(Did::Range(result))) => self.complete_range(range, result, at).await?,
                (Step::Put(put), Some(Did::Put(result))) => self.complete_put(&put.key, result, at).await?,
                (Step::Delete(delete), Some(Did::Delete(result))) => self.complete_delete(delete, result, at).await?,
                (Step::Txn(nested), Some(Did::Txn(result))) => Box::pin(self.complete_txn(nested, result, at)).await?,
                _ => return Err(Error::Unintelligible),
            }
        }
        Ok(())
    }

    pub(super) async fn pair_before(&self, key: &Bytes, before: Position, at: i64) -> Result<Option<KeyValue>, Error> {
        let mut pairs = Vec::new();
        self.read_rest(&Range::key(key.clone()), &mut pairs, before, at).await?;
        Ok(pairs.pop())
    }

    async fn read_rest(
        &self,
        range: &Range,
        pairs: &mut Vec<KeyValue>,
        before: Position,
        at: i64,
    ) -> Result<(), Error> {
        // Boxed, so that this rare path does not swell the future of every call.
        Box::pin(async {
            let _turn = self.shared.result_pagers.acquire().await;
            loop {
                let request = Request::Page(Page { range: Some(range.after(pairs)), before: Some(before) });
                let page = answer!(Range, self.read_alone(&request, Freshness::Exactly(at.cast_unsigned())).await?.0);
                pairs.extend(page.pairs);
                if page.rest.is_none() {
                    return Ok(());
                }
            }
        })
        .await
    }
}
