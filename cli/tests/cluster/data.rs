//! `put`, `get`, `del` and `bench`.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Cluster, TINY_WINDOWS, eventually};

/// The system's CA certificates, or else this package's sources.
fn real_files() -> Vec<PathBuf> {
    let files_in = |folder: &Path| -> Vec<PathBuf> {
        let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        paths.filter(|path| path.is_file()).collect()
    };
    let certificates = files_in(Path::new("/usr/share/ca-certificates/mozilla"));
    if certificates.is_empty() { files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src")) } else { certificates }
}

#[test]
fn files_put_in_virginia_read_back_in_tokyo_before_and_after_a_restart() {
    let mut cluster = Cluster::start("");
    let mut files: Vec<_> = real_files().into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect();
    files.sort_by(|a, b| a.1.as_os_str().cmp(b.1.as_os_str()));
    for (bytes, path) in &files {
        cluster.spider("virginia", "put").arg(path).input(bytes.clone()).ok();
    }
    let listing: Vec<u8> =
        files.iter().flat_map(|(bytes, path)| [path.as_os_str().as_bytes(), b"\n", bytes, b"\n"].concat()).collect();
    let assert_listed = |cluster: &Cluster| {
        assert!(cluster.spider("tokyo", "get --prefix /").ok() == listing);
        assert!(cluster.spider("tokyo", "get --prefix / --weak").ok() == listing);
    };
    assert_listed(&cluster);
    for (index, (bytes, path)) in files.iter().enumerate() {
        assert_eq!(&cluster.spider("tokyo", ["get", "get --weak"][index % 2]).arg(path).ok(), bytes);
    }
    cluster.stop();
    cluster.resume();
    assert_listed(&cluster);
}

#[test]
fn keys_and_values_are_any_bytes_and_bad_ones_change_nothing() {
    const LIMIT: usize = 3 * 512 * 1024;
    let cluster = Cluster::start("--regions virginia");
    let run = |words: &str| cluster.spider("virginia", words);
    let key = OsStr::from_bytes(b"\xff\xfe \n'\"$(key)");
    for value in [(0..=255).collect(), Vec::new(), vec![7; LIMIT - key.len()]] {
        run("put").arg(key).input(value.clone()).ok();
        assert!(run("get").arg(key).ok() == value);
    }
    run("put").arg(key).arg("-1").ok();
    let before = run("get --prefix").arg("").json();
    let pair = json!({ "key_base64": "//4gCiciJChrZXkp", "value": "-1", "version": 4, "create_revision": 2, "mod_revision": 5, "lease": 0 });
    assert_eq!(before, json!({ "revision": 5, "pairs": [pair] }));

    run("put").arg("").arg("value").fails(3, &["key is empty"]);
    run("get").arg("").fails(3, &["key is empty"]);
    run("del").arg("").fails(3, &["key is empty"]);
    run("put large").input(vec![0; LIMIT + 1 - "large".len()]).fails(3, &["1.5 MiB"]);
    run("put large").input(vec![0; 20 << 20]).fails(3, &["1.5 MiB"]);
    run("get large").fails(1, &["large"]);
    assert_eq!(run("get --prefix").arg("").json(), before);

    for key in ["a/1", "a/2", "a0"] {
        run("put").arg(key).arg("x").ok();
    }
    assert_eq!(run("del a/ --prefix").text(), "deleted 2\n");
    assert_eq!(run("del a/1").json()["deleted"], 0);
    assert_eq!(run("get a --prefix").text(), "a0\nx\n");
}

#[test]
fn a_full_quota_refuses_writes_and_keeps_serving_reads() {
    let cluster = Cluster::start("--regions virginia --agreement-executes --set quota_bytes=100000");
    cluster.spider("virginia", "put first").input(vec![1; 99_999]).ok();
    cluster.spider("virginia", "put second value").fails(3, &["quota"]);
    assert_eq!(cluster.spider("virginia", "get first").ok().len(), 99_999);
}

#[test]
fn many_writes_through_bench_move_every_window_without_an_error() {
    let cluster = Cluster::start(TINY_WINDOWS);
    let report = cluster.spider("tokyo", "bench --ops 6000 --keys 500 --clients 32").json();
    assert_eq!((&report["ops"], &report["errors"]), (&json!(6000), &json!(0)));
    let stored = cluster.spider("virginia", "get bench/ --prefix").json();
    assert_eq!((stored["pairs"].as_array().unwrap().len(), &stored["revision"]), (500, &json!(6001)));
    cluster.assert_replicas_agree();
    let registry = crate::harness::block_on(cluster.client("virginia").describe()).unwrap();
    assert!(registry.history_start > 64, "the history never moved: {registry:?}");

    for op in ["get", "weak-get"] {
        let report = cluster.spider("tokyo", &format!("bench --op {op} --rate 200 --ops 40 --key-prefix {op}/")).json();
        assert_eq!((&report["ops"], &report["errors"]), (&json!(40), &json!(0)));
        assert!(report["ops_per_s"].as_f64().unwrap() <= 200.01, "{report}");
    }
}

#[test]
fn a_write_from_tokyo_takes_one_round_trip_to_virginia_and_a_weak_read_none() {
    const ROUND_TRIP_MS: f64 = 149.6;
    let cluster = Cluster::start("--wan");
    // A busy machine only adds time, so the fastest of enough tries shows the round trips.
    let fastest = |op: &str, below: f64| {
        eventually("an operation is as fast as its round trips allow", || {
            let report = cluster.spider("tokyo", &format!("bench --op {op} --clients 1 --keys 1 --ops 5")).json();
            report["latency_ms"]["min"].as_f64().filter(|ms| *ms < below).ok_or(report)
        })
    };
    assert!(fastest("put", 2.0 * ROUND_TRIP_MS) >= ROUND_TRIP_MS);
    assert!(fastest("get", 2.0 * ROUND_TRIP_MS) >= ROUND_TRIP_MS);
    fastest("weak-get", ROUND_TRIP_MS / 2.0);

    for replica in cluster.replicas().iter().filter(|name| !name.starts_with("tokyo")) {
        cluster.signal(replica, Signal::STOP);
    }
    assert_eq!(cluster.spider("tokyo", "get bench/0000000000 --weak").ok().len(), 200);
    cluster.command("put key value --timeout 1s --config").arg(cluster.config("tokyo")).fails(4, &[]);
}
