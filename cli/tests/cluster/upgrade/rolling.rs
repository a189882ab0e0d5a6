//! A cluster of the first release, under load all the way to level 2.

use std::collections::BTreeMap;
use std::fs;

use rustix::process::Signal;
use serde_json::json;
use spider_client::kv::{self, Delete, Put};
use spider_client::proto::{self, RefusalCode, Rights};
use spider_client::{Client, Error, PrivateKey};
use spider_core::level::Level;

use super::{assert_none_diverged, first_release};
use crate::backup::everything;
use crate::etcd::tools::Gateway;
use crate::etcd::wire::{Range, watch_prefix};
use crate::harness::{
    Cluster, Load, PATIENCE, Spider, block_on, eventually, files_under, replica_in, this_release, wait_until,
};
use crate::levels::levels_of_replicas;
use crate::time::Leased;

const OPTIONS: &str = "--set checkpoint_batches=32,quota_bytes=32000000";
const REGIONS: &[&str] = &["virginia", "tokyo"];
/// No group has a quorum of one release alone, and each release has the majority of one execution group.
const HALF: &[&str] = &["agreement-1", "agreement-2", "virginia-0", "tokyo-0", "tokyo-1"];

fn roll(cluster: &mut Cluster, load: &Load, program: &str, replicas: impl IntoIterator<Item = impl AsRef<str>>) {
    for replica in replicas {
        cluster.restart_as(program, replica.as_ref());
        load.advance(3);
        assert_none_diverged(cluster);
    }
}

#[track_caller]
fn refusal<T: std::fmt::Debug>(outcome: Result<T, Error>) -> RefusalCode {
    match outcome {
        Err(Error::Refused(refusal)) => refusal.code(),
        other => panic!("it was not refused: {other:?}"),
    }
}

/// Refusals are in level 1's digests word for word, and what level 2 would refuse must still pass.
fn send_what_the_levels_judge_differently(cluster: &Cluster, name: &str) {
    let admin = cluster.client("virginia");
    let mut config = admin.config().clone();
    config.key = PrivateKey::generate();
    let client = proto::Client {
        name: name.into(),
        key: config.key.public_key().to_bytes(),
        region: "virginia".into(),
        rights: Some(Rights { access: vec![proto::Access::default()], ..Rights::default() }),
        ..Default::default()
    };
    block_on(async {
        admin.put_client(client.clone()).await.unwrap();
        admin.read("").await.unwrap();
        let reader = Client::new(config).unwrap().with_timeout(PATIENCE);
        assert_eq!(refusal(reader.set_z(None).await), RefusalCode::PermissionDenied);
        kv::Store::new(reader).put("forbidden", "").await.unwrap_err();
        admin.remove_client(name).await.unwrap();
        let again = admin.put_client(client).await;
        assert!(!matches!(&again, Err(Error::Refused(it)) if it.code() == RefusalCode::KeyUsed), "{again:?}");
        assert_eq!(refusal(admin.remove_client("admin").await), RefusalCode::LastAdmin);
        assert_eq!(refusal(admin.cancel_restore().await), RefusalCode::Invalid);
        let status = admin.status().await.unwrap();
        assert_eq!(refusal(admin.raise_level(&status, Level::NEWEST, true).await), RefusalCode::Invalid);
    });
}

/// Overwrites one key, so level 2 would compact and go on.
fn reach_the_quota_and_make_room(cluster: &Cluster) {
    let store = cluster.store("virginia");
    let fill = |n: usize| block_on(store.put(format!("bulk/{}", n % 24), vec![0; 1_000_000])).err();
    let refused = (0..100).find_map(fill).expect("level 1 counts history against the quota");
    assert!(matches!(refused, kv::Error::Rejected(why) if why.cause() == kv::Cause::NoSpace));
    block_on(store.delete_range(Delete::prefix("bulk/"))).unwrap();
    block_on(async { store.compact(store.usage().await?.revision).await }).unwrap();
    wait_until("there is room again", || block_on(store.usage()).unwrap().used_bytes < 16_000_000);
}

#[test]
#[ignore = "needs the first release"]
fn the_releases_agree_side_by_side_and_a_cluster_rolls_forward_and_back() {
    let (old, new) = (first_release("spider"), this_release());
    let mut cluster = Cluster::start_as(&old, OPTIONS);
    let (store, load) = (cluster.store("tokyo"), Load::start(&cluster, REGIONS));
    let leased = Leased::grant(&store, 2);
    roll(&mut cluster, &load, &new, HALF);
    send_what_the_levels_judge_differently(&cluster, "first");
    assert_none_diverged(&cluster);

    // Killing the leader hands the lead to the other release too.
    let leader = cluster.leader();
    cluster.kill(&leader);
    load.advance(3);
    cluster.revive_as(&[], if HALF.contains(&&*leader) { &new } else { &old }, &leader);
    cluster.wait_until_healthy();
    send_what_the_levels_judge_differently(&cluster, "second");
    leased.assert_ends_and_not_early(&store);
    load.finish();
    reach_the_quota_and_make_room(&cluster);
    assert_none_diverged(&cluster);

    let (load, replicas) = (Load::start(&cluster, REGIONS), cluster.replicas());
    roll(&mut cluster, &load, &new, replicas.iter().filter(|name| !HALF.contains(&name.as_str())));
    assert_eq!(cluster.spider("virginia", "level").json()["can_raise"], true);
    // The first release also opens what this one has fetched, and what it left when it was killed.
    for replica in ["tokyo-2", "agreement-3"] {
        cluster.wipe(replica);
        cluster.revive(replica);
        assert_none_diverged(&cluster);
    }
    cluster.kill("virginia-1");
    cluster.revive_as(&[], &old, "virginia-1");
    assert_none_diverged(&cluster);
    roll(&mut cluster, &load, &old, replicas.iter().filter(|name| *name != "virginia-1"));
    load.finish();
    for replica in &replicas {
        assert!(!cluster.path(replica).join("data/damaged").exists(), "{replica} took its data for damaged");
    }
}

/// The first release must say why, and leave every byte where it is.
fn assert_the_first_release_refuses_the_data(cluster: &mut Cluster, replica: &str) {
    cluster.end(replica, Signal::TERM);
    let folder = cluster.path(replica);
    let read = || files_under(&folder.join("data")).into_iter().map(|path| (fs::read(&path).unwrap(), path));
    let contents = || read().map(|(bytes, path)| (path, bytes)).collect::<BTreeMap<_, _>>();
    let before = contents();
    let started = Spider::of(&[], &first_release("spider"), "replica --config").arg(folder.join("replica.toml"));
    started.fails(2, &["format version 2", "use the release that wrote it"]);
    assert!(contents() == before, "the first release changed the data of {replica}");
    cluster.revive(replica);
    cluster.wait_until_healthy();
}

fn assert_restores(restorer: &str, backup: &std::path::Path, source: &Cluster, revision: i64) {
    let cluster = Cluster::start("--regions virginia");
    cluster.spider_as(restorer, "virginia", "restore").arg(backup).ok();
    assert!(everything(&cluster.store("virginia"), 0) == everything(&source.store("virginia"), revision));
}

#[test]
#[ignore = "needs the first release"]
fn a_raise_shuts_out_the_first_releases_replicas_and_keeps_its_clients_configs_and_backups() {
    let (old, new) = (first_release("spider"), this_release());
    let mut cluster = Cluster::start_as(&old, OPTIONS);
    let (store, load) = (cluster.store("virginia"), Load::start(&cluster, REGIONS));
    let gateway = Gateway::run(&cluster, cluster.spider_as(&old, "tokyo", "gateway --listen 127.0.0.1:0"));
    let (mut watch, _) = block_on(gateway.client().watch(watch_prefix("etcd/")));
    gateway.client().put(Put::new("etcd/before", "")).unwrap();
    cluster.spider_as(&old, "tokyo", "client add web --write web/").ok();
    let lease = block_on(store.grant(3600)).unwrap().id;
    block_on(store.put_with(Put::new("held", "").lease(lease))).unwrap();
    let before = cluster.spider_as(&old, "tokyo", "backup before.backup").json();

    // The leader stays behind, so the first release proposes the very command that it does not know.
    let followers = cluster.followers();
    roll(&mut cluster, &load, &new, &followers);
    roll(&mut cluster, &load, &new, ["virginia-0", "virginia-1", "virginia-2", "tokyo-0"]);
    let orderer = (0..4).map(|index| format!("agreement-{index}")).find(|name| !followers.contains(name)).unwrap();
    cluster.spider("virginia", "level raise --force").fails(3, &["tokyo-1", "tokyo-2", "at most 1 of group tokyo"]);
    roll(&mut cluster, &load, &new, ["tokyo-1"]);
    cluster.spider("virginia", "level raise").fails(3, &[&orderer, "tokyo-2: its release runs only level 1"]);
    let leased = Leased::grant(&store, 2);
    let raised = cluster.spider("virginia", "level raise --force").json();
    assert_eq!(raised, json!({"level": 2, "raised": true, "left_behind": [orderer, "tokyo-2"]}));

    for replica in [&orderer, "tokyo-2"] {
        let is_refused = |name: &String| {
            cluster
                .log(name)
                .lines()
                .any(|line| line.contains("only level 1") && (name == replica || line.contains(replica)))
        };
        wait_until("a log says why its links are refused", || cluster.replicas().iter().any(is_refused));
    }
    let later = block_on(store.put("later", "")).unwrap();
    load.advance(10);
    let status = cluster.command("status -o json").run().stdout;
    let stuck = replica_in(&serde_json::from_slice(&status).unwrap(), "tokyo-2")["revision"].as_i64();
    assert!(stuck.is_some_and(|revision| revision < later), "tokyo-2 is at {stuck:?}, and was fed revision {later}");
    [&orderer, "tokyo-2"].into_iter().for_each(|replica| cluster.restart_as(&new, replica));
    cluster.assert_replicas_agree();
    assert_eq!(levels_of_replicas(&cluster.spider("virginia", "level").json()), [2; 10]);
    leased.assert_ends_and_not_early(&store);
    for replica in [&followers[0], "virginia-0"] {
        assert_the_first_release_refuses_the_data(&mut cluster, replica);
    }

    let command = |words: &str| cluster.spider_as(&old, "tokyo", words);
    command("put web/key value --config web.client.toml").ok();
    command("put other value --config web.client.toml").fails(3, &[]);
    assert_eq!([command("get web/key").text(), command("get web/key --weak").text()], ["value", "value"]);
    command("client remove admin").fails(3, &["last admin"]);
    ["client remove web", "client list", "group list"].into_iter().for_each(|words| _ = command(words).ok());
    eventually("its status finds the cluster healthy", || {
        Some(command("status").json()).filter(|status| status["healthy"] != true).map_or(Ok(()), Err)
    });
    let last = gateway.client().put(Put::new("etcd/after", "")).unwrap();
    assert_eq!(block_on(watch.events_until(last)).len(), 2);
    assert_eq!(gateway.client().range(Range::key("held")).unwrap().pairs[0].lease, lease);
    let after = command("backup after.backup").json();
    load.finish();
    assert_restores(&new, &cluster.root().join("before.backup"), &cluster, before["revision"].as_i64().unwrap());
    assert_restores(&old, &cluster.root().join("after.backup"), &cluster, after["revision"].as_i64().unwrap());

    // This release's `dev` resumes the first one's folder.
    cluster.stop();
    cluster.program = new;
    cluster.resume();
    assert_eq!(cluster.spider("tokyo", "get web/key").text(), "value");
}
