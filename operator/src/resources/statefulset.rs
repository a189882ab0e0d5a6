use serde_json::{Value, json};

use super::Incarnation;
use super::config::{CONFIG_DIR, CONFIG_FILE, FIRST_START_DIR, KEY_DIR, VOLUME_DIR, replica_toml};
use super::pod::{self, Mount};
use crate::names::{self, HTTP_PORT, OPERATOR, PORT, annotation, label};
use crate::platform::{Kind, Manifest};

/// Each replica has a StatefulSet of its own, so that its node sees no other replica's key.
pub fn statefulset(incarnation: &Incarnation, index: usize, nodes_have_zones: bool) -> Manifest {
    let replica = &incarnation.replicas()[index];
    let selector = incarnation.replica_selector(replica);
    let mut labels = incarnation.pods.pod_labels.clone().unwrap_or_default();
    labels.entry("app.kubernetes.io/name".into()).or_insert("spider".into());
    labels.insert(label::MANAGED_BY.into(), OPERATOR.into());
    labels.extend(selector.iter().map(|(key, value)| (key.to_string(), value.clone())));
    let mut annotations = incarnation.pods.pod_annotations.clone().unwrap_or_default();
    annotations.insert(annotation::CONFIG.into(), names::hash(&replica_toml(incarnation, replica)));

    let mut pod = pod_spec(incarnation, replica);
    let zones = &incarnation.shape.zones;
    if zones.is_empty() {
        pod["topologySpreadConstraints"] = spread(incarnation, nodes_have_zones);
    } else {
        pod["nodeSelector"][label::ZONE] = json!(zones[index % zones.len()]);
    }
    let spec = json!({
        "replicas": 1,
        "serviceName": replica,
        "podManagementPolicy": "Parallel",
        // Disruption budgets do not limit a StatefulSet's own updates, so the operator evicts instead.
        "updateStrategy": {"type": "OnDelete"},
        "revisionHistoryLimit": 2,
        "selector": {"matchLabels": selector},
        "template": {"metadata": {"labels": labels, "annotations": annotations}, "spec": pod},
    });
    incarnation.manifest(Kind::StatefulSet, replica, json!({"spec": spec}))
}

fn pod_spec(incarnation: &Incarnation, replica: &str) -> Value {
    let mut mounts = vec![
        Mount::claim("data", VOLUME_DIR, replica),
        Mount::secret("key", KEY_DIR, replica),
        Mount { name: "config", path: CONFIG_DIR, source: json!({"configMap": {"name": replica}}) },
    ];
    if incarnation.is_agreement() {
        let source = json!({"configMap": {"name": names::first_start(&incarnation.site.name), "optional": true}});
        mounts.push(Mount { name: "first-start", path: FIRST_START_DIR, source });
    }
    let arguments = vec!["replica".into(), "--config".into(), format!("{CONFIG_DIR}/{CONFIG_FILE}")];
    let mut pod = pod::spec(&incarnation.pods, arguments, mounts);
    pod["affinity"] = json!(incarnation.pods.affinity);
    let probe = |path: &str, period: u32, failures: u32| {
        let request = json!({"path": path, "port": "http"});
        json!({"httpGet": request, "periodSeconds": period, "timeoutSeconds": 3, "failureThreshold": failures})
    };
    let container = &mut pod["containers"][0];
    container["ports"] =
        json!([{"name": "spider", "containerPort": PORT}, {"name": "http", "containerPort": HTTP_PORT}]);
    container["livenessProbe"] = probe("/healthz", 10, 6);
    // Budgets and rollouts count ready pods. A full quota, or a home that is away, is no fault of this one.
    container["readinessProbe"] = probe("/readyz?exclude=cluster", 2, 3);
    pod
}

/// The rule for zones is hard: a soft one can put two replicas in one zone, where their volumes then pin them.
fn spread(incarnation: &Incarnation, nodes_have_zones: bool) -> Value {
    let rule = |key: &str, otherwise: &str, min_domains: Option<usize>| {
        json!({
            "topologyKey": key,
            "maxSkew": 1,
            "minDomains": min_domains,
            "whenUnsatisfiable": otherwise,
            "nodeTaintsPolicy": "Honor",
            "labelSelector": {"matchLabels": incarnation.selector()},
        })
    };
    let strict = incarnation.strict_placement.then(|| incarnation.zones_needed());
    let by_zone = (nodes_have_zones || strict.is_some()).then(|| rule(label::ZONE, "DoNotSchedule", strict));
    json!([by_zone, rule("kubernetes.io/hostname", "ScheduleAnyway", None)])
}
