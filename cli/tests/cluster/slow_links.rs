//! Joining, backing up and restoring over a link on which one chunk takes seconds.

use std::time::Instant;

use crate::backup::everything;
use crate::harness::{Cluster, Proxy, block_on};

const VALUE_BYTES: usize = 100_000;
const FOUR_MBIT: u64 = 4_000_000;

/// A cluster whose only group is behind a proxy, which is slow once the group holds this many values.
fn behind_proxy(values: usize) -> (Cluster, Proxy) {
    let mut cluster = Cluster::start("--regions virginia --set checkpoint_batches=8,history_batches=64,history_ms=200");
    let mut proxy = Proxy::default();
    (0..3).for_each(|index| proxy.guard(&mut cluster, &format!("virginia-{index}")));
    let store = cluster.store("virginia");
    (0..values).for_each(|n| _ = block_on(store.put(format!("bulk/{n}"), vec![n as u8; VALUE_BYTES])).unwrap());
    // The history then starts after the values, so they can only come as chunks.
    (0..3).for_each(|_| cluster.assert_replicas_agree());
    proxy.limit(FOUR_MBIT);
    (cluster, proxy)
}

/// Asserts that `work` moves at most this many copies of the values, and a quarter more.
#[track_caller]
fn assert_moves(what: &str, proxy: &Proxy, (copies, values): (usize, usize), work: impl FnOnce()) {
    let (started, _) = (Instant::now(), proxy.take_moved_bytes());
    work();
    let moved = proxy.take_moved_bytes();
    println!("{what} of {} bytes moved {moved} in {:.1?}", values * VALUE_BYTES, started.elapsed());
    assert!((values * VALUE_BYTES..=copies * values * VALUE_BYTES * 5 / 4).contains(&moved), "{what} moved {moved}");
}

fn back_up_and_restore(values: usize) {
    let (mut old, proxy) = behind_proxy(values);
    let file = old.root().join("a.backup");
    let with_default_timeout = |cluster: &Cluster, verb| {
        cluster.command(verb).arg(&file).env("SPIDER_CONFIG", cluster.config("virginia")).ok();
    };
    assert_moves("a backup", &proxy, (1, values), || with_default_timeout(&old, "backup"));
    proxy.limit(0);
    let expected = everything(&old.store("virginia"), 0);
    old.stop();

    let (new, proxy) = behind_proxy(0);
    assert_moves("a restore", &proxy, (3, values), || with_default_timeout(&new, "restore"));
    proxy.limit(0);
    assert_eq!(everything(&new.store("virginia"), 0), expected);
}

fn join(values: usize) {
    let (cluster, proxy) = behind_proxy(values);
    assert_moves("a join", &proxy, (3, values), || {
        cluster.command("dev add-region tokyo").ok();
        cluster.wait_until_healthy();
    });
    assert_eq!(cluster.spider("tokyo", "get bulk/1 --weak").ok(), vec![1; VALUE_BYTES]);
}

#[test]
fn a_backup_and_a_restore_over_a_slow_link_move_the_data_once_for_each_receiver() {
    back_up_and_restore(16);
}

#[test]
fn a_region_joins_over_a_slow_link_and_each_replica_gets_the_data_once() {
    join(16);
}

#[test]
#[ignore = "it takes over a minute"]
fn eight_megabytes_are_backed_up_and_restored() {
    back_up_and_restore(80);
}

#[test]
#[ignore = "it takes a minute"]
fn eight_megabytes_reach_a_region_that_joins() {
    join(80);
}
