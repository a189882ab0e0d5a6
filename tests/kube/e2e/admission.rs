//! Specs and names that are refused, or awkward.

use crate::harness::{VIRGINIA, applying};

#[test]
#[ignore = "needs Kubernetes"]
fn k15_an_even_size_and_other_invalid_specs_are_refused_at_admission() {
    let ns = VIRGINIA.share("k15");
    ns.apply("SpiderCluster", "demo", "{region: virginia, paused: true}");
    ns.apply("ExecutionGroup", "east", "{cluster: demo}");
    for size in [0, 1, 4, 23] {
        ns.refuses(&format!("kubectl scale executiongroup east --replicas {size}"), "3, 5, 7");
    }
    assert_eq!(ns.get("eg/east")["spec"]["replicas"], 3);
    let (cluster, group) = ("SpiderCluster", "ExecutionGroup");
    for (kind, name, spec, words) in [
        (cluster, "demo", "{region: tokyo}", "region cannot change"),
        (cluster, "demo", "{region: virginia, faults: 2}", "faults cannot change"),
        (cluster, "demo", "{region: virginia, mode: Spider0E}", "mode cannot change"),
        (cluster, "demo", "{region: virginia, storage: {className: fast}}", "className cannot change"),
        (cluster, "demo", "{region: virginia, join: {secretName: s}}", "join cannot be added"),
        (cluster, "new", "{region: r, faults: 0}", "greater than or equal to 1"),
        (cluster, "new", "{region: r, joinRegions: [t]}", "set expose.type"),
        (cluster, "new", "{region: r, joinRegions: [r], expose: {type: NodePort}}", "not this one"),
        (cluster, "new", "{region: r, join: {secretName: s}, z: 1}", "home region"),
        (cluster, "new", "{region: r, expose: {type: Ingress}}", r#""LoadBalancer", "NodePort""#),
        (cluster, "new", "{region: r, expose: {type: ClusterIP, address: no-port}}", "expose.address"),
        (cluster, "new", "{region: r, storage: {size: lots}}", "Mi|Gi|Ti"),
        (cluster, "new", "{region: r, resources: {requests: {cpu: plenty}}}", "requests.cpu"),
        (group, "east", "{cluster: other}", "cluster cannot change"),
        (group, "agreement", "{cluster: demo}", "belongs to the agreement group"),
        (group, "new", "{cluster: demo, channel: fast}", "SenderCollected"),
        (group, "new", "{cluster: demo, backup: {schedule: daily, claimName: c}}", "backup.schedule"),
        ("SpiderClient", "new", "{cluster: demo, access: [{prefix: a, rights: All}]}", "ReadWrite"),
    ] {
        ns.refuses(&applying(kind, name, spec), words);
    }
    ns.refuses("helm install x charts/spider-region --set replicas=4", "3, 5, 7");
    ns.refuses("helm install x charts/spider-region --set regoin=tokyo", "regoin");
}

#[test]
#[ignore = "needs Kubernetes"]
fn k09_awkward_names_run_or_are_refused_and_share_no_child() {
    let ns = VIRGINIA.share("k09");
    let longest = "x".repeat(32);
    for name in [&format!("{longest}x"), "a.b", "1a"] {
        ns.refuses(&applying("SpiderCluster", name, "{region: r}"), "at most 32");
        ns.refuses(&applying("ExecutionGroup", name, "{cluster: a}"), "at most 32");
    }
    for (cluster, group) in [("a-b", "c"), ("a", "b-c"), (&longest, &longest)] {
        ns.apply("SpiderCluster", cluster, &format!("{{region: {longest}}}"));
        ns.apply("ExecutionGroup", group, &format!("{{cluster: {cluster}}}"));
        ns.wait_ready(&format!("eg/{group}"));
    }
    assert_eq!(ns.list("statefulsets").len(), 21);

    let client = "{cluster: a, access: [{prefix: '', rights: ReadOnly}]}";
    let long_client = format!("1.{}", "c".repeat(251));
    ns.apply("SpiderClient", &long_client, client);
    ns.wait_ready(&format!("spcl/{long_client}"));

    ns.sh("kubectl create secret generic mine --from-literal a=b");
    for taken in ["mine", "a-genesis", "a-b-admin"] {
        let before = ns.get(&format!("secret/{taken}"));
        ns.apply("SpiderClient", taken, client);
        ns.wait_for(&format!("spcl/{taken}"), "Ready", "NameConflict");
        assert_eq!(ns.get(&format!("secret/{taken}")), before);
    }
    ns.patch("spcl/mine", "{secretName: another}");
    ns.wait_ready("spcl/mine");
}
