//! etcdctl, unchanged.

use std::process::Command;

use rustix::process::Signal;

use super::tools::{Gateway, RealEtcd, attempt, lines_of, start, tool};
use super::wire::{Etcd, Put, Range};
use crate::harness::{Cluster, PATIENCE, eventually, wait_until};

pub fn etcdctl(endpoint: &str, words: &str) -> Command {
    let mut command = tool("etcdctl");
    let patience = ["command", "dial", "keepalive"].map(|kind| format!("--{kind}-timeout={}s", PATIENCE.as_secs()));
    command.arg("--endpoints").arg(endpoint).args(patience).args(words.split_whitespace());
    command
}

#[track_caller]
fn run(endpoint: &str, words: &str) -> String {
    attempt(&mut etcdctl(endpoint, words), "").unwrap()
}

#[test]
#[ignore = "needs etcdctl"]
fn etcdctl_works_against_the_gateway_of_dev() {
    let cluster = Cluster::start("--regions virginia");
    let endpoint = &cluster.etcd_endpoint("virginia");
    let ctl = |words: &str| run(endpoint, words);
    let error = |words: &str| attempt(&mut etcdctl(endpoint, words), "").unwrap_err();

    assert_eq!(ctl("put fruit/a apple"), "OK\n");
    assert_eq!(ctl("put fruit/a apricot --prev-kv"), "OK\nfruit/a\napple\n");
    let txn = "value(\"fruit/a\") = \"apricot\"\n\nput fruit/b banana\n\nput fruit/b bad\n\n";
    assert_eq!(attempt(&mut etcdctl(endpoint, "txn"), txn).unwrap(), "SUCCESS\n\nOK\n");
    assert_eq!(ctl("get fruit/ --prefix --order=DESCEND --print-value-only"), "banana\napricot\n");
    assert_eq!(ctl("get fruit/a --rev=2 --consistency=s"), "fruit/a\napple\n");
    assert_eq!(cluster.spider("virginia", "get fruit/b").text(), "banana");

    let mut watch = start(&mut etcdctl(endpoint, "watch fruit/ --prefix --rev=4"), &cluster.root().join("watch.log"));
    assert_eq!(ctl("del fruit/a"), "1\n");
    assert_eq!(Vec::from_iter(lines_of(&mut watch).take(6)), ["PUT", "fruit/b", "banana", "DELETE", "fruit/a", ""]);
    assert_eq!(ctl("compaction 4 --physical"), "compacted revision 4\n");
    assert!(error("get fruit/a --rev=2").contains("required revision has been compacted"));
    assert!(error("watch fruit/a --rev=2").contains("required revision has been compacted"));

    let granted = ctl("lease grant 1000");
    let lease = granted.split_whitespace().nth(1).unwrap();
    ctl(&format!("put leased yes --lease={lease}"));
    assert!(ctl(&format!("lease timetolive {lease} --keys")).contains("attached keys([leased])"));
    assert!(ctl(&format!("lease keep-alive {lease} --once")).contains("keepalived with TTL(1000)"));
    assert!(ctl("lease list").contains(lease));
    ctl(&format!("lease revoke {lease}"));
    assert_eq!(ctl("get leased"), "");
    assert!(ctl(&format!("lease timetolive {lease}")).contains("already expired"));

    assert!(ctl("endpoint health --cluster -w json").contains("\"health\":true"));
    assert!(ctl("endpoint status --cluster").contains("3.7.0"));
    assert!(ctl("member list").contains(&format!("started, spider-gateway, , http://{endpoint}")));
    assert_eq!(ctl("alarm list"), "");
    assert!(error("user list").contains("Unimplemented"));
}

#[test]
#[ignore = "needs etcdctl"]
fn a_lock_and_an_election_exclude_across_two_regions() {
    let cluster = Cluster::start("");
    let [virginia, tokyo] = ["virginia", "tokyo"].map(|region| Gateway::start(&cluster, region));
    let log = cluster.root().join("etcdctl.log");
    let waiters = |prefix| virginia.client().range(Range::prefix(prefix)).unwrap().count;

    // `mkdir` fails if another holder is inside.
    let critical = "mkdir held && sleep 0.2 && rmdir held && echo done";
    let contenders = [&virginia, &tokyo, &virginia, &tokyo, &virginia, &tokyo].map(|gateway| {
        let mut lock = etcdctl(&gateway.address, "lock --ttl=600 mutex -- /bin/sh -c");
        start(lock.arg(critical).env("PATH", "/usr/bin:/bin").current_dir(cluster.root()), &log)
    });
    for mut contender in contenders {
        assert!(contender.wait().success());
        assert_eq!(Vec::from_iter(lines_of(&mut contender)), ["done"]);
    }

    let mut first = start(&mut etcdctl(&virginia.address, "elect office virginia"), &log);
    assert_eq!(lines_of(&mut first).nth(1).unwrap(), "virginia");
    let mut second = start(&mut etcdctl(&tokyo.address, "elect office tokyo"), &log);
    wait_until("both stand for election", || waiters("office") == 2);
    let mut observer = start(&mut etcdctl(&tokyo.address, "elect office --listen"), &log);
    let mut leaders = lines_of(&mut observer).skip(1).step_by(2);
    assert_eq!(leaders.next().unwrap(), "virginia");
    first.signal(Signal::INT);
    assert_eq!(lines_of(&mut second).nth(1).unwrap(), "tokyo");
    assert_eq!(leaders.next().unwrap(), "tokyo");

    let mut holder = start(&mut etcdctl(&virginia.address, "lock --ttl=5 abandoned"), &log);
    lines_of(&mut holder).next().unwrap();
    holder.signal(Signal::KILL);
    assert_eq!(run(&tokyo.address, "lock --ttl=600 abandoned -- /bin/echo inherited"), "inherited\n");
}

#[test]
#[ignore = "needs etcd and etcdctl"]
fn make_mirror_moves_in_from_etcd_and_back_out() {
    let cluster = Cluster::start("--regions virginia");
    let (etcd, gateway) = (RealEtcd::start(cluster.root()), Gateway::start(&cluster, "virginia"));
    for (prefix, from, to) in [("in/", &etcd.address, &gateway.address), ("out/", &gateway.address, &etcd.address)] {
        let source = Etcd::at(from);
        let contents = |address: &str| -> Vec<_> {
            let pairs = Etcd::at(address).range(Range::prefix(prefix)).unwrap().pairs;
            pairs.into_iter().map(|pair| (pair.key, pair.value)).collect()
        };
        let wait_until_equal = || {
            eventually("the mirror is equal", || Some(contents(to)).filter(|it| *it == contents(from)).ok_or(prefix))
        };
        for index in 0..100 {
            source.put(Put::new(format!("{prefix}{index}"), vec![index; 100])).unwrap();
        }
        let _mirror = start(
            &mut etcdctl(from, &format!("make-mirror --prefix {prefix} {to}")),
            &cluster.root().join("mirror.log"),
        );
        assert_eq!(wait_until_equal().len(), 100);
        source.put(Put::new(format!("{prefix}0"), "changed")).unwrap();
        assert_eq!(run(from, &format!("del --prefix {prefix}1")), "11\n");
        assert_eq!(wait_until_equal().len(), 89);
    }
}
