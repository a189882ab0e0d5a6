//! An application that was written for the first release: its example, the ledger.

use rustix::process::Signal;

use super::{assert_none_diverged, first_release};
use crate::harness::{Cluster, Spider, eventually};

fn revive_as(cluster: &mut Cluster, ledger: &str, replica: &str) {
    let command = Spider::of(&[], ledger, "replica").env("SPIDER_CONFIG", cluster.path(replica).join("replica.toml"));
    cluster.revive_by(command, replica);
}

#[test]
#[ignore = "needs the first release"]
fn the_first_releases_ledger_is_rebuilt_unchanged_and_takes_over_its_data() {
    let (old, rebuilt) = (first_release("ledger"), first_release("ledger-rebuilt"));
    // Nothing has been written yet, so the replicas can still change their application.
    let mut cluster = Cluster::start_as(&first_release("spider"), "--regions virginia");
    let (replicas, config) = (cluster.replicas(), cluster.config("virginia"));
    replicas.iter().for_each(|replica| cluster.end(replica, Signal::TERM));
    replicas.iter().for_each(|replica| revive_as(&mut cluster, &old, replica));
    cluster.wait_until_healthy();
    let call = |ledger: &str, words: &str| Spider::of(&[], ledger, words).env("SPIDER_CONFIG", &config);
    call(&old, "mint ada 100").ok();

    for replica in &replicas {
        cluster.end(replica, Signal::TERM);
        revive_as(&mut cluster, &rebuilt, replica);
        cluster.wait_until_healthy();
        call(&old, "transfer ada bob 1").ok();
        call(&rebuilt, "transfer bob ada 1000").fails(1, &[]);
        assert_none_diverged(&cluster);
    }
    assert_eq!(cluster.spider("virginia", "level raise").json()["level"], 2);
    assert_eq!(call(&old, "transfer ada bob 3").text(), "90\n");
    for ledger in [&old, &rebuilt] {
        assert_eq!(eventually("the balance is read", || call(ledger, "balance bob").attempt()), b"10\n");
    }
    assert_none_diverged(&cluster);
}
