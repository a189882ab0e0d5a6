//! The links' own metrics.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;

use super::transport::lock;

/// Counts that outlive any one [`Network`](super::Network). Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    /// By the peer's region, and by whether it is a replica.
    sent: Arc<Mutex<BTreeMap<(String, bool), Counter>>>,
    /// Messages that found their queue full.
    pub dropped: Counter,
    /// Client connections closed to stay within a limit.
    pub evicted: Counter,
    pub client_connections: Gauge,
}

impl Traffic {
    pub(super) fn sent_to(&self, region: &str, replica: bool) -> Counter {
        lock(&self.sent).entry((region.into(), replica)).or_default().clone()
    }

    /// The bytes sent so far: the peer's region, whether it is a replica, and the count.
    pub fn sent_bytes(&self) -> Vec<(String, bool, u64)> {
        let sent = lock(&self.sent);
        sent.iter().map(|((region, replica), bytes)| (region.clone(), *replica, bytes.get())).collect()
    }
}
