//! Finalizers and retention.

use crate::harness::{VIRGINIA, of_group, until};
use crate::regions::two_regions;

#[test]
#[ignore = "needs Kubernetes"]
fn k10_no_finalizer_hangs() {
    let ns = VIRGINIA.take("k10");
    ns.sh("command kubectl apply -f deploy/; kubectl wait --for condition=Established -f deploy/crds.yaml");
    ns.install_with_greeting("--set group.storage.retention=Delete");
    ns.sh("kubectl delete eg virginia --wait=false");
    ns.wait_for("eg/virginia", "Ready", "OnlyCopy");
    ns.assert_greeting();
    ns.sh("kubectl delete spc demo --timeout 2m");
    ns.wait_gone("eg/virginia");
    ns.wait_for("spcl/app", "Ready", "ClusterNotFound");
    ns.sh("kubectl delete spcl app --timeout 2m");
    ns.wait_gone(&of_group("pvc,secrets,pods", "virginia"));
    assert_eq!(ns.list(&of_group("pvc,secrets", "agreement")).len(), 8);

    ns.sh("kubectl delete secret,pvc -l spider-bft.dev/cluster=demo");
    ns.sh("kubectl apply -f deploy/examples/cluster.yaml -f deploy/examples/client.yaml");
    ns.wait_ready("eg/virginia");
    ns.sh("kubectl delete spc demo --timeout 2m; kubectl delete eg virginia --timeout 2m");
    ns.sh("kubectl delete namespace $NS --timeout 3m");
}

#[test]
#[ignore = "needs Kubernetes"]
fn k10_a_joined_cluster_outlives_its_groups() {
    let (virginia, tokyo) = two_regions("k10-joined");
    tokyo.sh("kubectl delete spc demo --wait=false");
    tokyo.wait_for("spc/demo", "Ready", "InUse");
    tokyo.sh("kubectl delete eg tokyo --timeout 2m");
    tokyo.wait_gone("spc/demo");
    until(|| virginia.registry(), |groups| groups == &["virginia/1/3"]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn neither_a_foreground_nor_an_orphan_deletion_of_the_only_group_loses_data() {
    let ns = VIRGINIA.share("foreground");
    ns.install_with_greeting("--set group.storage.retention=Delete");
    ns.sh("kubectl delete eg virginia --cascade=foreground --wait=false");
    ns.wait_for("eg/virginia", "Ready", "OnlyCopy");
    ns.wait_gone(&of_group("pods", "virginia"));
    ns.patch("eg/virginia", "{storage: {retention: Retain}}");
    ns.sh("kubectl annotate eg virginia spider-bft.dev/force-delete=true");
    ns.wait_gone("eg/virginia");
    ns.apply("ExecutionGroup", "virginia", "{cluster: demo, storage: {retention: Delete}}");
    ns.wait_ready("eg/virginia");
    ns.assert_greeting();

    ns.sh("kubectl delete spc/demo eg/virginia --cascade=orphan --timeout 2m");
    let data = ns.list(&of_group("pvc,secrets", "virginia"));
    assert_eq!(data.iter().filter(|object| object["metadata"]["deletionTimestamp"].is_null()).count(), 6);
    ns.assert_greeting();
}

#[test]
#[ignore = "needs Kubernetes"]
fn k10_no_finalizer_hangs_when_the_operator_goes_with_the_namespace() {
    let ns = VIRGINIA.share("k10-own");
    ns.install_with_greeting("");
    assert!(ns.get("eg/virginia")["metadata"]["finalizers"].is_array());
    ns.sh("kubectl delete namespace $NS --timeout 3m");
}
