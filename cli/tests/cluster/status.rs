//! `spider status` on clusters that are healthy, broken and lied to.

use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::Value;
use spider_replica::ReplicaConfig;

use crate::harness::{Cluster, Load, TINY_WINDOWS, replica_in};

#[test]
fn status_names_the_replicas_that_are_missing_and_what_that_costs() {
    let cluster = Cluster::start("");
    cluster.assert_replicas_agree();
    let status = cluster.wait_until_healthy();
    assert_eq!((&status["groups"][1]["name"], &status["groups"][1]["state"]), (&"tokyo".into(), &"active".into()));
    assert_eq!(replica_in(&status, "tokyo-0")["checkpoint"]["digest"].as_str().unwrap().len(), 64);
    let config = ReplicaConfig::load(cluster.path("tokyo-0/replica.toml")).unwrap();
    assert_eq!(replica_in(&status, "tokyo-0")["key"], config.key.load().unwrap().public_key().to_string());
    assert_eq!(status["level"], config.genesis.load().unwrap().level().number());
    assert_eq!(status["agreement"]["era"], 0);
    assert!(replica_in(&status, &cluster.leader())["seq"].as_u64() > Some(0));

    cluster.kill("tokyo-1");
    let status = cluster.status_when("only Tokyo is short", |status| status["problems"].as_array().unwrap().len() == 1);
    assert_eq!(status["health"], "degraded");
    assert_eq!(replica_in(&status, "tokyo-1")["reachable"], false);
    assert_eq!([0, 1].map(|group| status["groups"][group]["faults_left"].clone()), [1, 0]);
    assert!(cluster.command("status").text().contains("tokyo-1 is unreachable"));

    // A region still sees its own group with the agreement group gone.
    (0..4).for_each(|index| cluster.kill(&format!("agreement-{index}")));
    let status = cluster.status_when("Virginia's group answers", |status| status["groups"][0]["available"] == true);
    assert_eq!((&status["health"], &status["agreement"]["leader"]), (&"unavailable".into(), &Value::Null));
}

#[test]
fn status_names_the_replicas_that_lie_and_no_other() {
    let mut cluster = Cluster::start(TINY_WINDOWS);
    cluster.make_liar("tokyo-1", "replies");
    cluster.make_liar("virginia-2", "checkpoints");
    let load = Load::start(&cluster, &["virginia", "tokyo"]);
    let status = cluster.status_when("both are caught", |status| {
        ["tokyo-1", "virginia-2"].iter().all(|name| replica_in(status, name)["lying"] == true)
    });
    assert_eq!(status["suspects"].as_array().unwrap().len(), 2, "{status}");
    assert_eq!([0, 1].map(|group| status["groups"][group]["faults_left"].clone()), [0, 0]);
    load.advance(5);
    load.finish();

    // The way out that it names.
    for liar in ["tokyo-1", "virginia-2"] {
        cluster.wipe(liar);
        cluster.revive(liar);
    }
    cluster.status_when("the liars are rebuilt", |status| {
        ["tokyo-1", "virginia-2"].iter().all(|name| replica_in(status, name)["caught_up"] == true)
    });
    for witness in ["virginia-0", "virginia-1"] {
        cluster.end(witness, Signal::TERM);
        cluster.revive(witness);
    }
    cluster.wait_until_healthy();
}

#[test]
fn status_says_so_when_there_is_a_leader_and_nothing_is_ordered() {
    let mut cluster = Cluster::start(
        "--regions virginia --level 1 --set heartbeat_ms=100,view_timeout_ms=3600000,clock_bound_ms=3600000",
    );
    // Whoever dials a fellow now finds silence. The followers are too patient to replace the leader.
    let silence = TcpListener::bind("127.0.0.1:0").unwrap();
    let members = ["agreement-0", "agreement-1", "agreement-2", "agreement-3"];
    let paths = members.map(|member| cluster.path(&format!("{member}/replica.toml")));
    let sound = paths.each_ref().map(|path| std::fs::read(path).unwrap());
    for (member, path) in members.iter().zip(&paths) {
        let mut config = ReplicaConfig::load(path).unwrap();
        config.agreement.iter_mut().for_each(|peer| peer.address = silence.local_addr().unwrap().to_string());
        config.save(path).unwrap();
        cluster.kill(member);
        cluster.revive(member);
    }
    let status =
        cluster.status_when("the stall is seen", |status| status["problems"].to_string().contains("orders nothing"));
    assert_eq!((&status["health"], &status["agreement"]["leader"]), (&"unavailable".into(), &"agreement-0".into()));

    // The way out that it names: mend the links, and restart the leader.
    for ((member, path), config) in members.iter().zip(&paths).zip(sound).rev() {
        std::fs::write(path, config).unwrap();
        cluster.end(member, Signal::TERM);
        cluster.revive(member);
    }
    cluster.spider("virginia", "put key value").ok();
}
