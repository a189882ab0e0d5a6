//! etcd's Lease service.

use std::sync::Arc;

use futures::{Stream, StreamExt};
use spider_kv::messages::{Cause, Lease};
use tonic::{Status, Streaming};

use super::etcd::*;
use super::{Service, errors};
use crate::kv::Error;

/// A renewal is a write, so a stream that kept to one at a time would manage one lease for each round trip.
const RENEWALS_AT_ONCE: usize = 1024;

impl Service {
    pub(super) async fn grant(&self, request: GrantRequest) -> Result<LeaseResponse, Status> {
        let lease = self.store.grant_with_id(request.id, request.ttl).await?;
        Ok(LeaseResponse { header: self.header(lease.revision), id: lease.id, ttl: lease.granted_seconds })
    }

    pub(super) async fn revoke(&self, LeaseId { id }: LeaseId) -> Result<Acknowledgement, Status> {
        Ok(Acknowledgement { header: self.header(self.store.revoke(id).await?) })
    }

    pub(super) fn keep_alive(
        self: &Arc<Self>,
        requests: Streaming<LeaseId>,
    ) -> impl Stream<Item = Result<LeaseResponse, Status>> + use<> {
        let service = self.clone();
        let renewals = requests.map(move |request| service.clone().renew(request)).buffered(RENEWALS_AT_ONCE);
        let stopping = self.stopping.subscribe();
        let farewell = futures::stream::iter([()]).filter_map(move |()| {
            let is_stopping = *stopping.borrow();
            std::future::ready(is_stopping.then(|| Err(errors::stopped())))
        });
        renewals.take_until(self.stopped()).chain(farewell)
    }

    async fn renew(self: Arc<Self>, request: Result<LeaseId, Status>) -> Result<LeaseResponse, Status> {
        let id = request?.id;
        let lease = self.or_missing(self.store.keep_alive(id).await)?;
        Ok(LeaseResponse { header: self.header(lease.revision), id, ttl: lease.granted_seconds })
    }

    pub(super) async fn time_to_live(&self, request: TimeToLiveRequest) -> Result<TimeToLiveResponse, Status> {
        let lease = self.or_missing(self.store.lease(request.id, request.keys).await)?;
        Ok(TimeToLiveResponse {
            header: self.header(lease.revision),
            id: request.id,
            ttl: lease.remaining_seconds,
            granted_ttl: lease.granted_seconds,
            keys: lease.keys,
        })
    }

    pub(super) async fn leases(&self) -> Result<LeasesResponse, Status> {
        let list = self.store.leases().await?;
        let leases = list.ids.into_iter().map(|id| LeaseId { id }).collect();
        Ok(LeasesResponse { header: self.header(list.revision), leases })
    }

    /// etcd describes a lease that it doesn't know as one with these figures.
    fn or_missing(&self, lease: Result<Lease, Error>) -> Result<Lease, Error> {
        match lease {
            Err(error) if error.cause() == Some(Cause::LeaseNotFound) => {
                Ok(Lease { revision: self.store.seen_revision(), remaining_seconds: -1, ..Lease::default() })
            }
            other => other,
        }
    }
}
