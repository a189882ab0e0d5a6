//! When a restore may begin, giving one up, and backups through pipes.

use std::fs;

use crate::backup::{back_up, everything, fill, is_restoring, path_of};
use crate::harness::{Cluster, Spider, block_on, eventually, this_release};

/// A cluster with a few keys, and the path of its backup.
fn backed_up(options: &str, values: u8, bytes: usize) -> (Cluster, String) {
    let cluster = Cluster::start(&format!("--regions virginia {options}"));
    fill(&cluster, values, bytes);
    let path = path_of(&back_up(&cluster, "virginia")).display().to_string();
    (cluster, path)
}

fn assert_holds_the_same(new: &Cluster, old: &Cluster) {
    assert!(everything(&new.store("virginia"), 0) == everything(&old.store("virginia"), 0));
}

#[test]
fn a_put_that_was_refused_does_not_stand_in_the_way_of_a_restore() {
    let (old, backup) = backed_up("", 2, 1000);
    for options in ["", "--agreement-executes", "--level 1"] {
        let new = Cluster::start(&format!("--regions virginia {options}"));
        new.spider("virginia", "client add reader --read=").ok();
        new.spider("virginia", "put key value --config reader.client.toml").fails(3, &[]);
        if options == "--level 1" {
            new.spider("virginia", "restore").arg(&backup).fails(3, &["`spider level raise`"]);
            new.spider("virginia", "level raise").ok();
        }
        new.spider("virginia", "restore").arg(&backup).ok();
        assert_holds_the_same(&new, &old);
        new.assert_replicas_agree();
    }
}

#[test]
fn a_store_that_held_a_key_once_is_not_restored_over() {
    let (cluster, backup) = backed_up("", 1, 10);
    cluster.spider("virginia", "del bulk/0").ok();
    cluster.spider("virginia", "restore").arg(&backup).fails(3, &["not empty"]);
}

/// Leaves the cluster with a restore that has begun and not ended.
fn interrupt_restore(cluster: &mut Cluster, backup: &str) {
    ["virginia-1", "virginia-2"].into_iter().for_each(|name| cluster.kill(name));
    eventually("the restore has begun", || {
        cluster.command("restore --timeout 1s").arg(backup).fails(4, &["`spider restore --cancel`"]);
        block_on(cluster.client("virginia").describe()).unwrap().restoring.then_some(()).ok_or("it has not")
    });
    ["virginia-1", "virginia-2"].into_iter().for_each(|name| cluster.revive(name));
    assert!(is_restoring(block_on(cluster.store("virginia").put("early", ""))));
}

#[test]
fn an_interrupted_restore_can_be_cancelled_and_a_finished_one_cannot() {
    let (old, backup) = backed_up("", 2, 1000);
    let mut new = Cluster::start("--regions virginia");
    assert_eq!(new.spider("virginia", "restore --cancel").json()["cancelled"], false);
    interrupt_restore(&mut new, &backup);
    assert_eq!(new.spider("virginia", "restore --cancel").json()["cancelled"], true);
    new.spider("virginia", "get bulk/0").fails(1, &[]);

    new.spider("virginia", "restore").arg(&backup).ok();
    new.spider("virginia", "restore --cancel").fails(3, &["has ended"]);
    assert_holds_the_same(&new, &old);
    new.assert_replicas_agree();
}

#[test]
fn the_only_group_that_has_the_restored_data_stays_until_another_has_it_too() {
    let (old, backup) = backed_up("", 2, 1000);
    let mut new = Cluster::start("");
    let absent = ["tokyo-0", "tokyo-1", "tokyo-2"];
    absent.into_iter().for_each(|name| new.kill(name));
    new.spider("virginia", "restore").arg(&backup).ok();
    new.spider("virginia", "group remove virginia").fails(3, &["only copy"]);

    absent.into_iter().for_each(|name| new.revive(name));
    new.assert_replicas_agree();
    eventually("the group is removed", || new.spider("virginia", "group remove virginia").attempt());
    assert!(everything(&new.store("tokyo"), 0) == everything(&old.store("virginia"), 0));
}

#[test]
fn level_1_cannot_cancel_a_restore_until_it_is_raised() {
    let (_old, backup) = backed_up("", 2, 1000);
    let mut new = Cluster::start("--regions virginia --level 1");
    interrupt_restore(&mut new, &backup);
    new.spider("virginia", "restore --cancel").fails(3, &["level 1", "`spider level raise`"]);
    new.spider("virginia", "level raise").ok();
    new.spider("virginia", "restore --cancel").ok();
    assert_eq!(block_on(new.store("virginia").put("first", "")).unwrap(), 2);
    new.assert_replicas_agree();
}

#[test]
fn a_backup_above_the_quota_is_refused_first_and_a_full_store_fits_its_equal() {
    const SMALL: &str = "--set quota_bytes=100000";
    let (_large, too_much) = backed_up("", 2, 60_000);
    let new = Cluster::start(&format!("--regions virginia {SMALL}"));
    new.spider("virginia", "restore").arg(&too_much).fails(3, &["quota_bytes above 12"]);
    assert!(!block_on(new.client("virginia").describe()).unwrap().restoring);

    let (full, backup) = backed_up(SMALL, 2, 60_000);
    new.spider("virginia", "restore").arg(&backup).ok();
    assert_holds_the_same(&new, &full);
}

#[test]
fn a_backup_goes_through_standard_output_and_input() {
    // More than is gathered in memory at a time.
    let (old, _) = backed_up("", 36, 1_000_000);
    let piped = old.spider("virginia", "backup - -o json").run();
    assert!(piped.code == Some(0) && piped.stderr.contains(r#""basis":"ordered""#), "{}", piped.stderr);
    assert!(!old.root().join("-").exists());
    fs::write(old.root().join("piped"), &piped.stdout).unwrap();
    assert_eq!(old.command("backup --verify piped").json()["keys"], 36);
    old.spider("virginia", "backup - --keep 2").fails(2, &["--keep"]);
    // A reader that leaves has no backup, and a script must learn of it.
    let cut_short = ["bash", "-c", "set -o pipefail; \"$@\" | head -c 1", "bash"];
    Spider::of(&cut_short, &this_release(), "backup -").in_folder(old.root()).fails(2, &["standard output"]);

    let new = Cluster::start("--regions virginia");
    new.spider("virginia", "restore -").input(&piped.stdout[..100_000]).fails(2, &["standard input", "truncated"]);
    new.spider("virginia", "restore -").input(piped.stdout).ok();
    assert_holds_the_same(&new, &old);
}

#[test]
#[cfg(target_os = "linux")]
fn a_backup_is_not_written_to_a_terminal() {
    let mut cluster = Cluster::start("--regions virginia");
    cluster.stop();
    let mut command = cluster.command("backup -");
    let terminal = fs::File::options().write(true).open("/dev/ptmx").unwrap();
    let output = command.command.stdout(terminal).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("not written to a terminal"));
}
