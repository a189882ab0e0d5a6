//! Changes to the set of replicas, under constant writes.

use crate::harness::{VIRGINIA, of_group, until};
use crate::load::Load;

#[test]
#[ignore = "needs Kubernetes"]
fn done_when_scaling_and_adding_and_deleting_a_group_fail_no_write() {
    let ns = VIRGINIA.share("scaling");
    ns.install_region("");
    let load = Load::start(&ns);
    for (replicas, registered) in [(5, "virginia/2/5"), (3, "virginia/3/3")] {
        ns.sh(&format!("kubectl scale executiongroup virginia --replicas {replicas}"));
        ns.wait_ready("eg/virginia");
        until(|| ns.registry(), |groups| groups == &[registered]);
        for kind in ["pods", "pvc", "secrets"] {
            until(|| ns.list(&of_group(kind, "virginia")).len(), |count| *count == replicas);
        }
        load.wait_for_progress();
    }
    ns.apply("ExecutionGroup", "second", "{cluster: demo, channel: SenderCollected}");
    ns.wait_ready("eg/second");
    load.wait_for_progress();
    // The writer's own group goes, so the data must have reached the other.
    ns.sh("kubectl delete eg virginia --timeout 5m");
    ns.wait_gone(&of_group("pods", "virginia"));
    until(|| ns.registry(), |groups| groups == &["second/1/3"]);
    load.finish();
}

#[test]
#[ignore = "needs Kubernetes"]
fn done_when_the_loss_of_a_zone_fails_no_write() {
    let ns = VIRGINIA.take("zone");
    ns.install_operator("--wait");
    ns.install_region("");
    let load = Load::start(&ns);
    let spared = ns.each("pods -l '!spider-bft.dev/group'", "/spec/nodeName");
    let node = ns.each(&of_group("pods", "virginia"), "/spec/nodeName").difference(&spared).next().unwrap().clone();
    let zone = node.rsplit('-').next().unwrap();
    ns.hardware("cut", zone);
    load.wait_for_progress();
    until(|| ns.get("spc/demo")["status"]["readyReplicas"].clone(), |ready| *ready == 3);
    assert!(ns.condition("spc/demo", "Ready")["message"].as_str().unwrap().contains(&node));
    assert_eq!(ns.condition("spc/demo", "Available")["status"], "True");
    load.wait_for_progress();
    ns.hardware("heal", zone);
    ns.wait_ready("spc/demo");
    ns.wait_ready("eg/virginia");
    load.finish();
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_successor_that_cannot_start_is_explained_and_abandoned() {
    let ns = VIRGINIA.share("abandon");
    ns.install_with_greeting("");
    let pods = ns.uids(&of_group("pods", "virginia"));
    ns.patch("eg/virginia", "{zones: [nowhere]}");
    ns.wait_for("eg/virginia", "Ready", "Unschedulable");
    assert_eq!(ns.condition("eg/virginia", "Available")["status"], "True");
    ns.assert_greeting();
    ns.patch("eg/virginia", "{zones: null}");
    ns.wait_ready("eg/virginia");
    until(|| ns.uids(&of_group("pods", "virginia")), |now| *now == pods);
    until(|| ns.registry(), |groups| groups == &["virginia/1/3"]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn volumes_grow_in_place_and_never_shrink() {
    let ns = VIRGINIA.share("grow");
    let allow = |allowed| ns.sh(&format!("kubectl patch storageclass standard -p 'allowVolumeExpansion: {allowed}'"));
    allow(false);
    ns.install_region("--set mode=Spider0E");
    let objects = ns.uids(&of_group("pods,pvc", "agreement"));
    ns.patch("spc/demo", "{storage: {size: 200Gi}}");
    ns.wait_for("spc/demo", "StorageSized", "CannotGrow");
    allow(true);
    ns.wait_for("spc/demo", "StorageSized", "Growing");
    for claim in ns.each("pvc", "/metadata/name") {
        ns.sh(&format!("kubectl patch pvc {claim} --subresource status -p 'status: {{capacity: {{storage: 200Gi}}}}'"));
    }
    ns.wait_for("spc/demo", "StorageSized", "StorageSized");
    ns.patch("spc/demo", "{storage: {size: 1Gi}}");
    ns.wait_for("spc/demo", "StorageSized", "CannotShrink");
    assert_eq!(ns.uids(&of_group("pods,pvc", "agreement")), objects);
}
