//! The Prometheus metrics. `docs/monitoring.md` lists them.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use spider_core::level::Level;
use spider_net::Identity;
use spider_proto::{AgreementStatus, GroupStatus};

use crate::monitor::{Monitor, Report};

pub fn registry(name: &str, identity: &Identity, agreement: bool, monitor: Arc<Monitor>) -> Registry {
    // Plain `cluster` and `replica` are labels that Prometheus servers commonly add themselves.
    let labels =
        [("spider_cluster", format!("{:.12}", identity.genesis.cluster_id())), ("spider_replica", name.into())];
    let labels = labels.into_iter().map(|(key, value)| (key.into(), value.into()));
    let mut registry = Registry::with_prefix_and_labels("spider", labels);
    let traffic = &monitor.traffic;
    registry.register("sync_seconds", "Time to write and sync the log", monitor.syncs.clone());
    registry.register("disk_failures", "Failed reads, writes and syncs", monitor.disk_failures.clone());
    registry.register("damage_found", "Times that damaged data stopped the replica", monitor.damage_found.clone());
    registry.register("dropped_messages", "Messages that found their link's queue full", traffic.dropped.clone());
    registry.register("evicted_connections", "Client connections closed to keep a limit", traffic.evicted.clone());
    registry.register("client_connections", "Open client connections", traffic.client_connections.clone());
    registry.register_collector(Box::new(Figures {
        monitor,
        name: name.into(),
        region: identity.region.clone(),
        agreement,
    }));
    registry
}

/// The figures of the replica's latest report.
struct Figures {
    monitor: Arc<Monitor>,
    name: String,
    region: String,
    agreement: bool,
}

impl fmt::Debug for Figures {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Figures")
    }
}

impl Collector for Figures {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let (page, report) = (&mut Page(encoder), self.monitor.latest());
        self.of_every_replica(page, &report)?;
        self.of_stages_and_links(page)?;
        match &report.status.agreement {
            Some(agreement) => self.of_agreement(page, &report, agreement),
            None => Ok(()),
        }
    }
}

impl Figures {
    fn of_every_replica(&self, page: &mut Page<'_>, Report { status, .. }: &Report) -> fmt::Result {
        let role = if self.agreement { "agreement" } else { "execution" };
        let about = [("role", role), ("home_region", &self.region), ("version", env!("CARGO_PKG_VERSION"))];
        page.family(
            Gauge,
            "replica_info",
            "What this replica is",
            [(about.map(|(key, text)| (key, text.into())), 1.0)],
        )?;
        page.one(Gauge, "serving", "1 while it takes part in its group", status.serving.into())?;
        page.one(Gauge, "ready", "1 while it is sound and has caught up", self.monitor.readiness().is_ok().into())?;
        page.one(Gauge, "level", "The level in force", status.level.into())?;
        page.one(Gauge, "supported_level", "The newest level that it runs", Level::NEWEST.number().into())?;
        page.one(Gauge, "era", "The newest era that it knows", status.era)?;
        page.one(Gauge, "era_forked", "1 once it has seen two ends of one era", status.forked_era.is_some().into())?;
        page.seconds("still_seconds", "For how long no batch has come, once that is too long", status.still_ms as f64)?;
        page.one(Gauge, "restoring", "1 while a restore keeps clients out", status.restoring.into())?;
        page.one(Gauge, "removed", "1 once its group was removed", status.removed.into())?;
        page.one(Counter, "damaged_chunks", "Chunks that were found damaged", status.damaged_chunks)?;
        page.one(Counter, "repaired_chunks", "Damaged chunks that were fetched again", status.repaired_chunks)?;
        page.one(Gauge, "seq", "The last batch that it delivered or executed", status.seq)?;
        page.one(Gauge, "batch_timestamp_seconds", "That batch's time", status.time_ms / 1000)?;
        page.one(Gauge, "revision", "The application's revision", status.revision)?;
        page.one(Gauge, "checkpoint_seq", "Its stable checkpoint", status.checkpoint_seq)?;
        page.one(Gauge, "buffered_bytes", "Bytes of messages that the protocol holds", status.buffered_bytes)?;
        page.one(Counter, "checkpoints", "Checkpoints taken", status.checkpoints)?;
        page.one(Counter, "transfers", "State transfers", status.transfers)?;
        page.one(Counter, "transferred_bytes", "Bytes fetched by state transfer", status.transferred_bytes)?;
        page.one(Counter, "divergences", "Times that its state differed from its group's", status.divergences)?;
        let offences = status.offences.iter().map(|offence| {
            let (peer, reason) = (offence.peer.clone(), offence.reason.clone());
            ([("peer", peer), ("reason", reason), ("lie", offence.lie.to_string())], offence.count as f64)
        });
        page.family(Counter, "offences", "Messages refused, by peer and reason", offences)?;
        status.gauges.iter().try_for_each(|(name, value)| {
            let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
            page.one(Gauge, &format!("application_{name}"), "A figure of the application", *value)
        })
    }

    fn of_stages_and_links(&self, page: &mut Page<'_>) -> fmt::Result {
        let help = "Time that a request spends in a stage";
        let mut stages = page.0.encode_descriptor("stage_seconds", help, None, MetricType::Histogram)?;
        for (stage, times) in [("round_trip", &self.monitor.round_trips), ("ordering", &self.monitor.orderings)] {
            times.encode(stages.encode_family(&[("stage", stage)])?)?;
        }
        let sent = self.monitor.traffic.sent_bytes().into_iter().map(|(region, replica, bytes)| {
            let (to, wide) = (if replica { "replica" } else { "client" }, region != self.region);
            ([("to", to.into()), ("to_region", region), ("wide_area", wide.to_string())], bytes as f64)
        });
        page.family(Counter, "sent_bytes", "Bytes of messages sent, without TLS and HTTP/2 framing", sent)
    }

    fn of_agreement(&self, page: &mut Page<'_>, report: &Report, status: &AgreementStatus) -> fmt::Result {
        let genesis = self.monitor.genesis();
        let (faults, clock_bound_ms) = (genesis.faults(), genesis.parameters().clock_bound_ms);
        page.one(Gauge, "era_proposed", "1 while a change of era is under way", status.change.is_some().into())?;
        page.one(Gauge, "view", "The current view", status.view)?;
        page.one(Gauge, "leader", "1 on the leader", (status.leader == self.name).into())?;
        page.one(Counter, "view_changes", "View changes", status.view_changes)?;
        page.one(Gauge, "history_bytes", "The size of the commit history", status.history_bytes)?;
        page.one(Gauge, "history_full", "1 while a full history stops new requests", status.history_full.into())?;
        page.one(Gauge, "waiting_requests", "Requests that wait to be ordered", status.waiting_requests)?;
        page.one(Gauge, "rejoining", "1 while it has no record of its votes", status.rejoining.into())?;
        page.one(Gauge, "faults_tolerated", "How many faulty members its group withstands", faults as u64)?;
        page.seconds("clock_skew_seconds", "How far its clock is ahead of its group's", status.clock_skew_ms as f64)?;
        page.seconds("clock_bound_seconds", "The skew that is tolerated without a word", clock_bound_ms as f64)?;
        page.family(Gauge, "group_disputed", "1 while a group's proof contradicts another's", disputes(status))?;
        let others = report.peers.iter().filter(|(name, _)| *name != self.name);
        let peers = others.map(|(name, linked)| ([("peer", name.clone())], f64::from(*linked)));
        page.family(Gauge, "peer_linked", "1 while that replica has a link to this one", peers)?;
        let mut groups = |name, help, value: fn(&GroupStatus) -> f64| {
            // Two incarnations of a group share its name.
            let labels = |group: &GroupStatus| [("group", group.name.clone()), ("group_id", group.group.to_string())];
            page.family(Gauge, name, help, status.groups.iter().map(|group| (labels(group), value(group))))
        };
        groups("group_lag_batches", "Ordered batches that a group has not received", |group| group.lag as f64)?;
        groups("group_proven_seq", "A group's newest proved checkpoint", |group| group.proven as f64)?;
        groups("group_window_fill", "How full a group's commit window is, from 0 to 1", |group| group.window_fill)
    }
}

/// A series for each group. A dispute counts under the one whose proof came second.
fn disputes(status: &AgreementStatus) -> impl Iterator<Item = ([(&'static str, String); 3], f64)> {
    let name = |id| status.groups.iter().find(|group| group.group == id).map(|group| group.name.clone());
    status.groups.iter().map(move |group| {
        let dispute = status.disputes.iter().find(|dispute| dispute.group == group.group);
        let other = dispute.and_then(|dispute| name(dispute.other)).unwrap_or_default();
        let labels = [("group", group.name.clone()), ("group_id", group.group.to_string()), ("other", other)];
        (labels, f64::from(dispute.is_some()))
    })
}

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn one(&mut self, kind: MetricType, name: &str, help: &str, value: u64) -> fmt::Result {
        sample(self.0.encode_descriptor(name, help, None, kind)?, kind, value as f64)
    }

    fn seconds(&mut self, name: &str, help: &str, milliseconds: f64) -> fmt::Result {
        sample(self.0.encode_descriptor(name, help, None, Gauge)?, Gauge, milliseconds / 1000.0)
    }

    fn family<const LABELS: usize>(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = ([(&'static str, String); LABELS], f64)>,
    ) -> fmt::Result {
        // Replicas of two incarnations can share a name, and Prometheus takes a series only once.
        let mut merged = BTreeMap::new();
        for (labels, value) in samples {
            let merge = |old: &mut f64| *old = if matches!(kind, Counter) { *old + value } else { old.min(value) };
            merged.entry(labels).and_modify(merge).or_insert(value);
        }
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        merged.into_iter().try_for_each(|(labels, value)| sample(family.encode_family(&labels)?, kind, value))
    }
}

fn sample(mut encoder: MetricEncoder<'_>, kind: MetricType, value: f64) -> fmt::Result {
    match kind {
        Counter => encoder.encode_counter::<NoLabelSet, _, u64>(&value, None),
        _ => encoder.encode_gauge(&value),
    }
}
