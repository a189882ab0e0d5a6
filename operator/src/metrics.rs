//! The operator's Prometheus metrics.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::platform::{Kind, Owner};

type Labels = Vec<(&'static str, String)>;

pub struct Metrics {
    reconciles: Family<Labels, Counter>,
    seconds: Family<Labels, Histogram, fn() -> Histogram>,
    ready: Family<Labels, Gauge>,
    pub leader: Gauge,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        let metrics = Self {
            reconciles: Family::default(),
            seconds: Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.005, 2.0, 13))),
            ready: Family::default(),
            leader: Gauge::default(),
        };
        let registry = registry.sub_registry_with_prefix("spider_operator");
        registry.register("reconciles", "Reconciles, and whether Kubernetes took each", metrics.reconciles.clone());
        registry.register("reconcile_seconds", "How long one resource's reconcile took", metrics.seconds.clone());
        registry.register("resource_ready", "Whether a resource's Ready condition is true", metrics.ready.clone());
        registry.register("leader", "Whether this operator holds the lease", metrics.leader.clone());
        metrics
    }

    pub fn reconciled(&self, owner: &Owner, failed: bool, ready: bool, took: Duration) {
        let kind = ("kind", owner.kind.to_string());
        let result = ("result", if failed { "error" } else { "ok" }.into());
        self.reconciles.get_or_create(&vec![kind.clone(), result]).inc();
        self.seconds.get_or_create(&vec![kind]).observe(took.as_secs_f64());
        self.ready.get_or_create(&resource_labels(owner)).set(ready.into());
    }

    /// A pass that ended before it came to any resource.
    pub fn failed(&self) {
        self.reconciles
            .get_or_create(&vec![("kind", Kind::SpiderCluster.to_string()), ("result", "error".into())])
            .inc();
    }

    pub fn forget(&self, owner: &Owner) {
        self.ready.remove(&resource_labels(owner));
    }
}

/// Prometheus gives the label `namespace` to the operator's own.
fn resource_labels(owner: &Owner) -> Labels {
    vec![
        ("kind", owner.kind.to_string()),
        ("resource_namespace", owner.namespace.clone()),
        ("name", owner.name.clone()),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_metric_that_the_alerts_dashboard_and_manual_name_exists() {
        let mut registry = Registry::default();
        Metrics::register(&mut registry).reconciled(&crate::fixtures::owner(), false, true, Duration::ZERO);
        let mut exported = String::new();
        prometheus_client::encoding::text::encode(&mut exported, &registry).unwrap();
        for path in ["deploy/monitoring/alerts.yaml", "deploy/monitoring/dashboard.json", "docs/kubernetes.md"] {
            let text = std::fs::read_to_string(format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
            let names: Vec<_> = words.filter(|word| word.starts_with("spider_operator_")).collect();
            assert!(!names.is_empty(), "{path}");
            for name in names {
                assert!(exported.split([' ', '{', '\n']).any(|word| word == name), "{path} names {name}");
            }
        }
    }
}
