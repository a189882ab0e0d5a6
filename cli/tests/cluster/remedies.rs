//! States in which writes are refused: `status` and the probes say so, and the command that they name works.

use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::Value;
use spider_client::kv::{Delete, Put};
use spider_replica::ReplicaConfig;

use crate::harness::{Cluster, Spider, block_on, eventually, wait_until};
use crate::monitoring::{get, http_of};

/// Waits until the cluster is unavailable for this reason, and gives the problem.
#[track_caller]
fn problem(cluster: &Cluster, words: &str) -> String {
    let find = |status: &Value| {
        let mut problems = status["problems"].as_array().unwrap().iter().filter_map(Value::as_str);
        problems.find(|problem| problem.contains(words)).map(str::to_owned)
    };
    let status = cluster.status_when(words, |status| find(status).is_some());
    assert_eq!((&status["healthy"], &status["health"]), (&false.into(), &"unavailable".into()), "{status}");
    find(&status).unwrap()
}

/// The command of the text that starts so, just as the text has it.
#[track_caller]
fn named<'a>(text: &'a str, start: &str) -> &'a str {
    text.split('`')
        .filter_map(|quoted| quoted.strip_prefix("spider "))
        .find(|words| words.starts_with(start))
        .expect(text)
}

#[track_caller]
fn remedy(cluster: &Cluster, text: &str, start: &str) -> Spider {
    cluster.spider("virginia", named(text, start))
}

/// The replica is not ready for this reason, through no fault of its own.
#[track_caller]
fn assert_probes_blame_the_cluster(cluster: &Cluster, replica: &str, words: &str) {
    let http = http_of(cluster, replica);
    eventually(words, || match get(http, "/readyz") {
        Err(answer) if answer.contains(" 503 ") && answer.contains(words) => Ok(()),
        other => Err(other),
    });
    eventually("the process is ready", || get(http, "/readyz?exclude=cluster"));
}

/// Fills a quota of 2 MB with 200 keys, of which 80 start with `old/`.
fn with_full_store(options: &str) -> Cluster {
    let cluster = Cluster::start(&format!("--regions virginia --set quota_bytes=2MB {options}"));
    let store = cluster.store("virginia");
    let key = |index| format!("{}/{index:03}", if index % 5 < 2 { "old" } else { "new" });
    let puts = (0..200).map(|index| store.put_with(Put::new(key(index), vec![0; 9_900])));
    block_on(futures::future::try_join_all(puts)).unwrap();
    cluster.spider("virginia", "put more value").fails(3, &["quota", "spider compact"]);
    cluster
}

#[test]
fn a_full_store_is_reported_and_deleting_and_compacting_frees_it_at_level_one() {
    let cluster = with_full_store("--level 1 --set compact_grace_ms=100ms");
    let problem = problem(&cluster, "the store is full");
    assert!(
        cluster.command("status").text().contains("The store is full. It uses 1.9 MiB of its quota of 1.9 MiB (100%)")
    );
    assert_probes_blame_the_cluster(&cluster, "virginia-0", "the store is full");

    assert_eq!(remedy(&cluster, &problem.replace("PREFIX", "old/"), "del").text(), "deleted 80\n");
    cluster.spider("virginia", "put more value").fails(3, &["quota"]);
    cluster.spider("virginia", "compact 999").fails(3, &["does not exist yet"]);
    assert_eq!(cluster.spider("virginia", "compact 100").json()["compacted"], 100);
    cluster.spider("virginia", "watch new/ --prefix --from 99").fails(3, &["compacted", "100"]);
    (0..2).for_each(|_| assert_eq!(remedy(&cluster, &problem, "compact").json()["compacted"], 202));
    let store = &cluster.status_when("it is freed", |status| status["store"]["used_bytes"] == 1_201_200)["store"];
    assert_eq!(
        (&store["keys"], &store["quota_bytes"], &store["full"]),
        (&120.into(), &2_000_000.into(), &false.into())
    );
    cluster.spider("virginia", "put more value").ok();
    cluster.wait_until_healthy();
    eventually("it is ready", || get(http_of(&cluster, "virginia-0"), "/readyz"));
}

#[test]
fn history_is_compacted_before_a_write_is_refused() {
    let cluster = with_full_store("--set compact_grace_ms=1h");
    problem(&cluster, "the store is full");
    let store = cluster.store("virginia");
    block_on(store.delete_range(Delete::prefix("old/"))).unwrap();
    cluster.spider("virginia", "put more value").ok();
    // At 75% live, and then overwritten three times over.
    let report = cluster.spider("virginia", "bench --keys 30 --size 9900 --ops 600").json();
    assert_eq!((&report["ops"], &report["errors"]), (&600.into(), &0.into()));
    cluster.spider("virginia", "watch new/ --prefix --from 2").fails(3, &["compacted"]);
    cluster.assert_replicas_agree();
}

/// Tokyo is dead, and has let the history fill up. Gives the problem too.
fn with_full_history(options: &str) -> (Cluster, String) {
    let cluster = Cluster::start(&format!("--z 0 --set checkpoint_batches=16 --set history_batches=48 {options}"));
    cluster.spider("virginia", "client add web --read web/").ok();
    (0..3).for_each(|index| cluster.kill(&format!("tokyo-{index}")));
    let (store, http) = (cluster.store("virginia"), http_of(&cluster, "agreement-1"));
    let writer = crate::harness::RUNTIME.spawn(async move { while store.put("key", "value").await.is_ok() {} });
    wait_until("the history is full", || get(http, "/metrics").unwrap().lines().any(is_history_full));
    writer.abort();
    let problem = problem(&cluster, "the history is full, so writes wait for tokyo;");
    assert_probes_blame_the_cluster(&cluster, "agreement-1", "the history is full");
    let listed = cluster.spider("virginia", "group list").json();
    assert_eq!(listed["groups"][1]["name"], "tokyo");
    (cluster, problem)
}

fn is_history_full(line: &str) -> bool {
    line.starts_with("spider_history_full") && line.ends_with(" 1.0")
}

#[test]
fn at_level_one_a_full_history_lets_a_group_be_removed_and_says_why_other_commands_wait() {
    let (cluster, problem) = with_full_history("--level 1");
    for command in ["group set-z 0", "client remove web"] {
        let log = cluster.root().join(command);
        let _waiting = cluster.spider("virginia", command).start(&log);
        wait_until("it says why it waits", || {
            let said = std::fs::read_to_string(&log).unwrap();
            said.contains("the history is full") && said.contains("at level 1 every other change waits")
        });
    }
    remedy(&cluster, &problem, "group remove").ok();
    cluster.spider("virginia", "put key again").ok();
    cluster.wait_until_healthy();
}

#[test]
fn a_full_history_lets_a_key_be_revoked_and_z_be_raised() {
    let (cluster, problem) = with_full_history("");
    cluster.spider("virginia", "client remove web").ok();
    cluster.spider("virginia", "get web/key --weak --config web.client.toml").fails(3, &["revoked"]);
    remedy(&cluster, &problem, "group set-z").ok();
    cluster.spider("virginia", "put key again").ok();

    remedy(&cluster, &self::problem(&cluster, "group tokyo has too few working replicas"), "group remove").ok();
    cluster.wait_until_healthy();
}

#[test]
fn a_full_history_lets_a_group_be_removed_by_its_name_alone() {
    let (cluster, _) = with_full_history("");
    cluster.spider("virginia", "group remove tokyo").ok();
    cluster.spider("virginia", "put key again").ok();
    cluster.wait_until_healthy();
}

#[test]
fn a_cluster_without_an_active_group_is_not_ready_until_one_is_added() {
    let cluster = Cluster::start("--regions virginia");
    cluster.spider("virginia", "group remove virginia --discard-data").ok();
    problem(&cluster, "no execution group is active");
    assert_probes_blame_the_cluster(&cluster, "agreement-1", "no execution group is active");
    for path in ["/readyz", "/readyz?exclude=cluster"] {
        let http = http_of(&cluster, "virginia-0");
        wait_until("the removed replica is not ready", || get(http, path).is_err());
    }
    // `dev` adds its groups as `spider group add` does.
    cluster.command("dev add-region tokyo").ok();
    cluster.wait_until_healthy();
    eventually("it is ready", || get(http_of(&cluster, "agreement-1"), "/readyz"));
}

#[test]
fn replicas_whose_time_stands_still_are_not_ready_and_keep_their_own_readiness() {
    let cluster = Cluster::start("--regions virginia --set heartbeat_ms=100ms");
    let followers = cluster.followers();
    followers.iter().for_each(|name| cluster.signal(name, Signal::STOP));
    assert_probes_blame_the_cluster(&cluster, "virginia-0", "time stands still");
    problem(&cluster, "group agreement has too few working replicas");
    followers.iter().for_each(|name| cluster.signal(name, Signal::CONT));
    eventually("it is ready", || get(http_of(&cluster, "virginia-0"), "/readyz"));
}

#[test]
fn a_replica_that_is_down_comes_back_by_the_command_that_status_names() {
    let cluster = Cluster::start("--regions virginia");
    ["virginia-0", "virginia-1"].iter().for_each(|name| cluster.kill(name));
    let problem = problem(&cluster, "group virginia has too few working replicas");
    assert!(!problem.contains("group remove"), "the only group cannot be removed: {problem}");
    let command = named(&problem, "replica");
    let _replica = cluster.command(command).in_folder(cluster.path("")).start(&cluster.root().join("revived.log"));
    cluster.spider("virginia", "put key value").ok();
}

#[test]
fn beyond_f_lost_logs_status_says_to_restore_and_that_saves_the_data() {
    let mut cluster = Cluster::start("--regions virginia");
    cluster.spider("virginia", "put key value").ok();
    ["agreement-2", "agreement-3"].iter().for_each(|name| cluster.wipe(name));
    ["agreement-2", "agreement-3"].iter().for_each(|name| cluster.revive(name));
    let problem = problem(&cluster, "agreement-2, agreement-3 have no record of their votes");
    // The backup waits out its timeout for the agreement group.
    let backup = named(&problem, "backup");
    eventually("the data is saved", || cluster.command(backup).arg("--timeout=2s").attempt());

    (0..3).for_each(|index| cluster.end(&format!("virginia-{index}"), Signal::TERM));
    let offline =
        problem.replace("rescue.backup --from-data-dir DIR", "offline.backup --from-data-dir .spider/virginia-0/data");
    remedy(&cluster, &offline, "backup offline").ok();

    let next = Cluster::start("--regions virginia");
    std::fs::rename(cluster.root().join("rescue.backup"), next.root().join("rescue.backup")).unwrap();
    remedy(&next, &problem, "restore").ok();
    assert_eq!(next.spider("virginia", "get key").text(), "value");
}

#[test]
fn a_group_that_proves_another_state_is_named_with_its_witness_and_can_be_removed() {
    let mut cluster = Cluster::start("");
    (0..3).for_each(|index| cluster.make_liar(&format!("tokyo-{index}"), "checkpoints"));
    block_on(cluster.client("virginia").checkpoint()).unwrap();
    let problem = problem(&cluster, "have proved different states");
    assert!(problem.contains("group remove virginia"), "{problem}");
    let metrics = get(http_of(&cluster, "agreement-0"), "/metrics").unwrap();
    let names_both = |line: &str| ["spider_group_disputed", "tokyo", "virginia"].iter().all(|word| line.contains(word));
    assert!(metrics.lines().any(|line| names_both(line) && line.ends_with(" 1.0")), "{metrics}");
    remedy(&cluster, &problem, "group remove tokyo").ok();
    cluster.wait_until_healthy();
}

#[test]
fn a_group_that_is_cut_off_is_named_and_can_be_removed() {
    let mut cluster = Cluster::start("--set heartbeat_ms=100ms");
    let silence = TcpListener::bind("127.0.0.1:0").unwrap();
    for name in ["tokyo-0", "tokyo-1", "tokyo-2"] {
        let path = cluster.path(name).join("replica.toml");
        let mut config = ReplicaConfig::load(&path).unwrap();
        config.agreement.iter_mut().for_each(|peer| peer.address = silence.local_addr().unwrap().to_string());
        config.save(&path).unwrap();
        cluster.kill(name);
        cluster.revive(name);
    }
    remedy(&cluster, &problem(&cluster, "time stands still in group tokyo"), "group remove").ok();
    cluster.wait_until_healthy();
}

#[test]
fn an_unfinished_restore_is_reported_and_can_be_cancelled() {
    let old = Cluster::start("--regions virginia");
    old.spider("virginia", "put key value").ok();
    old.spider("virginia", "backup saved.backup").ok();
    let mut cluster = Cluster::start("--regions virginia");
    // With one replica of three, the restore cannot get to its end.
    ["virginia-1", "virginia-2"].iter().for_each(|name| cluster.kill(name));
    let restore = cluster.spider("virginia", "restore").arg(old.root().join("saved.backup"));
    let restore = restore.start(&cluster.root().join("restore.log"));
    let problem = problem(&cluster, "a restore has begun and not ended");
    drop(restore);
    ["virginia-1", "virginia-2"].iter().for_each(|name| cluster.revive(name));
    for replica in ["agreement-1", "virginia-1"] {
        assert_probes_blame_the_cluster(&cluster, replica, "a restore has begun");
    }
    remedy(&cluster, &problem, "restore --cancel").ok();
    cluster.wait_until_healthy();
    cluster.spider("virginia", "put key value").ok();
}

#[test]
fn a_group_that_never_gets_the_data_can_be_given_up() {
    let cluster = Cluster::start("--regions virginia");
    let silence = TcpListener::bind("127.0.0.1:0").unwrap();
    let replica = |index| {
        let (key, address) = (spider_client::PrivateKey::generate().public_key(), silence.local_addr().unwrap());
        format!("[[replicas]]\nname = 'far-{index}'\nkey = '{key}'\naddress = '{address}'\n")
    };
    let file = format!("version = 1\nname = 'far'\nregion = 'far'\n{}", (0..3).map(replica).collect::<String>());
    std::fs::write(cluster.root().join("far.group.toml"), file).unwrap();
    cluster.spider("virginia", "group add far.group.toml").ok();
    let status = cluster.status_when("it is joining", |status| status["groups"][1]["state"] == "joining");
    remedy(&cluster, &status["problems"].to_string(), "group remove far").ok();
    cluster.wait_until_healthy();
}
