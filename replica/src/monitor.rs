//! What the replica's thread tells the thread that serves probes and metrics.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use spider_core::genesis::Genesis;
use spider_core::node::Stage;
use spider_core::storage::{Log, Result};
use spider_core::types::Seq;
use spider_net::Traffic;
use spider_proto::{AgreementStatus, ReplicaStatus};

/// A replica that has not reported for this long is stuck, most likely in its disk.
const STALE: Duration = Duration::from_secs(10);

pub struct Monitor {
    latest: Mutex<Arc<Report>>,
    /// As of the newest era that the replica knows.
    genesis: Mutex<Genesis>,
    pub traffic: Traffic,
    pub round_trips: Histogram,
    pub orderings: Histogram,
    pub syncs: Histogram,
    pub disk_failures: Counter,
    pub damage_found: Counter,
}

pub struct Report {
    at: Instant,
    pub status: ReplicaStatus,
    /// Each known replica's name, and whether it has a link to this one.
    pub peers: Vec<(String, bool)>,
}

impl Monitor {
    pub fn new(genesis: Genesis) -> Self {
        let status = ReplicaStatus { condition: "opening the data directory".into(), ..ReplicaStatus::default() };
        // From 0.1 ms to 13 s.
        let seconds = || Histogram::new(exponential_buckets(0.0001, 2.0, 18));
        Self {
            latest: Mutex::new(Arc::new(Report { at: Instant::now(), status, peers: Vec::new() })),
            genesis: Mutex::new(genesis),
            traffic: Traffic::default(),
            round_trips: seconds(),
            orderings: seconds(),
            syncs: seconds(),
            disk_failures: Counter::default(),
            damage_found: Counter::default(),
        }
    }

    pub fn report(&self, status: ReplicaStatus, peers: Vec<(String, bool)>, timings: Vec<(Stage, Duration)>) {
        for (stage, time) in timings {
            match stage {
                Stage::RoundTrip => self.round_trips.observe(time.as_secs_f64()),
                Stage::Ordering => self.orderings.observe(time.as_secs_f64()),
            }
        }
        let last = &self.latest().status;
        match status.caught_up {
            true if !last.caught_up => tracing::info!(seq = status.seq, "ready"),
            false if last.caught_up => tracing::warn!(seq = status.seq, condition = status.condition, "not ready"),
            _ => {}
        }
        let report = Arc::new(Report { at: Instant::now(), status, peers });
        *self.latest.lock().unwrap_or_else(PoisonError::into_inner) = report;
    }

    pub fn follow(&self, genesis: &Genesis) {
        *self.genesis.lock().unwrap_or_else(PoisonError::into_inner) = genesis.clone();
    }

    pub fn genesis(&self) -> Genesis {
        self.genesis.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn latest(&self) -> Arc<Report> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Whether this process is sound and has caught up.
    pub fn readiness(&self) -> std::result::Result<(), String> {
        let Report { at, status, .. } = &*self.latest();
        match status.caught_up {
            _ if status.removed => Err("its group was removed; stop it".into()),
            true if at.elapsed() > STALE => Err(format!("stuck for {} s; check the disk", at.elapsed().as_secs())),
            true => Ok(()),
            false if status.condition.is_empty() => Err("catching up".into()),
            false => Err(status.condition.clone()),
        }
    }

    /// Whether the cluster takes writes, as far as this replica can tell. Only one that holds the store knows its size.
    pub fn cluster_readiness(&self) -> std::result::Result<(), String> {
        let status = &self.latest().status;
        let has_active_group = |home: &AgreementStatus| {
            home.groups.iter().any(|group| group.proven > 0 && group.proven + 1 >= home.history_start)
        };
        let trouble = match &status.agreement {
            Some(home) if home.history_full => "the history is full, so writes wait".into(),
            _ if status.still_ms > 0 => {
                format!("time stands still: no batch has come for {} s", status.still_ms / 1000)
            }
            _ if status.restoring => "a restore has begun and not ended, so clients are refused".into(),
            Some(home) if !self.genesis().hosts_application() && !has_active_group(home) => {
                "no execution group is active".into()
            }
            _ if status.gauges.get("quota_alarm") == Some(&1) => "the store is full, so puts are refused".into(),
            _ => return Ok(()),
        };
        Err(trouble + "; `spider status` has the way out")
    }
}

/// Times the syncs that have something to write.
pub struct TimedLog<L> {
    log: L,
    dirty: bool,
    syncs: Histogram,
}

impl<L> TimedLog<L> {
    pub fn new(log: L, monitor: &Monitor) -> Self {
        Self { log, dirty: false, syncs: monitor.syncs.clone() }
    }
}

impl<L: Log> Log for TimedLog<L> {
    fn append(&mut self, until: Seq, record: Bytes) {
        self.dirty = true;
        self.log.append(until, record);
    }

    fn sync(&mut self) -> Result<()> {
        let started = std::mem::take(&mut self.dirty).then(Instant::now);
        self.log.sync()?;
        if let Some(started) = started {
            self.syncs.observe(started.elapsed().as_secs_f64());
        }
        Ok(())
    }

    fn release(&mut self, seq: Seq) -> Result<()> {
        self.sync()?;
        self.log.release(seq)
    }
}
