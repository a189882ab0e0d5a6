//! Rolling updates and evictions.

use crate::harness::{Namespace, VIRGINIA, is_ready, of_group, stays, until};
use crate::load::Load;

const REPLICAS: &str = "pods -l spider-bft.dev/cluster";
const BLOCK_NEW_PODS: &str =
    "kubectl create quota full --hard pods=0; kubectl wait quota/full --for jsonpath={.status.used.pods}";

/// Waits until every replica has been replaced, and fails if two of a group are ever down together.
#[track_caller]
fn watch_rollout(ns: &Namespace, change: impl FnOnce()) {
    let old = ns.uids(REPLICAS);
    change();
    let old_pods_left = || {
        let pods = ns.list(REPLICAS);
        let down = |group: &str, size: usize| {
            size - pods
                .iter()
                .filter(|pod| pod["metadata"]["labels"]["spider-bft.dev/group"] == group && is_ready(pod))
                .count()
        };
        let down = [down("agreement", 4), down("virginia", 3)];
        assert!(down.iter().all(|down| *down <= 1), "down: {down:?}");
        pods.iter().filter(|pod| old.contains(pod["metadata"]["uid"].as_str().unwrap())).count()
    };
    until(old_pods_left, |left| *left == 0);
    ns.wait_ready("spc/demo");
    ns.wait_ready("eg/virginia");
}

#[test]
#[ignore = "needs Kubernetes"]
fn k01_done_when_a_rolling_update_stops_one_member_at_a_time_and_fails_no_write() {
    let ns = VIRGINIA.share("k01");
    ns.install_region("");
    let load = Load::start(&ns);
    // Replicas follow the operator's image.
    watch_rollout(&ns, || {
        drop(ns.sh("helm upgrade spider-operator charts/spider-operator --reuse-values --set image.tag=next"))
    });
    assert_eq!(ns.each(REPLICAS, "/spec/containers/0/image"), ["localhost/spider:next".into()].into());
    watch_rollout(&ns, || drop(ns.sh("helm upgrade demo charts/spider-region --reuse-values --set logFormat=Json")));
    load.finish();
}

#[test]
#[ignore = "needs Kubernetes"]
fn k02_no_healthy_member_is_stopped_while_another_is_absent_terminating_or_down() {
    let ns = VIRGINIA.share("k02");
    ns.install_region("--set mode=Spider0E");
    let (victim, others) =
        ("pod demo-agreement-2-0", "pods -l 'spider-bft.dev/cluster,spider-bft.dev/replica!=demo-agreement-2'");
    let healthy = ns.uids(others);
    let roll = |round: &str, reason: &str| {
        ns.patch("spc/demo", &format!("{{podLabels: {{round: {round}}}}}"));
        let message = ns.wait_for("spc/demo", "Ready", reason);
        stays(&healthy, || ns.uids(others));
        message
    };
    ns.sh(&format!("kubectl patch {victim} -p 'metadata: {{finalizers: [example.com/hold]}}'"));
    ns.sh(&format!("kubectl delete {victim} --wait=false"));
    roll("terminating", "Updating");

    ns.sh(BLOCK_NEW_PODS);
    ns.sh(&format!("kubectl patch {victim} -p 'metadata: {{finalizers: null}}'"));
    ns.wait_gone(victim);
    assert!(roll("absent", "PodRefused").contains("exceeded quota"));

    // It comes back with the new revision, and stays down for want of its volume.
    ns.patch("spc/demo", "{paused: true}");
    ns.wait_for("spc/demo", "Ready", "Paused");
    ns.sh("kubectl patch pvc demo-agreement-2 --type json -p '[{op: add, path: /metadata/finalizers/-, value: example.com/hold}]'");
    ns.sh("kubectl delete pvc demo-agreement-2 --wait=false; kubectl delete quota full");
    ns.patch("spc/demo", "{paused: false}");
    ns.wait_for("spc/demo", "Ready", "Unschedulable");
    stays(&healthy, || ns.uids(others));

    ns.sh("kubectl patch pvc demo-agreement-2 -p 'metadata: {finalizers: null}'");
    ns.wait_ready("spc/demo");
    assert!(ns.uids(others).is_disjoint(&healthy));
}

#[test]
#[ignore = "needs Kubernetes"]
fn k03_a_second_eviction_is_refused_while_the_first_member_is_away() {
    let ns = VIRGINIA.share("k03");
    ns.install_region("");
    ns.sh(BLOCK_NEW_PODS);
    let evict = |pod: &str| {
        let eviction = format!(r#"{{"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {{"name": "{pod}"}}}}"#);
        format!("kubectl create --raw /api/v1/namespaces/$NS/pods/{pod}/eviction -f - <<<'{eviction}'")
    };
    for group in ["agreement", "virginia"] {
        let pods = Vec::from_iter(ns.each(&of_group("pods", group), "/metadata/name"));
        ns.retry(&evict(&pods[0]));
        ns.wait_gone(&format!("pod/{}", pods[0]));
        ns.refuses(&evict(&pods[1]), "disruption budget");
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn k04_a_bad_image_or_request_reaches_one_member_and_a_revert_heals_it() {
    let ns = VIRGINIA.share("k04");
    ns.install_with_greeting("");
    for (resource, bad, revert, reason, words) in [
        ("spc/demo", r#"{image: "localhost/spider:typo"}"#, "{image: null}", "ImageUnavailable", "spider:typo"),
        (
            "eg/virginia",
            "{resources: {requests: {cpu: 999}}}",
            "{resources: null}",
            "Unschedulable",
            "Insufficient cpu",
        ),
    ] {
        let before = ns.uids(REPLICAS);
        let untouched = || ns.uids(REPLICAS).intersection(&before).count();
        ns.patch(resource, bad);
        assert!(ns.wait_for(resource, "Ready", reason).contains(words));
        stays(&6, untouched);
        ns.assert_greeting();
        ns.patch(resource, revert);
        ns.wait_ready("spc/demo");
        ns.wait_ready("eg/virginia");
        assert_eq!(untouched(), 6);
    }
}
