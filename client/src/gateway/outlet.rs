//! The responses of one watch stream.

use std::sync::Arc;

use prost::Message;
use spider_kv::limits::MAX_OPERATION_BYTES;
use spider_kv::messages::{Cause, Event};
use tokio::sync::mpsc;
use tonic::{Code, Status};

use super::Service;
use super::etcd::WatchResponse;
use crate::kv::Error;

/// Responses gather up to this, since handing one over alone costs two task switches and a frame of its own.
const GATHERED_BYTES: usize = 32 << 10;

type Responses = Vec<Result<WatchResponse, Status>>;

/// Its user flushes it before waiting for anything else.
pub(super) struct Outlet {
    pub service: Arc<Service>,
    stream: mpsc::Sender<Responses>,
    gathered: Responses,
    bytes: usize,
}

impl Outlet {
    pub fn new(service: Arc<Service>, stream: mpsc::Sender<Responses>) -> Self {
        Self { service, stream, gathered: Vec::new(), bytes: 0 }
    }

    pub async fn send(&mut self, response: WatchResponse) -> Result<(), Status> {
        self.bytes += size_of::<WatchResponse>() + response.encoded_len();
        self.gathered.push(Ok(response));
        if self.bytes >= GATHERED_BYTES { self.flush().await } else { Ok(()) }
    }

    pub async fn flush(&mut self) -> Result<(), Status> {
        if self.gathered.is_empty() {
            return Ok(());
        }
        self.bytes = 0;
        self.stream.send(std::mem::take(&mut self.gathered)).await.map_err(|_| Status::cancelled("the client has left"))
    }

    pub async fn send_progress(&mut self, watch_id: i64, revision: i64) -> Result<(), Status> {
        self.send(WatchResponse { header: self.service.header(revision), watch_id, ..Default::default() }).await
    }

    pub async fn send_events(
        &mut self,
        watch_id: i64,
        revision: i64,
        mut events: Vec<Event>,
        may_fragment: bool,
    ) -> Result<(), Status> {
        let header = self.service.header(revision);
        while !events.is_empty() {
            let mut bytes = 0;
            let fits = |event: &&Event| {
                bytes += event.encoded_len();
                bytes < MAX_OPERATION_BYTES
            };
            let part = if may_fragment {
                events.drain(..events.iter().take_while(fits).count().max(1)).collect()
            } else {
                std::mem::take(&mut events)
            };
            let fragment = !events.is_empty();
            self.send(WatchResponse { header, watch_id, events: part, fragment, ..Default::default() }).await?;
        }
        Ok(())
    }

    pub async fn send_end(&mut self, watch_id: i64, error: Error) -> Result<(), Status> {
        let ended = WatchResponse { header: self.service.header(0), watch_id, canceled: true, ..Default::default() };
        self.send(match error {
            Error::Rejected(rejection) if rejection.cause() == Cause::Compacted => {
                WatchResponse { compact_revision: rejection.compacted, ..ended }
            }
            other => WatchResponse { cancel_reason: cancel_reason(&other.into()), ..ended },
        })
        .await
    }
}

/// etcd words this one reason as Go prints a gRPC error.
pub(super) fn cancel_reason(status: &Status) -> String {
    match status.code() {
        Code::PermissionDenied => format!("rpc error: code = PermissionDenied desc = {}", status.message()),
        _ => status.message().into(),
    }
}
