//! Watches, through lies, deaths and changes of group.

use spider_client::kv::Watch;

use super::tools::{Gateway, lines_of};
use super::wire::*;
use crate::harness::{Cluster, Load, block_on};

/// Asserts that the events are the puts of every revision from 2 to `last`, each as the store has it.
#[track_caller]
fn assert_whole(events: Vec<Event>, last: i64, cluster: &Cluster) {
    assert_eq!(Vec::from_iter(events.iter().map(Event::revision)), Vec::from_iter(2..=last));
    let mut stored = block_on(cluster.store("virginia").range(Range::prefix(""))).unwrap().pairs;
    stored.sort_by_key(|pair| pair.mod_revision);
    assert!(events.into_iter().filter_map(|event| event.pair).eq(stored));
}

#[test]
fn a_watch_has_no_gap_and_no_repeat_through_kills_and_the_removal_of_its_group() {
    let mut cluster = Cluster::start("");
    let gateway = Gateway::run(&cluster, cluster.spider("tokyo", "gateway --listen 127.0.0.1:0"));
    let (mut stream, _) = block_on(gateway.client().watch(watch_prefix("")));
    let mut watcher = block_on(cluster.store("tokyo").watch(Watch::prefix(""))).unwrap();
    let (load, mut events) = (Load::start(&cluster, &["virginia"]), Vec::new());
    let mut keep_up = |cluster: &Cluster| {
        load.advance(10);
        let last = block_on(cluster.store("virginia").put(format!("mark-{}", events.len()), "")).unwrap();
        events.extend(block_on(stream.events_until(last)));
    };
    cluster.kill("tokyo-0");
    keep_up(&cluster);
    cluster.revive("tokyo-0");
    cluster.kill("tokyo-1");
    keep_up(&cluster);
    cluster.kill(&cluster.leader());
    keep_up(&cluster);
    cluster.command("dev remove-region tokyo").ok();
    keep_up(&cluster);
    load.finish();

    let last = gateway.client().put(Put::new("last", "")).unwrap();
    events.extend(block_on(stream.events_until(last)));
    let mut typed = Vec::new();
    while typed.len() < events.len() {
        typed.extend(block_on(watcher.next()).unwrap());
    }
    assert!(typed == events);
    assert_whole(events, last, &cluster);
}

#[test]
fn a_lying_replica_changes_no_value_and_no_event_and_is_named() {
    let mut cluster = Cluster::start("--regions virginia");
    cluster.make_liar("virginia-0", "replies");
    cluster
        .status_when("the liar serves", |status| crate::harness::replica_in(status, "virginia-0")["serving"] == true);
    let gateway = Gateway::start(&cluster, "virginia");
    let etcd = gateway.client();
    let (mut live, _) = block_on(etcd.watch(watch_prefix("")));
    for revision in 2..=100 {
        let (key, value) = (format!("key-{revision}"), format!("value-{revision}"));
        assert_eq!(etcd.put(Put::new(key.clone(), value.clone())), Ok(revision));
        let pair = KeyValue {
            key: key.into(),
            value: value.into(),
            create_revision: revision,
            mod_revision: revision,
            version: 1,
            lease: 0,
        };
        for range in [Range::key(pair.key.clone()), Range::key(pair.key.clone()).weak()] {
            let read = etcd.range(range).unwrap();
            assert_eq!((read.pairs, read.count, revision_of(read.header)), (vec![pair.clone()], 1, revision));
        }
        let future = etcd.range(Range::key("key").at(revision + 1).weak());
        assert_eq!(future, refused(tonic::Code::OutOfRange, "mvcc: required revision is a future revision"));
    }
    let (mut late, _) = block_on(etcd.watch(CreateWatch { start_revision: 1, ..watch_prefix("") }));
    for stream in [&mut live, &mut late] {
        assert_whole(block_on(stream.events_until(100)), 100, &cluster);
        stream.ask_progress();
        assert_eq!(revision_of(block_on(stream.next()).unwrap().header), 100);
    }
    gateway.wait_for_page("/metrics", "spider_gateway_offences_total{peer=\"virginia-0\"");
}

#[test]
fn a_slow_watcher_holds_bounded_memory_and_stalls_nobody() {
    let cluster = Cluster::start("--regions virginia");
    let gateway = Gateway::start(&cluster, "virginia");
    let (etcd, store) = (gateway.client(), cluster.store("virginia"));
    let [mut slow, mut quick] = [(); 2].map(|()| block_on(etcd.watch(watch_prefix(""))).0);
    for index in 0..120 {
        let revision = block_on(store.put("key", vec![index; 1 << 20])).unwrap();
        assert_eq!(block_on(quick.events_until(revision)).len(), 1);
    }
    assert!(gateway.peak_mib().is_none_or(|mib| mib < 100), "{:?}", gateway.peak_mib());
    for index in 0..120 {
        let events = block_on(slow.events_until(0));
        assert!(events.len() == 1 && events[0].pair.as_ref().unwrap().value == vec![index; 1 << 20]);
    }
}

#[test]
fn progress_follows_the_events_and_a_compacted_start_ends_only_its_watch() {
    let cluster = Cluster::start("--regions virginia");
    let command = cluster.spider("virginia", "gateway --listen 127.0.0.1:0 --watch-progress-notify-interval 50ms");
    let gateway = Gateway::run(&cluster, command);
    let etcd = gateway.client();
    ["a", "a", "b"].into_iter().for_each(|key| drop(etcd.put(Put::new(key, ""))));
    block_on(async {
        etcd.call::<Acknowledgement>("KV/Compact", CompactRequest { revision: 3 }).await.unwrap();
        let (mut stream, created) = etcd.watch(CreateWatch { start_revision: 2, ..watch_prefix("a") }).await;
        let ended = stream.next().await.unwrap();
        assert!(created.created && !created.canceled && ended.canceled && ended.compact_revision == 3);

        stream.create(CreateWatch { start_revision: 3, ..watch_prefix("a") });
        stream.ask_progress();
        let mut summary = async || {
            let response = stream.next().await.unwrap();
            (response.watch_id, response.events.len(), revision_of(response.header))
        };
        assert_eq!([summary().await, summary().await, summary().await], [(1, 0, 4), (1, 1, 4), (-1, 0, 4)]);

        let (mut quiet, _) = etcd.watch(CreateWatch { progress_notify: true, ..watch_prefix("a") }).await;
        etcd.call::<PutResponse>("KV/Put", Put::new("b", "")).await.unwrap();
        while revision_of(quiet.next().await.unwrap().header) < 5 {}
    });
}

#[test]
fn spider_watch_shows_a_key_ending_with_its_lease() {
    let cluster = Cluster::start("--regions virginia");
    let store = cluster.store("virginia");
    let watch = |words| cluster.spider("virginia", words).start(&cluster.root().join("watch.log"));
    let [mut text, mut json] = ["watch session/ --prefix --from 1", "watch session/1 --from 3 -o json"].map(watch);
    let granted_after = std::time::Instant::now();
    let lease = block_on(store.grant(5)).unwrap().id;
    block_on(store.put_with(Put::new("session/1", "alice").lease(lease))).unwrap();
    assert_eq!(Vec::from_iter(lines_of(&mut text).take(6)), ["PUT", "session/1", "alice", "DELETE", "session/1", ""]);
    assert!(granted_after.elapsed().as_secs() >= 5, "the lease ended early");
    let event: serde_json::Value = serde_json::from_str(&lines_of(&mut json).next().unwrap()).unwrap();
    assert!(event["type"] == "DELETE" && event["pair"]["key"] == "session/1" && event["pair"]["mod_revision"] == 3);
    assert_eq!(block_on(store.keep_alive(lease)).unwrap_err().cause(), Some(Cause::LeaseNotFound));

    block_on(store.compact(3)).unwrap();
    cluster.spider("virginia", "watch session/1 --from 2").fails(3, &["compacted", "3"]);
    cluster.spider("virginia", "watch").arg("").fails(3, &["key is empty"]);
}

#[test]
fn watches_with_huge_keys_use_up_the_gateway_s_room_sooner() {
    let cluster = Cluster::start("--regions virginia");
    let gateway = Gateway::start(&cluster, "virginia");
    let huge =
        CreateWatch { key: vec![b'a'; 31 << 10].into(), end: vec![b'b'; 31 << 10].into(), ..CreateWatch::default() };
    let (mut stream, _) = block_on(gateway.client().watch(watch_prefix("")));
    let mut is_refused = |_: &usize| {
        stream.create(huge.clone());
        block_on(stream.next()).unwrap().canceled
    };
    assert_eq!((0..2000).find(&mut is_refused), Some(99_999 / 63));
}
