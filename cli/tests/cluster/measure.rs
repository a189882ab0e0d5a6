//! Figures of time and size. These print what they measure, and assert only that nothing was lost.
//!
//! On an idle Linux machine:
//!
//! ```sh
//! cargo build --release
//! SPIDER_PROGRAM=$PWD/target/release/spider cargo test --test cluster measure:: -- --ignored --nocapture --test-threads 1
//! ```
//!
//! `SPIDER_WRITES`, `SPIDER_ROUNDS`, `SPIDER_SECONDS` and `SPIDER_MIB` change the sizes.

use std::fs;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;
use spider_client::kv::Range;
use spider_client::proto::ReplicaStatus;

use crate::harness::{Cluster, Load, block_on, files_under};

const MIB: f64 = (1 << 20) as f64;

pub fn size(variable: &str, default: u64) -> u64 {
    std::env::var(variable)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{variable} is not a number")))
}

/// `field` is `VmHWM` for the peak, and `VmRSS` for now.
pub fn print_memory(cluster: &Cluster, what: &str, field: &str) {
    let mib = |replica: &String| {
        let status = fs::read_to_string(format!("/proc/{}/status", cluster.pid(replica).as_raw_nonzero())).unwrap();
        let kib: f64 = status.split_once(field).unwrap().1.split_whitespace().nth(1).unwrap().parse().unwrap();
        format!("{replica} {:.0}", kib / 1024.0)
    };
    println!(
        "{what}, in MiB: {}",
        cluster.replicas().iter().filter(|name| cluster.is_running(name)).map(mib).collect::<Vec<_>>().join(", ")
    );
}

pub fn bench(cluster: &Cluster, options: &str) -> Value {
    let report = cluster.spider("virginia", &format!("bench {options}")).json();
    println!("bench {options}: {report}");
    assert_eq!(report["errors"], 0);
    report
}

/// The time since `started` at which the replica serves, and has this revision if it executes.
fn time_until_caught_up(cluster: &Cluster, replica: &str, started: Instant, revision: i64) -> Duration {
    let client = cluster.client("virginia");
    let has_caught_up = |status: &ReplicaStatus| {
        status.serving && status.caught_up && (status.agreement.is_some() || status.revision >= revision as u64)
    };
    loop {
        let status = block_on(client.status()).unwrap();
        let mut reports = status.agreement.iter().chain(status.groups.iter().flat_map(|group| &group.replicas));
        if reports.any(|report| report.member.name == replica && report.status.as_ref().is_ok_and(has_caught_up)) {
            return started.elapsed();
        }
        assert!(started.elapsed() < Duration::from_secs(1800), "{replica} never caught up");
        std::thread::sleep(Duration::from_millis(50));
    }
}

#[test]
#[ignore = "a measurement"]
fn a_million_writes_and_the_peak_memory_of_each_replica() {
    let (cluster, writes) = (Cluster::start(""), size("SPIDER_WRITES", 1_000_000));
    print_memory(&cluster, "memory when idle", "VmRSS");
    bench(&cluster, &format!("--ops {writes} --keys 100000 --clients 256"));
    let stored = block_on(cluster.store("tokyo").range(Range::prefix("bench/").count_only())).unwrap();
    assert_eq!((stored.revision as u64, stored.count as u64), (writes + 1, writes.min(100_000)));
    cluster.assert_replicas_agree();
    print_memory(&cluster, "peak memory", "VmHWM");
}

#[test]
#[ignore = "a measurement"]
fn the_time_until_writes_resume_without_the_leader() {
    let mut cluster = Cluster::start("");
    let (store, load) = (cluster.store("virginia"), Load::start(&cluster, &["virginia"]));
    for (name, signal) in [("kill -9", Signal::KILL), ("SIGSTOP", Signal::STOP), ("SIGTERM", Signal::TERM)] {
        let mut pauses = Vec::new();
        for _ in 0..size("SPIDER_ROUNDS", 5) {
            // A while of calm lets the timeouts come down again.
            load.advance(300);
            let leader = cluster.leader();
            cluster.signal(&leader, signal);
            // A leader that hands over may order a few more writes first, so the longest wait is what counts.
            let timed_write = |_| {
                let started = Instant::now();
                block_on(store.put("probe", "")).unwrap();
                started.elapsed()
            };
            pauses.push((0..200).map(timed_write).max().unwrap());
            assert_ne!(cluster.leader(), leader);
            if signal == Signal::STOP {
                cluster.signal(&leader, Signal::CONT);
            } else {
                crate::harness::wait_until("the old leader has ended", || !cluster.is_running(&leader));
                cluster.revive(&leader);
            }
            cluster.wait_until_healthy();
        }
        pauses.sort();
        println!("longest write after {name} of the leader: median {:.2?}, all {pauses:.2?}", pauses[pauses.len() / 2]);
    }
    load.finish();
}

#[test]
#[ignore = "a measurement"]
fn view_changes_under_full_load() {
    let (cluster, seconds) = (Cluster::start(""), size("SPIDER_SECONDS", 30));
    let view = || cluster.wait_until_healthy()["agreement"]["view"].as_u64().unwrap();
    for load in ["--clients 2048 --keys 100000", "--clients 16 --size 100000 --keys 100 --ops 5000"] {
        let before = view();
        bench(&cluster, &format!("{load} --duration {seconds}s"));
        println!("view changes: {}", view() - before);
    }
    cluster.assert_replicas_agree();
    print_memory(&cluster, "peak memory", "VmHWM");
}

#[test]
#[ignore = "a measurement"]
fn restart_and_rebuild_with_a_gibibyte_stored() {
    const VALUE_BYTES: u64 = 16 << 10;
    let (mut cluster, mib) = (Cluster::start("--regions virginia"), size("SPIDER_MIB", 1024));
    let keys = (mib << 20) / VALUE_BYTES;
    bench(&cluster, &format!("--ops {keys} --keys {keys} --size {VALUE_BYTES} --clients 128"));
    cluster.assert_replicas_agree();
    print_memory(&cluster, "peak memory while filling", "VmHWM");
    let (load, revision) = (Load::start(&cluster, &["virginia"]), keys as i64 + 1);

    for replica in ["virginia-0".into(), cluster.followers().remove(0)] {
        cluster.kill(&replica);
        let started = Instant::now();
        cluster.revive(&replica);
        println!("restart of {replica}: {:.2?}", time_until_caught_up(&cluster, &replica, started, revision));

        cluster.wipe(&replica);
        let started = Instant::now();
        cluster.revive(&replica);
        let seconds = time_until_caught_up(&cluster, &replica, started, revision).as_secs_f64();
        let files = files_under(&cluster.path(&replica).join("data"));
        let on_disk =
            files.iter().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum::<u64>() as f64 / MIB;
        let rate = if replica.starts_with("agreement") {
            String::new()
        } else {
            format!(", {:.0} MiB of values a second", mib as f64 / seconds)
        };
        println!("rebuild of {replica} under load: {seconds:.2} s, {on_disk:.0} MiB on disk{rate}");
    }
    load.finish();
    cluster.assert_replicas_agree();
    print_memory(&cluster, "peak memory", "VmHWM");
}

/// Runs the command, and prints its rate and the last peak of its memory that could be read before it ended.
fn time_transfer(cluster: &Cluster, words: &str, file: &std::path::Path) {
    let (command, started) = (cluster.spider("virginia", words).arg(file), Instant::now());
    let (mut process, mut peak_kib) = (command.start(&cluster.root().join("dev.log")), 0.0);
    while process.0.try_wait().unwrap().is_none() {
        let status = fs::read_to_string(format!("/proc/{}/status", process.0.id())).unwrap_or_default();
        let field = status.split_once("VmHWM:").and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
        peak_kib = field.unwrap_or(peak_kib);
        std::thread::sleep(Duration::from_millis(10));
    }
    assert!(process.wait().success());
    let (seconds, mib) = (started.elapsed().as_secs_f64(), file.metadata().unwrap().len() as f64 / MIB);
    println!(
        "{words}: {mib:.0} MiB in {seconds:.1} s, {:.0} MiB/s, peak memory {:.0} MiB",
        mib / seconds,
        peak_kib / 1024.0
    );
}

#[test]
#[ignore = "a measurement"]
fn backup_and_restore_of_a_gibibyte() {
    const VALUE_BYTES: u64 = 16 << 10;
    let (folder, keys) = (tempfile::tempdir().unwrap(), (size("SPIDER_MIB", 1024) << 20) / VALUE_BYTES);
    let (file, old) = (folder.path().join("large.backup"), Cluster::start("--regions virginia"));
    bench(&old, &format!("--ops {keys} --keys {keys} --size {VALUE_BYTES} --clients 128"));
    old.assert_replicas_agree();
    time_transfer(&old, "backup", &file);
    time_transfer(&old, "backup --verify", &file);
    drop(old);

    for _ in 0..size("SPIDER_ROUNDS", 5) {
        let new = Cluster::start("--regions virginia");
        time_transfer(&new, "restore", &file);
        print_memory(&new, "peak memory of the replicas that restored", "VmHWM");
        assert_eq!(
            block_on(new.store("virginia").range(Range::prefix("bench/").count_only())).unwrap().count as u64,
            keys
        );
        new.assert_replicas_agree();
    }
}
