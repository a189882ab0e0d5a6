//! What the first release made, after changes of era.

use std::fs;

use super::first_release;
use crate::backup::everything;
use crate::eras::go_through_every_change;
use crate::etcd::tools::Gateway;
use crate::etcd::wire::Range;
use crate::harness::{Cluster, this_release};

#[test]
#[ignore = "needs the first release"]
fn a_config_and_a_backup_of_the_first_release_work_after_every_kind_of_change() {
    let old = first_release("spider");
    let mut cluster = Cluster::start_as(&old, "--set checkpoint_batches=64");
    cluster.spider_as(&old, "tokyo", "client add web --write web/").ok();
    cluster.spider_as(&old, "tokyo", "put web/key value --config web.client.toml").ok();
    let saved = cluster.spider_as(&old, "tokyo", "backup first.backup").json();
    cluster.stop();
    cluster.program = this_release();
    cluster.resume();
    cluster.spider("virginia", "level raise").ok();
    go_through_every_change(&cluster);
    assert_eq!(cluster.spider("tokyo", "get web/key --config web.client.toml").text(), "value");

    let new = Cluster::start("--regions virginia");
    fs::copy(new.config("virginia"), new.root().join("first.toml")).unwrap();
    let gateway =
        Gateway::run(&new, new.spider_as(&old, "virginia", "gateway --listen 127.0.0.1:0 --config first.toml"));
    gateway.client().range(Range::key("key")).unwrap();
    let said = new.spider("virginia", "era set pipeline=4").run();
    assert!(said.code == Some(0) && said.stderr.contains("clients of the first release are connected"), "{said:?}");
    new.spider("virginia", "restore").arg(cluster.root().join("first.backup")).ok();
    let revision = saved["revision"].as_i64().unwrap();
    assert!(everything(&new.store("virginia"), 0) == everything(&cluster.store("tokyo"), revision));
}
