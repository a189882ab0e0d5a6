//! Leases.

use spider_kv::messages::operation::Kind as Request;
use spider_kv::messages::{Grant, Inspect, Lease, LeaseList};

use super::store::answer;
use super::{Error, Store};

impl Store {
    /// A lease that ends, and takes its keys with it, unless it is kept alive within `ttl_seconds` (at least 2).
    pub async fn grant(&self, ttl_seconds: i64) -> Result<Lease, Error> {
        self.grant_with_id(0, ttl_seconds).await
    }

    /// The id 0 lets the store choose.
    pub async fn grant_with_id(&self, id: i64, ttl_seconds: i64) -> Result<Lease, Error> {
        Ok(answer!(Lease, self.call(&Request::Grant(Grant { id, ttl_seconds }), false).await?.0))
    }

    /// Starts the lease's TTL afresh. It then lasts at least that long from the moment this was called.
    pub async fn keep_alive(&self, id: i64) -> Result<Lease, Error> {
        Ok(answer!(Lease, self.call(&Request::KeepAlive(id), false).await?.0))
    }

    /// Ends the lease and deletes its keys. Returns the store's revision.
    pub async fn revoke(&self, id: i64) -> Result<i64, Error> {
        Ok(answer!(Done, self.call(&Request::Revoke(id), false).await?.0))
    }

    /// Leases have no history, so over a MiB of keys comes from several moments.
    pub async fn lease(&self, id: i64, with_keys: bool) -> Result<Lease, Error> {
        let mut keys: Vec<bytes::Bytes> = Vec::new();
        loop {
            let from_key = keys.last().map(|last| [&last[..], &[0]].concat().into()).unwrap_or_default();
            let request = Request::Inspect(Inspect { id, keys: with_keys, from_key });
            let mut page = answer!(Lease, self.call(&request, false).await?.0);
            keys.append(&mut page.keys);
            if !page.more {
                return Ok(Lease { keys, ..page });
            }
        }
    }

    /// The leases whose keys this client may read.
    pub async fn leases(&self) -> Result<LeaseList, Error> {
        let mut ids: Vec<i64> = Vec::new();
        loop {
            let from = ids.last().map_or(0, |last| last.cast_unsigned().saturating_add(1));
            let mut page = answer!(Leases, self.call(&Request::Leases(from), false).await?.0);
            ids.append(&mut page.ids);
            if !page.more {
                return Ok(LeaseList { ids, ..page });
            }
        }
    }
}
