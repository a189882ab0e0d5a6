//! etcd's KV service.

use spider_kv::messages::*;
use tonic::Status;

use super::Service;
use super::etcd::*;

impl Service {
    pub(super) async fn range(&self, range: Range) -> Result<RangeResponse, Status> {
        Ok(range_response(self.store.range(range).await?, self.header))
    }

    pub(super) async fn put(&self, put: Put) -> Result<PutResponse, Status> {
        Ok(put_response(self.store.put_with(put).await?, self.header))
    }

    pub(super) async fn delete(&self, delete: Delete) -> Result<DeleteResponse, Status> {
        Ok(delete_response(self.store.delete_range(delete).await?, self.header))
    }

    pub(super) async fn txn(&self, txn: Txn) -> Result<TxnResponse, Status> {
        Ok(txn_response(self.store.txn(txn).await?, self.header))
    }

    pub(super) async fn compact(&self, request: CompactRequest) -> Result<Acknowledgement, Status> {
        Ok(Acknowledgement { header: self.header(self.store.compact(request.revision).await?) })
    }
}

fn range_response(RangeResult { revision, pairs, more, count, .. }: RangeResult, header: Header) -> RangeResponse {
    RangeResponse { header: Some(Header { revision, ..header }), pairs, more, count }
}

fn put_response(PutResult { revision, previous, .. }: PutResult, header: Header) -> PutResponse {
    PutResponse { header: Some(Header { revision, ..header }), previous }
}

fn delete_response(DeleteResult { revision, deleted, previous, .. }: DeleteResult, header: Header) -> DeleteResponse {
    DeleteResponse { header: Some(Header { revision, ..header }), deleted, previous }
}

fn txn_response(TxnResult { revision, succeeded, results }: TxnResult, header: Header) -> TxnResponse {
    // The header of a step holds only the revision.
    let step_response = |result| match result {
        step_result::Kind::Range(range) => step_response::Kind::Range(range_response(range, Header::default())),
        step_result::Kind::Put(put) => step_response::Kind::Put(put_response(put, Header::default())),
        step_result::Kind::Delete(delete) => step_response::Kind::Delete(delete_response(delete, Header::default())),
        step_result::Kind::Txn(txn) => step_response::Kind::Txn(txn_response(txn, Header::default())),
    };
    let responses = results.into_iter().map(|result| StepResponse { kind: result.kind.map(step_response) }).collect();
    TxnResponse { header: Some(Header { revision, ..header }), succeeded, responses }
}
