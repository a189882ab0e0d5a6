use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::{CronJob, Job};
use serde_json::json;

use super::*;
use crate::fixtures::{self, yaml};
use crate::platform::Children;
use crate::succession::{Standing, View};

const HOME: &str = "{region: virginia}";

fn with_group<T>(cluster: &str, group: &str, check: impl FnOnce(&Incarnation) -> T) -> T {
    let (site, owner, spec) = (fixtures::site(cluster), fixtures::owner(), yaml(group));
    check(&Incarnation::of_group(&site, &owner, &spec, 7, Shape::of_group(&spec)))
}

fn template(cluster: &str, group: &str, index: usize, have_zones: bool) -> Value {
    let set = with_group(cluster, group, |group| statefulset::statefulset(group, index, have_zones));
    assert_fits::<StatefulSet>(&set);
    set.json["spec"]["template"].clone()
}

/// The typed form drops a field that Kubernetes does not know.
fn assert_fits<T: serde::de::DeserializeOwned + Serialize>(manifest: &Manifest) {
    assert_eq!(json!(serde_json::from_value::<T>(manifest.json.clone()).unwrap()), manifest.json);
}

#[test]
fn a_pod_mounts_its_own_key_and_no_other() {
    let pod = template(HOME, "{cluster: demo}", 2, true);
    let volumes = pod["spec"]["volumes"].as_array().unwrap();
    let secrets: Vec<_> = volumes.iter().filter_map(|volume| volume["secret"]["secretName"].as_str()).collect();
    assert_eq!(secrets, [format!("{}-2", names::incarnation("demo", "east", 7))]);
}

#[test]
fn zones_are_a_hard_rule_where_there_are_any() {
    let rules = |group, have_zones| template(HOME, group, 0, have_zones)["spec"]["topologySpreadConstraints"].clone();
    let zoned = &rules("{cluster: demo}", true)[0];
    assert_eq!((&zoned["topologyKey"], &zoned["whenUnsatisfiable"]), (&json!(label::ZONE), &json!("DoNotSchedule")));
    assert_eq!(zoned["labelSelector"]["matchLabels"][label::INCARNATION], "7");
    assert_eq!(zoned["minDomains"], Value::Null);
    assert_eq!(rules("{cluster: demo}", false)[0]["whenUnsatisfiable"], "ScheduleAnyway");
    assert_eq!(rules("{cluster: demo, replicas: 7, strictPlacement: true}", false)[0]["minDomains"], 3);
}

#[test]
fn listed_zones_pin_each_replica() {
    let group = "{cluster: demo, replicas: 5, zones: [a, b, c], nodeSelector: {disk: ssd}}";
    assert_eq!(template(HOME, group, 4, true)["spec"]["nodeSelector"], json!({"disk": "ssd", label::ZONE: "b"}));
}

#[test]
fn the_image_comes_from_the_group_then_the_cluster_then_the_operator() {
    let image = |cluster, group| template(cluster, group, 0, true)["spec"]["containers"][0]["image"].clone();
    assert_eq!(image(HOME, "{cluster: demo}"), "spider:operator");
    assert_eq!(image("{region: r, image: c}", "{cluster: demo}"), "c");
    assert_eq!(image("{region: r, image: c}", "{cluster: demo, image: g}"), "g");
}

#[test]
fn pod_labels_cannot_move_a_pod_into_another_group() {
    let pod = template(HOME, "{cluster: demo, podLabels: {spider-bft.dev/group: agreement, team: a}}", 0, true);
    let labels = &pod["metadata"]["labels"];
    assert_eq!((&labels[label::GROUP], &labels["team"]), (&json!("east"), &json!("a")));
}

#[test]
fn k3_the_budget_is_a_count_of_all_but_one() {
    let spec = with_group(HOME, "{cluster: demo, replicas: 5}", budget::budget).json["spec"].clone();
    assert_eq!((&spec["minAvailable"], &spec["maxUnavailable"]), (&json!(4), &Value::Null));
}

#[test]
fn only_agreement_replicas_may_start_a_history() {
    let (site, owner) = (fixtures::site("{region: virginia, faults: 2}"), fixtures::owner());
    let agreement = Incarnation::agreement(&site, &owner);
    assert_eq!((agreement.replicas().len(), agreement.faults(), agreement.zones_needed()), (7, 2, 4));
    assert!(config::replica_toml(&agreement, "demo-agreement-0").contains("first_start"));
    assert!(!with_group(HOME, "{cluster: demo}", |group| config::replica_toml(group, "r")).contains("first_start"));
}

#[test]
fn an_incarnation_is_recovered_from_one_kept_claim() {
    with_group(HOME, "{cluster: demo, replicas: 5, channel: SenderCollected, zones: [a]}", |group| {
        let children = Children(vec![fixtures::child(&volume::claim(group, "r"))]);
        let view = View::new(&children, group.owner, group.site, Vec::new());
        let [held] = &view.held[..] else { panic!("{:?}", view.held) };
        assert_eq!((held.number, &held.shape, held.standing), (7, &group.shape, Standing::Unregistered));
        assert!(held.has_volumes && !held.in_use);
        let in_another_cluster = View::new(&children, group.owner, &fixtures::site(HOME), Vec::new());
        assert_eq!((in_another_cluster.held.len(), in_another_cluster.next_number), (0, 8));
    });
}

#[test]
fn job_pods_match_no_replica_selector_and_take_paths_as_text() {
    let (owner, settings) = (fixtures::owner(), PodSettings::default());
    let backup = job::backup(&owner, &settings, &yaml("{schedule: '@daily', claimName: b}"));
    let restore = job::restore(&owner, &settings, &yaml("{claimName: b, path: '$(HOME) -x'}"));
    assert_fits::<CronJob>(&backup);
    assert_fits::<Job>(&restore);
    let pods = [&backup.json["spec"]["jobTemplate"]["spec"]["template"], &restore.json["spec"]["template"]];
    assert!(pods.iter().all(|pod| pod["metadata"]["labels"][label::CLUSTER].is_null()));
    assert_eq!(pods[1]["spec"]["containers"][0]["args"][3], "/backups/$$(HOME) -x");
}

#[test]
fn sizes_compare_across_units() {
    assert_eq!(volume::bytes("1024Mi"), volume::bytes("1Gi"));
    assert_eq!(["2G", "512", "1.5Gi", "Gi"].map(volume::bytes), [Some(2_000_000_000), Some(512), None, None]);
}
