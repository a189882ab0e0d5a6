//! Changes of the agreement group in `spider dev`.

use std::collections::BTreeSet;
use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};
use spider_client::ClientConfig;
use spider_client::kv::Put;

use crate::backup::everything;
use crate::etcd::tools::Gateway;
use crate::harness::{Cluster, History, Load, Spider, TINY_WINDOWS, replica_in, wait_until};
use crate::time::Leased;

const REGIONS: &[&str] = &["virginia", "tokyo"];

fn dev(cluster: &Cluster, words: &str) -> Spider {
    cluster.command(&format!("dev --timeout 3m {words}"))
}

fn keys(status: &Value) -> BTreeSet<String> {
    status["agreement"]["replicas"].as_array().unwrap().iter().map(|replica| replica["key"].to_string()).collect()
}

/// Replaces every founder, one of them dead, goes to f = 2 and back, moves to Tokyo, and destroys Virginia.
pub fn go_through_every_change(cluster: &Cluster) {
    let founders = keys(&cluster.wait_until_healthy());
    let (load, history) = (Load::start(cluster, REGIONS), History::start(cluster, REGIONS));
    let leased = Leased::grant(&cluster.store("tokyo"), 5);
    cluster.kill("agreement-2");
    for seat in [2, 0, 1, 3] {
        dev(cluster, &format!("replace agreement-{seat}")).ok();
        load.advance(3);
    }
    assert!(keys(&cluster.wait_until_healthy()).is_disjoint(&founders));
    for (faults, size) in [(2, 7), (1, 4)] {
        dev(cluster, &format!("move-home virginia --faults {faults}")).ok();
        let status = cluster.wait_until_healthy();
        assert_eq!((&status["agreement"]["faults_tolerated"], keys(&status).len()), (&json!(faults), size));
        load.advance(3);
    }
    dev(cluster, "move-home tokyo").ok();
    dev(cluster, "remove-region virginia").ok();
    load.advance(10);
    leased.assert_ends_and_not_early(&cluster.store("tokyo"));
    history.finish();
    load.finish();
    cluster.assert_replicas_agree();
    let status = cluster.wait_until_healthy();
    assert_eq!((&status["agreement"]["era"], &status["agreement"]["region"]), (&json!(7), &json!("tokyo")));
    let names = ["agreement-0", "agreement-1", "agreement-2", "agreement-3", "tokyo-0", "tokyo-1", "tokyo-2"];
    assert_eq!(cluster.replicas(), names);
}

#[test]
fn under_load_every_founder_is_replaced_f_changes_and_home_moves() {
    let mut cluster = Cluster::start("--set checkpoint_batches=64");
    fs::copy(cluster.config("tokyo"), cluster.root().join("first.toml")).unwrap();
    go_through_every_change(&cluster);
    cluster.stop();
    cluster.resume();
    cluster.spider("tokyo", "put key value --config first.toml").ok();

    // A backup and a new config carry the chain.
    let saved = cluster.spider("tokyo", "backup later.backup --config first.toml").json();
    cluster.spider("tokyo", "client add web --read key --config first.toml").ok();
    assert_eq!(ClientConfig::load(cluster.root().join("web.client.toml")).unwrap().genesis.era(), 7);
    assert_eq!(cluster.spider("tokyo", "get key --config web.client.toml").text(), "value");
    let other = Cluster::start("--regions virginia");
    other.spider("virginia", "restore").arg(cluster.root().join("later.backup")).ok();
    let revision = saved["revision"].as_i64().unwrap();
    assert!(everything(&other.store("virginia"), 0) == everything(&cluster.store("tokyo"), revision));
}

#[test]
fn a_region_that_was_down_through_three_eras_catches_up() {
    let mut cluster = Cluster::start(&format!("--channel sc {TINY_WINDOWS}"));
    let (asleep, load) = (["tokyo-0", "tokyo-1", "tokyo-2"], Load::start(&cluster, &["virginia"]));
    let configs = asleep.map(|name| fs::read(cluster.path(name).join("replica.toml")).unwrap());
    asleep.into_iter().for_each(|name| cluster.kill(name));
    for region in ["oregon", "ireland", "virginia"] {
        dev(&cluster, "move-home").arg(region).ok();
        load.advance(30);
    }
    for (name, config) in asleep.into_iter().zip(configs) {
        // No address in it leads anywhere now.
        fs::write(cluster.path(name).join("replica.toml"), config).unwrap();
        cluster.revive(name);
    }
    load.finish();
    cluster.assert_replicas_agree();
}

#[test]
fn killing_every_process_at_each_step_of_a_change_loses_nothing_and_the_change_ends() {
    let mut cluster = Cluster::start("--regions virginia");
    let steps = ["propose-era", "the era is sealed", "learned of a new era", "voting in a new era", "has left"];
    for (era, step) in (1..).zip(steps) {
        cluster.spider("virginia", &format!("put step-{era} done")).ok();
        let witness = if step == "has left" { "agreement-1" } else { "agreement-0" };
        let log = cluster.path(witness).join("log");
        let count = || fs::read_to_string(&log).map_or(usize::MAX, |text| text.matches(step).count());
        let (before, keys_before) = (count(), keys(&cluster.wait_until_healthy()));
        let mut change = dev(&cluster, "replace agreement-1").start(&cluster.root().join("dev.log"));
        while count() == before && change.0.try_wait().unwrap().is_none() {
            std::thread::yield_now();
        }
        cluster.signal_dev(Signal::KILL);
        cluster.resume();
        let status = cluster.wait_until_healthy();
        assert_eq!((&status["agreement"]["era"], keys(&status).difference(&keys_before).count()), (&json!(era), 1));
        (1..=era).for_each(|era| assert_eq!(cluster.spider("virginia", &format!("get step-{era}")).text(), "done"));
    }
    cluster.assert_replicas_agree();
}

#[test]
fn a_group_that_executes_moves_with_its_data_and_a_gateway_restarts_from_the_stored_era() {
    let cluster = Cluster::start("--agreement-executes");
    fs::copy(cluster.config("tokyo"), cluster.root().join("first.toml")).unwrap();
    let start = || Gateway::run(&cluster, cluster.spider("tokyo", "gateway --listen 127.0.0.1:0 --config first.toml"));
    let (gateway, history) = (start(), History::start(&cluster, REGIONS));
    gateway.client().put(Put::new("before", "")).unwrap();
    dev(&cluster, "move-home tokyo").ok();
    history.finish();
    wait_until("the gateway has stored the era", || cluster.root().join("first.toml.chain").exists());
    drop(gateway);
    start().client().put(Put::new("after", "")).unwrap();
    assert_eq!(cluster.spider("tokyo", "backup store.backup").json()["keys"], 3);
}

#[test]
fn a_full_store_gets_a_larger_quota() {
    let cluster = Cluster::start("--regions virginia --set quota_bytes=20000");
    let era = |words: &str| cluster.spider("virginia", &format!("era {words}"));
    let put = |key: &str| cluster.spider("virginia", "put").arg(key).input(vec![b'x'; 30_000]);
    wait_until("the store is full", || put(&format!("{:?}", std::time::Instant::now())).run().code == Some(3));
    era("set quota_bytes=8").fails(2, &["quota_bytes", "too little"]);
    era("set quota=1MB").fails(2, &["did you mean"]);
    era("set history_batches=1").fails(2, &["three checkpoint intervals"]);
    for _ in 0..2 {
        assert_eq!(era("set quota_bytes=1MB").json(), json!({"era": 1, "left": []}));
    }
    put("more").ok();
    assert_eq!(era("").json()["parameters"]["quota_bytes"], 1_000_000);

    // `dev` takes up the era that it had no part in.
    dev(&cluster, "replace agreement-3").ok();
    assert_eq!(cluster.wait_until_healthy()["store"]["quota_bytes"], 1_000_000);
    dev(&cluster, "replace virginia-0").fails(2, &["no agreement replica"]);
}

#[test]
fn a_change_that_waits_names_the_cause_and_can_be_cancelled() {
    let cluster = Cluster::start("--z 0");
    let (down, before) = (["tokyo-0", "tokyo-1"], keys(&cluster.wait_until_healthy()));
    down.into_iter().for_each(|name| cluster.signal(name, Signal::STOP));
    let mut change = dev(&cluster, "replace agreement-0").start(&cluster.root().join("change.log"));
    let said = || fs::read_to_string(cluster.root().join("change.log")).unwrap();
    wait_until("it names the cause", || said().contains("too few replicas of tokyo"));
    assert!(cluster.spider("virginia", "era").text().contains("too few replicas of tokyo"));
    cluster.spider("virginia", "era set pipeline=4").fails(3, &["under way"]);
    cluster.spider("virginia", "put key value").ok();

    assert_eq!(cluster.spider("virginia", "era cancel").json()["cancelled"], true);
    assert_eq!((change.wait().code(), said().contains("was cancelled")), (Some(3), true));
    down.into_iter().for_each(|name| cluster.signal(name, Signal::CONT));
    assert_eq!((keys(&cluster.wait_until_healthy()), cluster.path("era-1").exists()), (before, false));
}

#[test]
fn an_accused_member_leaves_alone_only_if_the_admin_insists() {
    let mut cluster = Cluster::start(&format!("--regions virginia {TINY_WINDOWS}"));
    cluster.make_liar("agreement-3", "checkpoints");
    let status = cluster.status_when("it is caught", |status| replica_in(status, "agreement-3")["lying"] == true);
    let mut text = format!("version = 1\ncluster = {}\nera = 1\n", status["cluster"]);
    for seat in 0..4 {
        let name = format!("agreement-{seat}");
        let newcomer = json!(spider_client::PrivateKey::generate().public_key().to_string());
        let key = if seat == 3 { &newcomer } else { &replica_in(&status, &name)["key"] };
        let place = format!("region = 'virginia'\naddress = '127.0.0.1:{}'", seat + 1);
        text += &format!("[[replicas]]\nname = '{name}'\nkey = {key}\n{place}\n");
    }
    let file = cluster.root().join("era.toml");
    fs::write(&file, text).unwrap();
    let propose = || cluster.spider("virginia", "era --wait 5s propose").arg(&file);
    propose().fails(3, &["agreement-3 is accused", "--keep-keys"]);
    propose().arg("--keep-keys").fails(4, &[]);
    assert_eq!(cluster.spider("virginia", "era cancel").json()["cancelled"], true);
}

#[test]
fn level_1_has_no_eras_until_it_is_raised() {
    let cluster = Cluster::start("--regions virginia --level 1");
    cluster.spider("virginia", "era set pipeline=4").fails(3, &["spider level raise"]);
    dev(&cluster, "replace agreement-0").fails(3, &["spider level raise"]);
    cluster.spider("virginia", "level raise").ok();
    dev(&cluster, "replace agreement-0").ok();
    cluster.assert_replicas_agree();
}
