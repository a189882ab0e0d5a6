//! Leases, wrong wall clocks, and what a group still knows while home is silent.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use spider_client::kv::{Put, Store};

use crate::harness::{Cluster, Load, block_on, wait_until};

const DAY_MS: i64 = 86_400_000;

/// A key under a lease, and a moment before the lease was asked for.
pub struct Leased {
    key: String,
    ttl: Duration,
    asked: Instant,
}

impl Leased {
    pub fn grant(store: &Store, seconds: u64) -> Self {
        loop {
            let (asked, lease) = (Instant::now(), block_on(store.grant(seconds as i64)).unwrap().id);
            let (key, ttl) = (format!("leased/{lease}"), Duration::from_secs(seconds));
            match block_on(store.put_with(Put::new(key.clone(), "").lease(lease))) {
                Ok(_) => return Self { key, ttl, asked },
                // On a very busy machine the lease can be over by now.
                Err(error) => assert!(asked.elapsed() >= ttl, "{error}"),
            }
        }
    }

    #[track_caller]
    pub fn assert_ends_and_not_early(self, store: &Store) {
        wait_until("the lease ends", || block_on(store.get(self.key.clone())).unwrap().is_none());
        assert!(self.asked.elapsed() >= self.ttl, "a lease of {:?} ended after {:?}", self.ttl, self.asked.elapsed());
    }
}

#[test]
fn a_lease_ends_and_never_early_whether_the_cluster_is_idle_or_busy() {
    let cluster = Cluster::start("--regions virginia");
    let store = cluster.store("virginia");
    Leased::grant(&store, 3).assert_ends_and_not_early(&store);
    let load = Load::start(&cluster, &["virginia"]);
    Leased::grant(&store, 3).assert_ends_and_not_early(&store);
    load.finish();
}

#[test]
fn a_lease_from_before_a_raise_ends_and_never_early() {
    let cluster = Cluster::start("--regions virginia --level 1");
    let store = cluster.store("virginia");
    let leased = Leased::grant(&store, 3);
    cluster.spider("virginia", "level raise").ok();
    leased.assert_ends_and_not_early(&store);
}

#[test]
fn two_clocks_that_are_a_day_ahead_for_one_put_have_no_lasting_effect() {
    let mut cluster = Cluster::start_corruptible("--regions virginia --set heartbeat_ms=200");
    let (store, followers) = (cluster.store("virginia"), cluster.followers());
    let lose_volume = |cluster: &mut Cluster| {
        cluster.wipe(&followers[0]);
        cluster.revive(&followers[0]);
        cluster.wait_until_healthy();
    };
    lose_volume(&mut cluster);
    let (wrong, long) = ([cluster.leader(), cluster.followers().remove(0)], Leased::grant(&store, 3600));
    wrong.iter().for_each(|name| cluster.tell_to_lie(name, &format!("clock={DAY_MS}")));
    cluster.spider("virginia", "put key value").ok();
    wrong.iter().for_each(|name| cluster.tell_to_lie(name, ""));

    Leased::grant(&store, 2).assert_ends_and_not_early(&store);
    assert!(block_on(store.get(long.key)).unwrap().is_some(), "the wrong clocks ended a lease");
    // A replica's second rejoin waits for time to have passed since its first.
    lose_volume(&mut cluster);
    cluster.assert_replicas_agree();
}

#[test]
fn writes_and_leases_go_on_with_four_clocks_a_minute_apart_and_status_names_the_skew() {
    let cluster = Cluster::start_corruptible("--regions virginia");
    for (index, minutes) in [1, -2, 0, -1].into_iter().enumerate() {
        cluster.tell_to_lie(&format!("agreement-{index}"), &format!("clock={}", minutes * 60_000));
    }
    let (store, load) = (cluster.store("virginia"), Load::start(&cluster, &["virginia"]));
    Leased::grant(&store, 2).assert_ends_and_not_early(&store);
    load.advance(5);
    load.finish();
    cluster.status_when("the clocks that are furthest off are named", |status| {
        let notes = status["notes"].to_string();
        status["healthy"] == true
            && ["agreement-0", "agreement-1"].iter().all(|it| notes.contains(&format!("clock of {it} ")))
    });
    let status = block_on(cluster.client("virginia").status()).unwrap();
    let skew_ms = |index: usize| status.agreement[index].status.clone().unwrap().agreement.unwrap().clock_skew_ms;
    assert!(skew_ms(0) > 30_000 && skew_ms(1) < -30_000, "{} and {}", skew_ms(0), skew_ms(1));
}

#[test]
fn a_group_that_restarts_while_home_is_frozen_still_has_what_it_acknowledged() {
    let mut cluster = Cluster::start("");
    let store = cluster.store("tokyo");
    let revision = block_on(store.put("key", "acknowledged")).unwrap();
    cluster.status_when("all of Tokyo has the write", |status| {
        (0..3).all(|index| crate::harness::replica_in(status, &format!("tokyo-{index}"))["revision"] == revision)
    });
    let home: Vec<_> = cluster.replicas().into_iter().filter(|name| !name.starts_with("tokyo")).collect();
    home.iter().for_each(|name| cluster.signal(name, Signal::STOP));
    for replica in ["tokyo-0", "tokyo-1"] {
        cluster.end(replica, Signal::TERM);
        cluster.revive(replica);
    }
    // Only the two that have restarted are left to answer.
    cluster.kill("tokyo-2");
    assert_eq!(block_on(store.weak_get("key")).unwrap().unwrap().value, "acknowledged");
    assert_eq!(cluster.spider("tokyo", "get key --weak").text(), "acknowledged");

    home.iter().for_each(|name| cluster.signal(name, Signal::CONT));
    cluster.revive("tokyo-2");
    cluster.spider("tokyo", "put key next").ok();
    cluster.assert_replicas_agree();
}
