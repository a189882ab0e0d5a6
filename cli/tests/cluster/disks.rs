//! Disks that fill up, rot and get lost, under load.

use std::fs;

use serde_json::Value;

use crate::harness::{Cluster, Load, TINY_WINDOWS, files_under, replica_in};

fn start(options: &str) -> (Cluster, Load) {
    let cluster = Cluster::start(&format!("--regions virginia {TINY_WINDOWS} {options}"));
    let load = Load::start(&cluster, &["virginia"]);
    load.advance(20);
    (cluster, load)
}

fn assert_rebuilds_after_a_wipe(options: &str, others: &[&str]) {
    let (mut cluster, load) = start(options);
    for victim in [cluster.leader()].into_iter().chain(others.iter().map(|name| name.to_string())) {
        cluster.wipe(&victim);
        load.advance(10);
        cluster.revive(&victim);
        cluster.wait_until_healthy();
    }
    // Now every quorum needs the rebuilt replicas.
    let spared = [cluster.leader()].into_iter().chain(others.iter().map(|_| "virginia-2".into())).collect::<Vec<_>>();
    spared.iter().for_each(|replica| cluster.kill(replica));
    load.advance(10);
    spared.iter().for_each(|replica| cluster.revive(replica));
    load.finish();
    cluster.assert_replicas_agree();
}

#[test]
fn p13_a_wiped_replica_rebuilds_under_load() {
    assert_rebuilds_after_a_wipe("", &["virginia-0"]);
}

#[test]
fn p13_a_wiped_replica_of_an_agreement_group_that_executes_rebuilds_under_load() {
    assert_rebuilds_after_a_wipe("--agreement-executes", &[]);
}

#[test]
fn p13_a_wholly_wiped_group_rebuilds_from_another() {
    let mut cluster = Cluster::start(TINY_WINDOWS);
    let load = Load::start(&cluster, &["virginia", "tokyo"]);
    load.advance(20);
    let group = ["tokyo-0", "tokyo-1", "tokyo-2"];
    group.iter().for_each(|replica| cluster.wipe(replica));
    group.iter().for_each(|replica| cluster.revive(replica));
    load.advance(10);
    load.finish();
    cluster.assert_replicas_agree();
}

#[test]
fn p13_more_than_f_wiped_replicas_never_pass_off_an_empty_history() {
    let mut cluster = Cluster::start("--regions virginia");
    cluster.spider("virginia", "put key value").ok();
    cluster.assert_replicas_agree();
    let mut lose = |replicas: &[&str]| {
        replicas.iter().for_each(|replica| cluster.wipe(replica));
        replicas.iter().for_each(|replica| cluster.revive(replica));
        let says_why = |status: &Value, name: &str| {
            let replica = replica_in(status, name);
            replica["reachable"] == true && replica["serving"] == false && replica["condition"] != ""
        };
        let status = cluster.status_when("the wiped replicas say why they wait", |status| {
            replicas.iter().all(|name| says_why(status, name))
        });
        assert_eq!(status["health"], "unavailable");
        cluster.command("put key other --timeout 2s").fails(4, &[]);
        cluster.command("get key --timeout 1s").fails(4, &[]);
        cluster.command("get key --weak --timeout 1s").run()
    };
    let weak_read = lose(&["agreement-0", "agreement-1", "agreement-2"]);
    assert!(weak_read.stdout == b"value" || weak_read.code == Some(4), "{weak_read:?}");
    let weak_read = lose(&["agreement-3", "virginia-0", "virginia-1", "virginia-2"]);
    assert_eq!(weak_read.code, Some(4), "{weak_read:?}");

    // Nor does `dev` found the cluster a second time.
    cluster.stop();
    cluster.command("dev --timeout 2s -- true").fails(4, &["agreement"]);
}

fn flip_bits(bytes: &mut [u8]) -> &[u8] {
    bytes.iter_mut().skip(20).step_by(97).for_each(|byte| *byte ^= 4);
    bytes
}

fn cut_in_half(bytes: &mut [u8]) -> &[u8] {
    &bytes[..bytes.len() / 2]
}

#[test]
fn p10_a_replica_whose_files_are_all_damaged_rebuilds() {
    type Damage = fn(&mut [u8]) -> &[u8];
    let (mut cluster, load) = start("");
    let follower = cluster.followers().remove(0);
    let cases: [(&str, &str, Damage); 3] =
        [(&follower, "log", flip_bits), ("virginia-0", "", flip_bits), ("virginia-1", "", cut_in_half)];
    for (victim, part, damage) in cases {
        cluster.kill(victim);
        let data = cluster.path(victim).join("data");
        for path in files_under(&data.join(part)).iter().filter(|path| !path.ends_with("identity")) {
            fs::write(path, damage(&mut fs::read(path).unwrap())).unwrap();
        }
        cluster.revive(victim);
        load.advance(10);
        cluster.wait_until_healthy();
        assert!(data.join("damaged/log").exists() == (victim == follower));
        assert!(fs::read_to_string(cluster.path(victim).join("log")).unwrap().contains("damaged"));
    }
    load.finish();
    cluster.assert_replicas_agree();
}

#[cfg(target_os = "linux")]
mod full {
    use rustix::process::{Resource, Rlimit, prlimit};

    use super::*;

    fn wait_until_it_blames_its_disk(cluster: &Cluster, name: &str) {
        cluster.status_when("the replica blames its disk", |status| {
            let replica = replica_in(status, name);
            replica["serving"] == false && replica["condition"].as_str().unwrap().contains("disk")
        });
    }

    #[test]
    fn p19_service_resumes_with_nothing_lost_after_one_disk_fails_and_then_all() {
        let (mut cluster, load) = start("");
        let replicas = cluster.replicas();
        for replica in &replicas {
            // With the signal ignored, a write past the limit on file size fails as on a full disk.
            cluster.kill(replica);
            cluster.revive_under(&["sh", "-c", "trap '' XFSZ; exec \"$@\"", "sh"], replica);
        }
        cluster.wait_until_healthy();
        let limit = |replica: &str, bytes| {
            prlimit(Some(cluster.pid(replica)), Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap()
        };

        let leader = cluster.leader();
        limit(&leader, Some(0));
        wait_until_it_blames_its_disk(&cluster, &leader);
        load.advance(20);

        replicas.iter().for_each(|replica| _ = limit(replica, Some(0)));
        cluster.status_when("the agreement group stops", |status| status["agreement"]["available"] == false);
        cluster.command("put key value --timeout 1s").fails(4, &[]);
        replicas.iter().for_each(|replica| _ = limit(replica, None));
        load.advance(20);
        load.finish();
        cluster.assert_replicas_agree();
    }

    #[test]
    #[ignore = "needs root, to mount a small file system"]
    fn p19_a_replica_whose_disk_is_full_says_so_and_resumes_once_there_is_room() {
        let (mut cluster, load) = start("");
        for victim in [cluster.leader(), "virginia-0".into()] {
            // The mount is in a namespace of the replica's own, and ends with it.
            let data = cluster.path(&victim).join("data").display().to_string();
            let script = "mount -t tmpfs -o size=256m tmpfs \"$0\" && exec \"$@\"";
            cluster.kill(&victim);
            cluster.revive_under(&["unshare", "--mount", "sh", "-c", script, &data], &victim);
            cluster.wait_until_healthy();

            let filler = format!("/proc/{}/root{data}/filler", cluster.pid(&victim).as_raw_nonzero());
            let mut file = fs::File::create(&filler).unwrap();
            crate::harness::wait_until("the replica runs out of room", || {
                let error = std::io::copy(&mut std::io::repeat(1), &mut file).unwrap_err();
                assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
                cluster.spider("virginia", "put large").input(vec![1; 1 << 20]).ok();
                replica_in(&cluster.status_when("it answers", |_| true), &victim)["condition"]
                    .as_str()
                    .unwrap()
                    .contains("disk")
            });
            load.advance(10);
            drop(file);
            fs::remove_file(filler).unwrap();
            cluster.wait_until_healthy();
        }
        load.finish();
        cluster.assert_replicas_agree();
    }
}
