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

use crate::kv::Store;

const CHECK_PERIOD: Duration = Duration::from_secs(1);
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
    readiness: Mutex<Result<(), String>>,
    requests: Family<[Label; 2], Counter>,
    seconds: Family<[Label; 1], Histogram>,
    watchers: Gauge,
    offences: Family<[Label<String>; 3], Counter>,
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
            readiness: Mutex::new(Err("no group has answered yet".into())),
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

    pub fn readiness(&self) -> Result<(), String> {
        self.readiness.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn set_readiness(&self, readiness: Result<(), String>) {
        let mut current = self.readiness.lock().unwrap_or_else(PoisonError::into_inner);
        match &readiness {
            _ if readiness == *current => {}
            Ok(()) => tracing::info!("ready"),
            Err(reason) => tracing::warn!(reason, "not ready"),
        }
        *current = readiness;
    }

    /// The gateway is ready while weak reads work, so a region that is cut off keeps its readers.
    pub async fn follow(&self, store: &Store) {
        let mut counted = HashMap::new();
        loop {
            match store.weak_revision().await {
                // Taking a busy gateway out of service would only move its load.
                Err(crate::kv::Error::Client(crate::Error::Overloaded)) => {}
                checked => self.set_readiness(checked.map(drop).map_err(|error| error.to_string())),
            }
            for offence in store.client().offences().await {
                let labels = [("peer", offence.peer), ("reason", offence.reason), ("lie", offence.lie.to_string())];
                let before = counted.insert(labels.clone(), offence.count).unwrap_or(0);
                self.offences.get_or_create(&labels).inc_by(offence.count.saturating_sub(before));
            }
            tokio::time::sleep(if self.readiness().is_ok() { CHECK_PERIOD } else { RECHECK_PERIOD }).await;
        }
    }
}
