//! Installing, with Helm and without.

use std::time::Instant;

use serde_json::Value;

use crate::harness::{TOKYO, VIRGINIA, is_ready, of_group, until};
use crate::load::{in_app, start_sidecar_example};

#[test]
#[ignore = "needs Kubernetes"]
fn done_when_helm_installs_a_region_that_serves() {
    let ns = VIRGINIA.take("helm");
    let started = Instant::now();
    ns.install_operator("--wait --set logFormat=json");
    ns.install_region("--set networkPolicy.enabled=true,logFormat=Json");
    println!("both charts were Ready after {:.0?}", started.elapsed());
    for (group, size) in [("agreement", 4), ("virginia", 3)] {
        assert!(ns.list(&of_group("pods", group)).iter().all(is_ready));
        assert_eq!(ns.each(&of_group("pods", group), "/spec/nodeName").len(), size, "each zone has one node");
    }
    ns.wait_for("spc/demo", "ZoneTolerant", "ZoneTolerant");
    ns.wait_gone("configmap/demo-first-start");
    ns.start_app();
    ns.sh("kubectl exec app -- spider put greeting hello");
    ns.assert_greeting();

    for logs in ["deployment/spider-operator", "demo-agreement-0-0"] {
        let logs = ns.sh(&format!("kubectl logs {logs}"));
        assert!(!logs.is_empty() && logs.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{logs}");
    }
    let in_operator = |command: &str| ns.sh(&format!("kubectl exec deployment/spider-operator -- {command}"));
    let metrics = in_operator("wget -qO- 127.0.0.1:7401/metrics");
    let ready = r#"spider_operator_resource_ready{kind="ExecutionGroup",resource_namespace="helm",name="virginia"} 1"#;
    assert!(metrics.contains(ready) && metrics.contains("spider_operator_reconciles_total{"), "{metrics}");
    let kib: u64 = in_operator("grep VmRSS /proc/1/status | tr -dc 0-9").parse().unwrap();
    println!("the operator holds {} MiB", kib / 1024);
    assert!(kib < 50 * 1024);
}

#[test]
#[ignore = "needs Kubernetes"]
fn done_when_plain_manifests_install_and_resize() {
    let ns = VIRGINIA.take("plain");
    ns.sh("command kubectl apply -f deploy/; kubectl wait --for condition=Established -f deploy/crds.yaml");
    ns.sh("kubectl apply -f deploy/examples/cluster.yaml -f deploy/examples/client.yaml");
    ns.sh("kubectl wait --for condition=Ready --timeout 5m spc/demo eg/virginia spcl/app pod/app");
    ns.sh("kubectl exec app -- spider put greeting hello");
    ns.sh("sed 's/replicas: 3/replicas: 5/' deploy/examples/cluster.yaml | kubectl apply -f -");
    ns.sh("kubectl wait --for condition=Ready --timeout 5m eg/virginia");
    assert_eq!(ns.get("eg/virginia")["status"]["replicas"], 5);
    ns.assert_greeting();
    ns.sh("sed s/demo/other/ deploy/examples/join.yaml | kubectl apply --dry-run=server -f -");
}

#[test]
#[ignore = "needs Kubernetes"]
fn k07_k08_another_cluster_domain_works_and_too_few_zones_are_explained() {
    let ns = TOKYO.share("k07");
    ns.install_with_greeting("");
    assert!(!ns.sh("kubectl exec app -- cat /etc/resolv.conf").contains("cluster.local"));
    ns.assert_greeting();
    let message = ns.wait_for("spc/demo", "ZoneTolerant", "TooFewZones");
    assert!(message.contains("holds 2 of 4") && message.contains("writes and strong reads would stop"), "{message}");
    ns.wait_for("eg/virginia", "ZoneTolerant", "ZoneTolerant");
    assert!(ns.sh("kubectl describe spc demo").contains("Warning  TooFewZones"));
}

#[test]
#[ignore = "needs Kubernetes"]
fn k18_helm_waits_for_the_store_and_keeps_a_scaled_size() {
    let ns = VIRGINIA.share("k18");
    ns.install_region(r#"--set-json 'clients={"app": {"access": [{"prefix": "", "rights": "ReadWrite"}]}}'"#);
    for resource in ["spc/demo", "eg/virginia", "spcl/app"] {
        assert_eq!(ns.condition(resource, "Ready")["status"], "True");
    }
    assert_eq!(ns.list("pods -l spider-bft.dev/cluster").iter().filter(|pod| is_ready(pod)).count(), 7);
    // The client's key is used from a replica's pod, so that no time passes for a pod to start.
    let config = r"kubectl get secret app -o 'jsonpath={.data.client\.toml}' | base64 -d";
    ns.sh(&format!("{config} | kubectl exec -i demo-agreement-0-0 -- spider put greeting hello --config /dev/stdin"));
    ns.sh("kubectl scale executiongroup virginia --replicas 5");
    ns.sh("helm upgrade demo charts/spider-region --reuse-values --set z=0 --wait --timeout 5m");
    let group = ns.get("eg/virginia");
    assert_eq!((&group["spec"]["replicas"], &group["status"]["replicas"]), (&5.into(), &5.into()));
}

#[test]
#[ignore = "needs Kubernetes"]
fn spider_0e_serves_with_no_execution_group() {
    let ns = VIRGINIA.share("zero-e");
    ns.install_with_greeting("--set mode=Spider0E");
    assert_eq!(ns.list("pods -l spider-bft.dev/cluster").len(), 4);
    ns.sh("kubectl delete pod demo-agreement-0-0");
    ns.assert_greeting();
    ns.apply("ExecutionGroup", "extra", "{cluster: demo}");
    ns.wait_for("eg/extra", "Ready", "NoExecutionGroups");
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_gateway_sidecar_serves_etcdctl_with_its_clients_rights() {
    let ns = VIRGINIA.share("sidecar");
    ns.install_region("");
    start_sidecar_example(&ns);
    assert_eq!(ns.sh(&in_app("etcdctl put a/1 one && etcdctl get a/1 --print-value-only")), "OK\none");

    ns.patch("spcl/etcd-app", "{access: [{prefix: a/, rights: ReadOnly}]}");
    ns.wait_ready("spcl/etcd-app");
    ns.refuses(&in_app("etcdctl put a/1 two"), "permission denied");
    assert_eq!(ns.sh(&in_app("etcdctl get a/1 --print-value-only")), "one");
    ns.sh("kubectl delete spcl etcd-app --timeout 5m");
    until(|| ns.try_sh(&in_app("etcdctl get a/1")).ok(), Option::is_none);
    ns.wait_gone("secret/etcd-app");

    start_sidecar_example(&ns);
    ns.wait_ready("spcl/etcd-app");
    ns.sh("kubectl delete pod -l app=etcd-app");
    ns.retry(&in_app("etcdctl put a/1 three"));
}
