//! Regions in separate Kubernetes clusters.

use crate::harness::{Namespace, TOKYO, VIRGINIA, of_group, until};

/// Virginia with a greeting, and Tokyo joined by the commands of the install notes. No other test uses Tokyo meanwhile.
pub fn two_regions(name: &str) -> (Namespace, Namespace) {
    let virginia = VIRGINIA.share(name);
    let tokyo = TOKYO.take(name);
    tokyo.install_operator("");
    let notes = virginia.install_with_greeting("--set expose.type=NodePort,joinRegions={tokyo}");
    let commands: Vec<_> = notes.lines().filter(|line| line.contains("context tokyo")).collect();
    assert_eq!(commands.len(), 2, "{notes}");
    virginia.sh(&commands.join("\n"));
    tokyo.start_app();
    (virginia, tokyo)
}

/// Runs `spider` as the admin of the namespace's region.
pub fn as_admin(command: &str) -> String {
    let config = r"kubectl get secret demo-admin -o 'jsonpath={.data.client\.toml}' | base64 -d";
    format!("{config} | kubectl exec -i app -- spider {command} --config /dev/stdin")
}

#[test]
#[ignore = "needs Kubernetes"]
fn done_when_tokyo_joins_serves_while_cut_off_and_catches_up() {
    let (virginia, tokyo) = two_regions("regions");
    tokyo.assert_greeting();
    tokyo.sh("kubectl exec app -- spider put from-tokyo hi");
    assert_eq!(virginia.sh("kubectl exec app -- spider get from-tokyo"), "hi");

    tokyo.hardware("cut", "");
    virginia.sh("kubectl exec app -- spider put greeting changed; kubectl exec app -- spider bench --ops 2000");
    tokyo.wait_for("spc/demo", "Ready", "AgreementUnreachable");
    let weak_read = || tokyo.sh("kubectl exec app -- spider get --weak greeting");
    assert_eq!(weak_read(), "hello");
    tokyo.hardware("heal", "");
    until(weak_read, |value| value == "changed");
    tokyo.wait_ready("eg/tokyo");

    tokyo.sh("helm uninstall demo --wait --timeout 5m");
    until(|| virginia.registry(), |groups| groups == &["virginia/1/3"]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn k11_a_deleted_group_deregisters_first_or_says_why_not_and_can_be_forced() {
    let (virginia, tokyo) = two_regions("k11");
    tokyo.apply("ExecutionGroup", "spare", "{cluster: demo}");
    tokyo.wait_ready("eg/spare");
    tokyo.sh("kubectl delete eg spare --timeout 5m");
    assert!(!virginia.sh(&as_admin("group list")).contains("spare"));

    tokyo.hardware("cut", "");
    tokyo.sh("kubectl delete eg tokyo --wait=false");
    let message = tokyo.wait_for("eg/tokyo", "Ready", "AgreementUnreachable");
    assert_eq!(tokyo.sh("kubectl exec app -- spider get --weak greeting"), "hello");
    tokyo.sh(message.rsplit_once(", run ").expect("the message gives a command").1);
    tokyo.wait_gone(&of_group("pods", "tokyo"));
    assert!(virginia.sh(&as_admin("group list")).contains("tokyo"));
    virginia.sh(&as_admin("group remove tokyo"));
    until(|| virginia.registry(), |groups| groups == &["virginia/1/3"]);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_join_key_manages_only_its_region_follows_new_addresses_and_can_be_revoked() {
    let (virginia, tokyo) = two_regions("join");
    tokyo.refuses(&as_admin("group remove virginia"), "region");
    tokyo.apply("ExecutionGroup", "virginia", "{cluster: demo}");
    tokyo.wait_for("eg/virginia", "Ready", "NameTaken");
    tokyo.sh("kubectl delete eg virginia --timeout 5m");
    assert!(virginia.sh(&as_admin("group list")).contains("virginia"));

    // A Service that is made again has another port. In the end, no address of Tokyo's Secret is right.
    let issued = || virginia.get("secret/demo-join-tokyo")["data"].clone();
    for service in virginia.each(&of_group("services", "agreement"), "/metadata/name") {
        let before = issued();
        virginia.sh(&format!("kubectl delete service {service}"));
        until(issued, |now| *now != before);
        tokyo.assert_greeting();
    }

    virginia.sh("helm upgrade demo charts/spider-region --set region=virginia,expose.type=NodePort");
    virginia.wait_gone("secret/demo-join-tokyo");
    tokyo.wait_for("spc/demo", "Ready", "KeyRevoked");
}

#[test]
#[ignore = "needs Kubernetes"]
fn k06_pods_start_while_a_load_balancer_is_pending() {
    let ns = VIRGINIA.share("k06");
    ns.apply("SpiderCluster", "demo", "{region: virginia, expose: {type: LoadBalancer}, joinRegions: [tokyo]}");
    ns.apply("ExecutionGroup", "virginia", "{cluster: demo}");
    ns.wait_ready("eg/virginia");
    assert!(ns.wait_for("spc/demo", "Exposed", "AddressPending").contains("no load balancer address"));
    ns.wait_for("spc/demo", "Ready", "AddressPending");
    ns.wait_gone("secret/demo-join-tokyo");

    let ingresses = ["ip: 192.0.2.1", "ip: 192.0.2.2", "hostname: two.invalid", "hostname: three.invalid"];
    for (index, ingress) in ingresses.iter().enumerate() {
        let status = format!("status: {{loadBalancer: {{ingress: [{{{ingress}}}]}}}}");
        ns.sh(&format!("kubectl patch service demo-agreement-{index} --subresource status -p '{status}'"));
    }
    ns.wait_ready("spc/demo");
    let issued =
        ns.sh(r"kubectl get secret demo-join-tokyo -o 'jsonpath={.data.client\.toml}' | base64 -d | grep external");
    assert!(issued.contains("192.0.2.1:7400") && issued.contains("three.invalid:7400"), "{issued}");
}
