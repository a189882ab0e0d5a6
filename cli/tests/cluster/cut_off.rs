//! Groups that have lost touch with home, and a key that runs twice.

use rustix::process::Signal;
use spider_client::kv::Watch;
use spider_replica::ReplicaConfig;

use crate::etcd::tools::Gateway;
use crate::harness::{Cluster, Proxy, block_on, eventually, wait_until};
use crate::monitoring::{get, http_of};

const TOKYO: [&str; 3] = ["tokyo-0", "tokyo-1", "tokyo-2"];

/// Two regions that hold `key`, and the line between Tokyo's group and home.
fn with_line_to_tokyo() -> (Cluster, Proxy) {
    let (mut cluster, mut line) = (Cluster::start(""), Proxy::default());
    TOKYO.iter().for_each(|replica| line.lead_home(&mut cluster, replica));
    cluster.spider("tokyo", "put key old").ok();
    (cluster, line)
}

#[test]
fn a_group_that_is_removed_while_it_is_cut_off_learns_of_it_and_stops() {
    let (cluster, line) = with_line_to_tokyo();
    let gateway =
        Gateway::run(&cluster, cluster.command("gateway --listen 127.0.0.1:0 --config").arg(cluster.config("tokyo")));
    gateway.wait_for_page("/readyz", "200 OK");
    line.set_cut(true);
    cluster.spider("virginia", "group remove tokyo").ok();
    cluster.spider("virginia", "put key new").ok();
    for home in (0..4).map(|index| http_of(&cluster, &format!("agreement-{index}"))) {
        wait_until("home has forgotten the group", || {
            get(home, "/metrics").is_ok_and(|page| !page.contains("tokyo-0"))
        });
    }

    line.set_cut(false);
    for replica in TOKYO {
        wait_until("the replica stops serving", || cluster.log(replica).contains("group was removed"));
    }
    assert_eq!(cluster.spider("tokyo", "get key --weak").text(), "new");
    cluster.spider("virginia", "group remove virginia --discard-data").ok();
    gateway.wait_for_page("/readyz", "group was removed");
}

#[test]
fn readers_leave_a_group_whose_time_stands_still_and_a_gateway_says_when_all_do() {
    let (cluster, line) = with_line_to_tokyo();
    let (store, gateway) = (cluster.store("tokyo"), Gateway::start(&cluster, "tokyo"));
    let mut watcher = block_on(store.watch(Watch::key("key"))).unwrap();
    line.set_cut(true);
    cluster.spider("virginia", "put key new").ok();
    assert_eq!(block_on(watcher.next()).unwrap().len(), 1);
    assert_eq!(block_on(store.weak_get("key")).unwrap().unwrap().value, "new");
    line.set_cut(false);
    cluster.wait_until_healthy();
    gateway.wait_for_page("/readyz", "200 OK");

    let signal_home = |signal| (0..4).for_each(|index| cluster.signal(&format!("agreement-{index}"), signal));
    signal_home(Signal::STOP);
    gateway.wait_for_page("/readyz", "time stands still");
    assert!(gateway.page("/readyz").contains(" 503 ") && gateway.page("/readyz?exclude=cluster").contains("200 OK"));
    assert_eq!(cluster.spider("tokyo", "get key --weak").text(), "new");
    signal_home(Signal::CONT);
    gateway.wait_for_page("/readyz", "200 OK");
}

#[test]
fn peers_warn_of_a_key_that_runs_twice_and_not_of_a_restart() {
    let mut cluster = Cluster::start("--regions virginia");
    let warnings = |cluster: &Cluster| {
        let logs = cluster.replicas().into_iter().map(|name| cluster.log(&name));
        let logs = logs.collect::<String>();
        logs.lines().filter(|line| line.contains("two processes")).map(String::from).collect::<Vec<_>>()
    };
    for signal in [Signal::TERM, Signal::KILL].repeat(3) {
        cluster.end("virginia-2", signal);
        cluster.revive("virginia-2");
        cluster.wait_until_healthy();
    }
    assert_eq!(warnings(&cluster), [""; 0]);

    for original in ["virginia-2", "agreement-0"] {
        let mut config = ReplicaConfig::load(cluster.path(original).join("replica.toml")).unwrap();
        let path = cluster.path(original).join("twin.toml");
        config.listen.set_port(0);
        (config.http, config.pid_file, config.data_dir) = (None, None, cluster.root().join(original));
        config.save(&path).unwrap();
        let _twin = cluster.command("replica --config").arg(path).start(&cluster.root().join("twin.log"));
        eventually("a peer names the key's replica", || {
            let warnings = warnings(&cluster);
            if warnings.iter().any(|line| line.contains(original)) { Ok(()) } else { Err(warnings) }
        });
    }
    assert!(warnings(&cluster).len() <= 2 * cluster.replicas().len(), "each peer warns once");
}
