//! Scheduled backups, and clusters that start from one.

use crate::harness::{Namespace, VIRGINIA, until};
use crate::regions::two_regions;

fn schedule_backups(ns: &Namespace, group: &str) {
    ns.patch(group, r#"{backup: {schedule: "* * * * *", claimName: backups, keep: 2}}"#);
    ns.wait_for(group, "BackedUp", "ClaimMissing");
    ns.sh("kubectl apply -f deploy/examples/backup.yaml");
}

fn back_up_now(ns: &Namespace, job: &str) {
    let cron_job = ns.sh("kubectl get cronjob -o name");
    ns.sh(&format!(
        "kubectl create job {job} --from {cron_job}; kubectl wait --for condition=Complete job/{job} --timeout 5m"
    ));
}

/// Replaces the release `demo` by a new home, `phoenix`, and the pod `app` by one of its clients.
fn start_phoenix(ns: &Namespace, values: &str) {
    ns.sh("kubectl delete --ignore-not-found --timeout 5m -f deploy/examples/client.yaml");
    ns.sh(&format!(
        "helm install phoenix charts/spider-region --set region=ashes,restoreFrom.claimName=backups,{values}"
    ));
    ns.sh("sed 's/cluster: demo/cluster: phoenix/' deploy/examples/client.yaml | kubectl apply -f -");
}

fn greeting_with_revisions(ns: &Namespace) -> serde_json::Value {
    ns.sh("kubectl wait --for condition=Ready pod/app --timeout 5m");
    serde_json::from_str(&ns.sh("kubectl exec app -- spider get greeting -o json")).unwrap()
}

#[test]
#[ignore = "needs Kubernetes"]
fn backups_are_scheduled_and_pruned_and_start_a_new_cluster() {
    let ns = VIRGINIA.share("backups");
    ns.install_with_greeting("");
    schedule_backups(&ns, "eg/virginia");
    ns.wait_for("eg/virginia", "BackedUp", "BackedUp");
    ns.patch("eg/virginia", r#"{backup: {schedule: "@yearly"}}"#);
    ns.wait_ready("eg/virginia");
    for job in ["second", "third"] {
        ns.sh(&format!("kubectl exec app -- spider put greeting {job}"));
        back_up_now(&ns, job);
    }
    let volume = ns.get(&format!("pv/{}", ns.get("pvc/backups")["spec"]["volumeName"]));
    until(|| ns.sh(&format!("ls {}", volume["spec"]["local"]["path"])), |files| files.lines().count() == 2);
    let before = greeting_with_revisions(&ns);

    ns.sh("helm uninstall demo --wait --timeout 5m");
    start_phoenix(&ns, "restoreFrom.path=missing");
    assert!(ns.wait_for("spc/phoenix", "Restored", "RestoreFailing").contains("missing"));
    ns.wait_for("spcl/app", "Ready", "Restoring");
    ns.wait_gone("secret/app");
    ns.sh("helm upgrade phoenix charts/spider-region --reuse-values --set restoreFrom.path=/ --wait --timeout 5m");
    assert_eq!(greeting_with_revisions(&ns), before);
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_backup_taken_in_tokyo_after_virginia_is_destroyed_starts_a_new_home() {
    let (virginia, tokyo) = two_regions("disaster");
    virginia.sh("kubectl exec app -- spider put greeting last-words");
    let before = greeting_with_revisions(&tokyo);
    virginia.sh("kubectl delete namespace $NS --timeout 3m");
    tokyo.sh("kubectl apply -f deploy/examples/backup.yaml -f deploy/examples/rescue.yaml");
    tokyo.sh("kubectl wait --for condition=Complete job/rescue --timeout 5m");

    tokyo.sh("kubectl annotate spider --all spider-bft.dev/force-delete=true; kubectl delete spcl app; helm uninstall demo --wait");
    start_phoenix(&tokyo, "restoreFrom.bumpRevision=1000000000");
    tokyo.wait_ready("spc/phoenix");
    let mut after = greeting_with_revisions(&tokyo);
    after["revision"] = (after["revision"].as_i64().unwrap() - 1_000_000_000).into();
    assert_eq!(after, before);
    tokyo.sh("kubectl exec app -- spider put greeting again");
}
