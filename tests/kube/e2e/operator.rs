//! The operator itself: restarts, upgrades and resources that it cannot read.

use std::thread::sleep;
use std::time::Duration;

use crate::harness::{Namespace, VIRGINIA, applying, of_group, stays, until};
use crate::load::Load;

const OPERATOR: &str = "pods -l app.kubernetes.io/name=spider-operator";

fn passes(ns: &Namespace) -> u64 {
    let metrics = ns.try_sh("kubectl exec deployment/spider-operator -- wget -qO- 127.0.0.1:7401/metrics");
    let counter = r#"spider_operator_reconciles_total{kind="ExecutionGroup",result="ok"} "#;
    metrics.unwrap_or_default().lines().find_map(|line| line.strip_prefix(counter)?.parse().ok()).unwrap_or(0)
}

#[test]
#[ignore = "needs Kubernetes"]
fn k13_a_settled_cluster_is_not_written_to_even_by_a_restarted_operator() {
    let ns = VIRGINIA.share("k13");
    ns.install_region("--set expose.type=NodePort,joinRegions={tokyo}");
    let load = Load::start(&ns);
    let versions = || {
        let children = "secrets,configmaps,services,statefulsets,pdb,pvc,pods -l spider-bft.dev/cluster";
        let events = "events --field-selector reportingComponent=spider-operator";
        ["spider", children, events].map(|what| ns.each(what, "/metadata/resourceVersion"))
    };
    let wait_for_passes = || {
        let before = passes(&ns);
        until(|| passes(&ns), |now| *now >= before + 2);
    };
    wait_for_passes();
    let settled = versions();
    wait_for_passes();
    ns.sh(&format!("kubectl delete {OPERATOR}"));
    wait_for_passes();
    assert_eq!(versions(), settled);
    let log = ns.sh("kubectl logs deployment/spider-operator");
    assert!(!log.contains("applied") && !log.contains("agreed"), "{log}");
    load.finish();
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_operator_converges_however_often_it_is_stopped() {
    let ns = VIRGINIA.share("stopped");
    // Each operator is stopped a little later after its first write, wherever in a pass that may be.
    let harass = |replicas: usize| {
        for round in 0.. {
            let worked =
                || ns.try_sh("kubectl logs deployment/spider-operator").is_ok_and(|log| log.contains("leading"));
            until(worked, |worked| *worked);
            sleep(Duration::from_millis(200 + 150 * round));
            ns.sh(&format!("kubectl delete {OPERATOR}"));
            if ns.condition("eg/virginia", "Ready")["status"] == "True" {
                println!("{replicas} replicas were Ready after {} operators", round + 1);
                break;
            }
            assert!(round < 60);
        }
        for kind in ["statefulsets", "pvc", "secrets"] {
            until(|| ns.list(&of_group(kind, "virginia")).len(), |count| *count == replicas);
        }
    };
    ns.sh("kubectl apply -f deploy/examples/cluster.yaml");
    harass(3);
    ns.start_app();
    ns.sh("kubectl exec app -- spider put greeting hello; kubectl scale eg virginia --replicas 5");
    harass(5);
    until(|| ns.registry(), |groups| groups == &["virginia/2/5"]);
    ns.assert_greeting();
}

#[test]
#[ignore = "needs Kubernetes"]
fn k14_k16_crds_upgrade_roll_back_and_outlive_the_chart_and_an_unreadable_resource_stops_no_other() {
    let ns = VIRGINIA.take("k16");
    ns.install_operator("--wait --set replicas=2");
    ns.install_with_greeting("");
    let replicas = ns.uids("pods -l spider-bft.dev/cluster");
    let future_client = applying("SpiderClient", "a-future", "{cluster: demo, access: [{prefix: a, rights: Append}]}");
    ns.refuses(&future_client, "Append");

    // A later chart, whose schema allows a value that this operator does not know.
    ns.sh(r#"next=$(mktemp -d); trap 'rm -r $next' EXIT; cp -r charts/spider-operator/. $next
        sed -i 's/^\( *\)- ReadWrite$/&\n\1- Append/' $next/files/crds.yaml
        helm upgrade spider-operator $next --reuse-values --wait"#);
    ns.retry(&future_client);
    assert!(ns.wait_for("spcl/a-future", "Ready", "Unreadable").contains("Append"));
    ns.sh(&format!("kubectl delete {OPERATOR}"));
    ns.apply("SpiderClient", "later", "{cluster: demo, access: [{prefix: a, rights: ReadOnly}]}");
    ns.wait_ready("spcl/later");
    ns.sh("kubectl delete spcl a-future --timeout 1m");

    ns.sh("helm rollback spider-operator --wait");
    assert!(!ns.sh("kubectl get crd spiderclients.spider-bft.dev -o yaml").contains("Append"));
    ns.sh("helm uninstall spider-operator --wait");
    assert_eq!(ns.list("spider").len(), 4);
    ns.assert_greeting();
    ns.install_operator("--wait");
    ns.sh("kubectl delete spcl later --timeout 2m");
    stays(&replicas, || ns.uids("pods -l spider-bft.dev/cluster"));
}
