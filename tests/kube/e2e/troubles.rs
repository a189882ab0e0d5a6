//! A revoked key, and a cluster that refuses writes.

use crate::harness::{VIRGINIA, is_ready, of_group, stays, until};
use crate::regions::as_admin;

#[test]
#[ignore = "needs Kubernetes"]
fn a_revoked_key_is_replaced_and_a_full_quota_shows_in_the_conditions_and_leaves_pods_ready() {
    let ns = VIRGINIA.share("troubles");
    ns.install_with_greeting("--set quota=1Mi");
    ns.wait_for("spc/demo", "Writable", "Writable");

    ns.sh("head -c 1100000 /dev/zero | kubectl exec -i app -- spider put --timeout 60s large");
    assert!(ns.wait_for("spc/demo", "Ready", "QuotaFull").contains("spider compact"));
    ns.wait_for("spc/demo", "Writable", "QuotaFull");
    stays(&true, || ns.list(&of_group("pods", "virginia")).iter().all(is_ready));
    ns.sh("kubectl exec app -- spider del large; kubectl exec app -- spider compact");
    ns.wait_ready("spc/demo");

    let status = || ns.get("spcl/app")["status"].clone();
    let before = status();
    ns.sh(&as_admin(&format!("client remove {}", before["registeredAs"].as_str().unwrap())));
    until(status, |now| now["publicKey"].is_string() && now["publicKey"] != before["publicKey"]);
    ns.wait_ready("spcl/app");
    ns.retry("kubectl exec app -- spider get greeting");
}
