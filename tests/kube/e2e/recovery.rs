//! Lost pods, volumes and keys.

use crate::harness::{VIRGINIA, of_group, stays, until};

const GROUP: &str = "{cluster: demo}";

#[test]
#[ignore = "needs Kubernetes"]
fn k05_the_groups_form_again_after_every_pod_is_deleted_and_names_do_not_resolve() {
    let ns = VIRGINIA.share("k05");
    ns.install_with_greeting("");
    ns.patch("spc/demo", "{paused: true}");
    ns.wait_for("spc/demo", "Ready", "Paused");
    ns.sh("kubectl delete services,pods -l spider-bft.dev/cluster");
    until(
        || ns.list("pods -l spider-bft.dev/cluster --field-selector status.phase=Running").len(),
        |count| *count == 7,
    );
    ns.refuses("kubectl exec app -- spider get --timeout 10s greeting", "answered");
    ns.patch("spc/demo", "{paused: false}");
    ns.wait_ready("spc/demo");
    ns.wait_ready("eg/virginia");
    ns.assert_greeting();
    let pods = ns.list("pods -l spider-bft.dev/cluster");
    assert!(pods.iter().all(|pod| pod["status"]["containerStatuses"][0]["restartCount"] == 0));
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_replica_whose_volume_is_lost_comes_back() {
    let ns = VIRGINIA.share("volume");
    ns.install_with_greeting("");
    ns.wait_gone("configmap/demo-first-start");
    for (group, resource) in [("agreement", "spc/demo"), ("virginia", "eg/virginia")] {
        let replicas = Vec::from_iter(ns.each(&of_group("pvc", group), "/metadata/name"));
        ns.sh(&format!("kubectl delete pvc {} --timeout 5m", replicas[0]));
        ns.retry(&format!("kubectl wait --for condition=Ready pod/{}-0", replicas[0]));
        ns.wait_ready(resource);
    }
    // With a second member of each group away, nothing works unless the rebuilt ones do.
    let away = Vec::from_iter(ns.each(&of_group("statefulsets", "virginia"), "/metadata/name")).remove(1);
    ns.patch("spc/demo", "{paused: true}");
    ns.wait_for("spc/demo", "Ready", "Paused");
    ns.sh(&format!("kubectl delete statefulset --cascade=foreground demo-agreement-1 {away}"));
    ns.assert_greeting();
}

#[test]
#[ignore = "needs Kubernetes"]
fn claims_that_are_deleted_together_are_replaced_one_at_a_time() {
    let ns = VIRGINIA.share("claims");
    ns.install_with_greeting("");
    ns.wait_gone("configmap/demo-first-start");
    let old = ns.uids("pvc");
    ns.sh("kubectl delete pvc --all --wait=false");
    until(|| ns.uids("pvc"), |now| now.len() == 7 && now.is_disjoint(&old));
    ns.wait_ready("spc/demo");
    ns.wait_ready("eg/virginia");
    ns.assert_greeting();
}

#[test]
#[ignore = "needs Kubernetes"]
fn k12_a_group_created_again_resumes_or_refuses_and_no_kept_volume_is_deleted() {
    let ns = VIRGINIA.share("k12");
    ns.install_with_greeting("");
    let (claims, keys) = (of_group("pvc", "virginia"), of_group("secrets", "virginia"));
    let kept = ns.uids(&claims);
    let force_delete = || {
        ns.sh("kubectl annotate eg virginia spider-bft.dev/force-delete=true; kubectl delete eg virginia --timeout 5m");
        ns.wait_gone(&of_group("pods", "virginia"));
    };
    force_delete();
    ns.apply("ExecutionGroup", "virginia", GROUP);
    ns.wait_ready("eg/virginia");
    assert_eq!((ns.uids(&claims), ns.registry()), (kept.clone(), vec!["virginia/1/3".into()]));
    ns.assert_greeting();

    force_delete();
    let saved = ns.sh(&format!("kubectl get {keys} -o yaml | grep -Ev '^ *(uid|resourceVersion):'"));
    ns.sh(&format!("kubectl delete {keys}"));
    ns.apply("ExecutionGroup", "virginia", GROUP);
    ns.wait_for("eg/virginia", "Ready", "KeysMissing");
    assert!(ns.list(&keys).is_empty());
    ns.sh(&format!("kubectl create -f - <<'END'\n{saved}\nEND"));
    ns.wait_ready("eg/virginia");

    ns.apply("ExecutionGroup", "second", GROUP);
    ns.wait_ready("eg/second");
    ns.sh("kubectl delete eg virginia --timeout 5m");
    ns.apply("ExecutionGroup", "virginia", GROUP);
    ns.wait_ready("eg/virginia");
    assert_eq!(ns.get("eg/virginia")["status"]["incarnation"], 2);
    stays(&(true, 6), || (ns.uids(&claims).is_superset(&kept), ns.uids(&claims).len()));
    ns.assert_greeting();
}

#[test]
#[ignore = "needs Kubernetes"]
fn k12_a_cluster_created_again_without_its_keys_or_with_another_size_refuses() {
    let ns = VIRGINIA.share("k12-cluster");
    ns.install_region("--set mode=Spider0E");
    let kept = ns.uids("pvc");
    ns.sh("helm uninstall demo --wait");
    ns.apply("SpiderCluster", "demo", "{region: virginia, mode: Spider0E, faults: 2}");
    assert!(ns.wait_for("spc/demo", "Ready", "GenesisDiffers").contains("faults 1"));
    ns.sh("kubectl delete spc demo; kubectl delete secrets -l spider-bft.dev/cluster");
    ns.apply("SpiderCluster", "demo", "{region: virginia, mode: Spider0E}");
    ns.wait_for("spc/demo", "Ready", "KeysMissing");
    assert!(ns.list("secrets,statefulsets -l spider-bft.dev/cluster").is_empty());
    assert_eq!(ns.uids("pvc"), kept);
}

#[test]
#[ignore = "needs Kubernetes"]
fn k17_a_reinstall_has_the_data_and_refuses_an_empty_history_under_the_old_keys() {
    let ns = VIRGINIA.share("k17");
    ns.install_with_greeting("");
    let id = ns.get("spc/demo")["status"]["clusterId"].clone();
    let uninstall = || {
        ns.sh("helm uninstall demo --wait --timeout 5m");
        ns.wait_gone("pods -l spider-bft.dev/cluster");
    };
    uninstall();
    ns.install_region("");
    ns.assert_greeting();

    uninstall();
    ns.sh(&format!("kubectl delete {}", of_group("pvc", "virginia")));
    ns.sh("helm install demo charts/spider-region --set region=virginia");
    assert!(ns.wait_for("eg/virginia", "Ready", "VolumesLost").contains("no other group has the data"));

    uninstall();
    ns.sh("kubectl delete pvc --all; helm install demo charts/spider-region --set region=virginia");
    assert!(ns.wait_for("spc/demo", "Ready", "VolumesLost").contains("start anew"));
    stays(&0, || ns.list("pods,pvc -l spider-bft.dev/cluster").len());

    // The way out that the condition gives.
    uninstall();
    ns.sh("kubectl delete secret,pvc -l spider-bft.dev/cluster=demo");
    ns.install_region("");
    assert_ne!(ns.get("spc/demo")["status"]["clusterId"], id);
    ns.wait_ready("spcl/app");
}
