//! This release's command, against a cluster that has not been upgraded.

use std::time::Duration;

use spider_client::kv::Store;

use super::first_release;
use crate::harness::{Cluster, block_on, wait_until};

#[test]
#[ignore = "needs the first release"]
fn a_group_that_fills_the_first_releases_history_can_be_listed_and_removed() {
    let cluster = Cluster::start_as(&first_release("spider"), "--z 0 --set checkpoint_batches=16,history_batches=48");
    assert_eq!(cluster.spider("virginia", "level").json()["level"], 1);
    ["tokyo-0", "tokyo-1", "tokyo-2"].into_iter().for_each(|name| cluster.kill(name));
    let client = cluster.client("virginia");
    let impatient = block_on(async { Store::new(client.with_timeout(Duration::from_secs(1))) });
    wait_until("the history is full", || {
        let _ = (0..48).try_for_each(|_| block_on(impatient.put("key", "")).map(drop));
        let status = block_on(client.status()).unwrap();
        let mut reports = status.agreement.into_iter().filter_map(|report| report.status.ok()?.agreement);
        reports.all(|report| report.history_full)
    });
    assert!(cluster.spider("virginia", "group list").text().contains("tokyo"));
    cluster.spider("virginia", "group remove tokyo").ok();
    cluster.spider("virginia", "put key again").ok();
}
