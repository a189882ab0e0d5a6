//! Processes that are killed, frozen and stopped, under load.

use rustix::process::Signal;

use crate::harness::{Cluster, Load, TINY_WINDOWS};

const REGIONS: &[&str] = &["virginia", "tokyo"];

fn assert_every_command_works_without_f_of_each_group(faults: usize) {
    let cluster = Cluster::start(&format!("--faults {faults}"));
    for (index, follower) in cluster.followers().into_iter().take(faults).enumerate() {
        for replica in [follower, format!("virginia-{index}"), format!("tokyo-{}", index + 1)] {
            cluster.kill(&replica);
        }
    }
    cluster.spider("virginia", "put key value").ok();
    assert_eq!(cluster.spider("tokyo", "get key").text(), "value");
    assert_eq!(cluster.spider("tokyo", "get key --weak").text(), "value");
    assert_eq!(cluster.spider("tokyo", "del key").text(), "deleted 1\n");
    assert_eq!(cluster.spider("tokyo", "bench --ops 100").json()["errors"], 0);
    for words in ["client add app --read app/", "client list", "client remove app", "group list"] {
        cluster.spider("tokyo", words).ok();
    }
    cluster.command("dev add-region oregon --faults 1").ok();
    cluster.command("dev remove-region oregon").ok();
    let status = cluster.status_when("it is degraded", |status| status["health"] == "degraded");
    assert_eq!(
        (&status["groups"][0]["faults_tolerated"], &status["groups"][0]["faults_left"]),
        (&faults.into(), &0.into())
    );
}

#[test]
fn every_command_works_with_one_replica_of_each_group_killed() {
    assert_every_command_works_without_f_of_each_group(1);
}

#[test]
fn every_command_works_with_two_replicas_of_each_group_killed() {
    assert_every_command_works_without_f_of_each_group(2);
}

/// Each victim returns before the next goes, so later quorums rest on replicas that have recovered.
fn assert_nothing_is_lost_as_replicas_end_in_turn(options: &str, signal: Signal, victims: &[&str]) {
    let mut cluster = Cluster::start(&format!("{TINY_WINDOWS} {options}"));
    let load = Load::start(&cluster, REGIONS);
    for victim in victims {
        load.advance(10);
        let victim = match *victim {
            "leader" => cluster.leader(),
            "follower" => cluster.followers().remove(0),
            name => name.into(),
        };
        cluster.end(&victim, signal);
        load.advance(20);
        cluster.revive(&victim);
        cluster.wait_until_healthy();
    }
    load.finish();
    cluster.assert_replicas_agree();
}

#[test]
fn killed_leaders_and_followers_lose_and_repeat_nothing() {
    assert_nothing_is_lost_as_replicas_end_in_turn("", Signal::KILL, &["leader", "follower", "leader"]);
}

#[test]
fn killed_replicas_of_an_agreement_group_that_executes_lose_and_repeat_nothing() {
    assert_nothing_is_lost_as_replicas_end_in_turn(
        "--agreement-executes",
        Signal::KILL,
        &["leader", "follower", "leader"],
    );
}

#[test]
fn p12_killed_execution_replicas_skip_and_repeat_nothing() {
    assert_nothing_is_lost_as_replicas_end_in_turn("", Signal::KILL, &["tokyo-0", "tokyo-1", "virginia-2"]);
}

#[test]
fn p12_sender_collected_channels_outlive_their_collectors() {
    assert_nothing_is_lost_as_replicas_end_in_turn(
        "--channel sc",
        Signal::KILL,
        &["tokyo-0", "leader", "tokyo-1", "follower"],
    );
}

#[test]
fn a_leader_that_is_told_to_stop_hands_over() {
    // No follower would suspect the leader within the test's patience. Nor could it get rid of a proposal that a busy
    // machine has delayed past the clock bound, so that is raised too.
    let options = "--set view_timeout_ms=3600000,clock_bound_ms=3600000";
    assert_nothing_is_lost_as_replicas_end_in_turn(options, Signal::TERM, &["leader", "leader", "tokyo-0"]);
}

#[test]
fn p7_frozen_replicas_and_a_frozen_group_catch_up_under_load() {
    let cluster = Cluster::start(&format!("{TINY_WINDOWS} --z 1"));
    let load = Load::start(&cluster, &["virginia"]);
    let whole_group = ["tokyo-0", "tokyo-1", "tokyo-2"].map(String::from).to_vec();
    for frozen in [vec![cluster.leader(), "virginia-1".into()], whole_group] {
        frozen.iter().for_each(|replica| cluster.signal(replica, Signal::STOP));
        // More batches than the history holds.
        load.advance(100);
        frozen.iter().for_each(|replica| cluster.signal(replica, Signal::CONT));
        cluster.wait_until_healthy();
    }
    load.finish();
    cluster.assert_replicas_agree();
}

fn assert_nothing_is_lost_when_everything_is_killed(options: &str, times: u64) {
    let mut cluster = Cluster::start(&format!("{TINY_WINDOWS} {options}"));
    let load = Load::start(&cluster, REGIONS);
    for round in 0..times {
        // Lands the kill at different points of the checkpoint interval.
        load.advance(1 + round % 7);
        cluster.kill_everything();
        cluster.resume();
    }
    load.advance(1);
    load.finish();
    cluster.assert_replicas_agree();
}

#[test]
fn p13_killing_every_process_twenty_times_loses_and_repeats_no_write() {
    assert_nothing_is_lost_when_everything_is_killed("", 20);
}

#[test]
fn p13_killing_every_process_loses_nothing_with_sender_collected_channels() {
    assert_nothing_is_lost_when_everything_is_killed("--channel sc", 4);
}

#[test]
fn p13_killing_every_process_loses_nothing_when_the_agreement_group_executes() {
    assert_nothing_is_lost_when_everything_is_killed("--agreement-executes", 4);
}
