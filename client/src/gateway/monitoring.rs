//! Readiness and metrics.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tonic::Code;

use crate::Client;
use crate::kv::Store;

const CHECK_PERIOD: Duration = Duration::from_secs(1);
/// Under load this read can take a trip to the agreement group.
const QUOTA_PERIOD: Duration = Duration::from_secs(3);
const RECHECK_PERIOD: Duration = Duration::from_millis(100);

/// gRPC's names, by number.
const CODES: [&str; 17] = [
    "OK",
    "Canceled",
    "Unknown",
    "InvalidArgument",
    "DeadlineExceeded",
    "NotFound",
    "AlreadyExists",
    "PermissionDenied",
    "ResourceExhausted",
    "FailedPrecondition",
    "Aborted",
    "OutOfRange",
    "Unimplemented",
    "Internal",
    "Unavailable",
    "DataLoss",
    "Unauthenticated",
];

type Label<Value = &'static str> = (&'static str, Value);

pub struct Monitor {
    pub process: Check,
    pub cluster: Check,
    pub quota: Check,
    requests: Family<[Label; 2], Counter>,
    seconds: Family<[Label; 1], Histogram>,
    watchers: Gauge,
    offences: Family<[Label<String>; 3], Counter>,
}

/// One condition of readiness, and what is logged when it holds again.
pub struct Check(&'static str, Mutex<Result<(), String>>);

impl Check {
    pub fn get(&self) -> Result<(), String> {
        self.1.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn set(&self, readiness: Result<(), String>) {
        let mut current = self.1.lock().unwrap_or_else(PoisonError::into_inner);
        match &readiness {
            _ if readiness == *current => {}
            Ok(()) => tracing::info!("{}", self.0),
            Err(reason) => tracing::warn!(reason, "not ready"),
        }
        *current = readiness;
    }
}

/// Counts as a watcher until it is dropped.
pub struct Counted(Gauge);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Monitor {
    pub fn new() -> (Arc<Self>, Registry) {
        let monitor = Self {
            process: Check("ready", Mutex::new(Err("no group has answered yet".into()))),
            cluster: Check("reads are fresh again", Mutex::new(Ok(()))),
            quota: Check("the store has room again", Mutex::new(Ok(()))),
            requests: Family::default(),
            seconds: Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.000_25, 2.0, 16))),
            watchers: Gauge::default(),
            offences: Family::default(),
        };
        let mut registry = Registry::with_prefix("spider_gateway");
        registry.register(
            "requests",
            "Calls that were answered, and streams that were opened",
            monitor.requests.clone(),
        );
        registry.register("request_seconds", "How long calls took", monitor.seconds.clone());
        registry.register("watchers", "Open watches", monitor.watchers.clone());
        registry.register("offences", "Replies of a replica that were outvoted or malformed", monitor.offences.clone());
        (Arc::new(monitor), registry)
    }

    pub fn count(&self, method: &'static str, code: Code, time: Duration) {
        self.requests.get_or_create(&[("method", method), ("code", CODES[code as usize])]).inc();
        self.seconds.get_or_create(&[("method", method)]).observe(time.as_secs_f64());
    }

    pub fn count_watch(&self) -> Counted {
        self.watchers.inc();
        Counted(self.watchers.clone())
    }

    /// The process is ready while weak reads work, so a region that is cut off can keep its readers. That they are
    /// stale is the cluster's trouble.
    pub async fn follow(&self, store: &Store) {
        tokio::join!(self.follow_reads(store), self.follow_cluster(store.client()), self.follow_quota(store));
    }

    async fn follow_reads(&self, store: &Store) {
        loop {
            let (checked, trouble) = (store.weak_revision().await, store.client().trouble().await);
            self.cluster.set(trouble.clone().map_or(Ok(()), Err));
            match checked {
                // Taking a busy gateway out of service would only move its load.
                Err(crate::kv::Error::Client(crate::Error::Overloaded)) => {}
                checked => self.process.set(checked.map(drop).map_err(|error| trouble.unwrap_or(error.to_string()))),
            }
            tokio::time::sleep(if self.process.get().is_ok() { CHECK_PERIOD } else { RECHECK_PERIOD }).await;
        }
    }

    async fn follow_quota(&self, store: &Store) {
        loop {
            if let Ok(usage) = store.usage().await {
                self.quota.set(if usage.is_full() { Err(crate::Trouble::QuotaFull.to_string()) } else { Ok(()) });
            }
            tokio::time::sleep(QUOTA_PERIOD).await;
        }
    }

    /// A read that gets no answer takes its whole timeout, which this does not wait for.
    async fn follow_cluster(&self, client: &Client) {
        let mut counted = HashMap::new();
        loop {
            self.cluster.set(client.trouble().await.map_or(Ok(()), Err));
            for offence in client.offences().await {
                let labels = [("peer", offence.peer), ("reason", offence.reason), ("lie", offence.lie.to_string())];
                let before = counted.insert(labels.clone(), offence.count).unwrap_or(0);
                self.offences.get_or_create(&labels).inc_by(offence.count.saturating_sub(before));
            }
            tokio::time::sleep(CHECK_PERIOD).await;
        }
    }
}
