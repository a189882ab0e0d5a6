//! Groups that come and go, and the other shapes of a deployment.

use serde_json::json;

use crate::harness::{Cluster, Load, TINY_WINDOWS};

#[test]
fn a_region_added_under_load_serves_the_earlier_data_and_no_request_fails() {
    let cluster = Cluster::start(TINY_WINDOWS);
    cluster.spider("virginia", "put early bird").ok();
    let load = Load::start(&cluster, &["virginia", "tokyo"]);
    load.advance(40);
    cluster.command("dev add-region sao-paulo --channel sc").ok();
    load.advance(10);
    // Tokyo's writers move to another group.
    cluster.command("dev remove-region tokyo").ok();
    assert!(!cluster.path("tokyo-0").exists());
    load.advance(10);
    cluster.command("dev add-region tokyo").ok();
    load.advance(10);
    load.finish();
    cluster.assert_replicas_agree();

    // With no other group left, only São Paulo's can be answering.
    for region in ["virginia", "tokyo"] {
        cluster.command("dev remove-region").arg(region).ok();
    }
    assert_eq!(cluster.spider("sao-paulo", "get early --weak").text(), "bird");
    assert_eq!(cluster.spider("virginia", "get early").text(), "bird");
}

#[test]
fn the_last_group_that_holds_the_data_goes_only_with_discard_data() {
    let mut cluster = Cluster::start("--z 0");
    cluster.spider("virginia", "put key value").ok();
    cluster.spider("tokyo", "group remove virginia").ok();
    cluster.command("dev remove-region tokyo").fails(3, &["only copy", "--discard-data"]);
    cluster.spider("tokyo", "group remove tokyo").fails(3, &["only copy", "--discard-data"]);
    cluster.spider("tokyo", "group remove oregon").fails(3, &["oregon"]);
    cluster.command("dev add-region ../up").fails(2, &["cannot name a region"]);
    cluster.stop();
    cluster.resume();
    assert!(!cluster.path("virginia-0").exists(), "a removed group is not started again");
    let listed = cluster.spider("virginia", "group list").json();
    assert_eq!(
        (listed["groups"].as_array().unwrap().len(), &listed["groups"][0]["name"], &listed["z"]),
        (1, &json!("tokyo"), &json!(0))
    );
    assert_eq!(cluster.spider("virginia", "get key").text(), "value");

    cluster.command("dev remove-region tokyo --discard-data").ok();
    cluster.command("dev add-region virginia").ok();
    cluster.spider("virginia", "get key").fails(1, &[]);
    cluster.spider("virginia", "put key again").ok();
}

/// Serves both regions, also after the leader is killed, with these replicas in all.
fn assert_serves(options: &str, replicas: usize) {
    let cluster = Cluster::start(options);
    assert_eq!(cluster.replicas().len(), replicas);
    let load = Load::start(&cluster, &["virginia", "tokyo"]);
    load.advance(3);
    cluster.kill(&cluster.leader());
    load.advance(3);
    load.finish();
    cluster.spider("tokyo", "bench --op weak-get --ops 10").ok();
}

#[test]
fn one_execution_group_serves_the_clients_of_every_region() {
    assert_serves("--groups virginia", 4 + 3);
}

#[test]
fn an_agreement_group_across_regions_executes_by_itself() {
    assert_serves("--wan --agreement-executes --agreement oregon,virginia,ireland,tokyo", 4);
}

#[test]
fn weighted_votes_survive_the_loss_of_a_heavy_leader() {
    assert_serves(
        "--wan --agreement-executes --agreement virginia,oregon,ireland,tokyo,sao-paulo --heavy virginia,oregon",
        5,
    );
}
