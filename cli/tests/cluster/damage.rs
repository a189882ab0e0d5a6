//! Small damage stays small: bad chunks, a bad index, lost logs, and a disk that takes nothing at the start.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use spider_core::crypto::Digest;

use crate::harness::{Cluster, block_on, files_under, replica_in, wait_until};
use crate::monitoring::{get, http_of};

const GROUP: [&str; 3] = ["virginia-0", "virginia-1", "virginia-2"];
const VALUE_BYTES: usize = 1_000_000;

/// A cluster with a chunk for each of `values` large values.
fn filled(options: &str, values: u8) -> Cluster {
    let cluster = Cluster::start(&format!("--regions virginia {options}"));
    for number in 0..values {
        cluster.spider("virginia", &format!("put large/{number}")).input(vec![number; VALUE_BYTES]).ok();
    }
    cluster.assert_replicas_agree();
    cluster
}

fn assert_holds(cluster: &Cluster, values: u8) {
    for number in 0..values {
        assert!(cluster.spider("virginia", &format!("get large/{number}")).ok() == vec![number; VALUE_BYTES]);
    }
}

/// The chunks that hold the large values, by the byte that fills each.
fn large_chunks(cluster: &Cluster, replica: &str) -> BTreeMap<u8, PathBuf> {
    let files = files_under(&cluster.path(replica).join("data/store/chunks")).into_iter();
    let read = files.filter_map(|path| Some((fs::read(&path).ok()?, path)));
    read.filter(|(bytes, _)| bytes.len() > VALUE_BYTES).map(|(bytes, path)| (bytes[bytes.len() / 2], path)).collect()
}

fn change_two_bytes(path: &Path) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let (mut bytes, middle) = ([0; 2], file.metadata().unwrap().len() / 2);
    file.read_exact_at(&mut bytes, middle).unwrap();
    file.write_all_at(&bytes.map(|byte| !byte), middle).unwrap();
}

fn is_sound(chunk: &Path) -> bool {
    fs::read(chunk).is_ok_and(|bytes| chunk.ends_with(Digest::of(&bytes).to_string()))
}

/// Damages three chunks of each replica, and gives them. Each keeps two good copies.
fn damage_the_group(cluster: &Cluster) -> Vec<PathBuf> {
    let share = |(index, replica)| large_chunks(cluster, replica).into_values().skip(index).step_by(3);
    let damaged: Vec<_> = GROUP.into_iter().enumerate().flat_map(share).collect();
    assert_eq!(damaged.len(), 9);
    damaged.iter().for_each(|path| change_two_bytes(path));
    damaged
}

fn metric(cluster: &Cluster, replica: &str, name: &str) -> f64 {
    let page = get(http_of(cluster, replica), "/metrics").unwrap();
    page.lines().find(|line| line.starts_with(name)).unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}

fn assert_nothing_is_set_aside(cluster: &Cluster) {
    assert!(cluster.replicas().iter().all(|replica| !cluster.path(replica).join("data/damaged").exists()));
}

#[test]
fn only_bad_chunks_are_fetched_when_every_replica_has_some() {
    let mut cluster = filled("", 9);
    let damaged = damage_the_group(&cluster);
    cluster.kill(GROUP[0]);
    cluster.revive(GROUP[0]);
    // Two of them have not been restarted, and nobody reads the values.
    wait_until("every chunk is sound again", || damaged.iter().all(|path| is_sound(path)));
    for replica in GROUP {
        let counts = ["spider_damaged_chunks_total", "spider_repaired_chunks_total", "spider_transfers_total"];
        wait_until("it counts its repairs", || counts.map(|name| metric(&cluster, replica, name)) == [3., 3., 0.]);
        assert!(metric(&cluster, replica, "spider_transferred_bytes_total") < 4. * VALUE_BYTES as f64);
    }
    assert_holds(&cluster, 9);

    // Now no replica can build its index, so none can open its state before it has the others' chunks.
    GROUP.iter().for_each(|replica| cluster.kill(replica));
    damage_the_group(&cluster);
    for replica in GROUP {
        fs::remove_dir_all(cluster.path(replica).join("data/store/index")).unwrap();
    }
    cluster.revive(GROUP[0]);
    cluster.status_when("the first says why it waits", |status| {
        let condition = replica_in(status, GROUP[0])["condition"].as_str();
        condition.is_some_and(|condition| condition.contains("no replica in reach has 3 of its chunks"))
    });
    GROUP[1..].iter().for_each(|replica| cluster.revive(replica));
    assert_holds(&cluster, 9);
    cluster.assert_replicas_agree();
    assert_nothing_is_set_aside(&cluster);
}

#[test]
fn a_damaged_index_on_two_agreement_replicas_costs_no_vote() {
    const KEYS: usize = 6000;
    let mut cluster = Cluster::start("--regions virginia --agreement-executes");
    let store = cluster.store("virginia");
    let puts = (0..KEYS).map(|number| store.put(format!("small/{number:05}"), "value"));
    block_on(futures::future::try_join_all(puts)).unwrap();
    cluster.assert_replicas_agree();
    let victims = ["agreement-1", "agreement-2"];
    for victim in victims {
        // An index that is built in one go is all in tables.
        let index = cluster.path(victim).join("data/store/index");
        cluster.end(victim, Signal::TERM);
        fs::remove_dir_all(&index).unwrap();
        cluster.revive(victim);
        cluster.wait_until_healthy();
        cluster.end(victim, Signal::TERM);
        let tables = files_under(&index).into_iter().filter(|path| path.parent().unwrap().ends_with("tables"));
        let table = tables.max_by_key(|path| path.metadata().unwrap().len()).unwrap();
        let mut bytes = fs::read(&table).unwrap();
        let middle = bytes.len() / 2;
        bytes[2 * middle / 3..middle].iter_mut().step_by(4096).for_each(|byte| *byte ^= 1);
        fs::write(table, bytes).unwrap();
        cluster.revive(victim);
        cluster.wait_until_healthy();
    }
    let pairs = block_on(store.range(spider_client::kv::Range::prefix("small/"))).unwrap().pairs;
    assert_eq!(pairs.len(), KEYS);
    wait_until("both meet the damage", || {
        victims.iter().all(|victim| metric(&cluster, victim, "spider_damage_found_total") > 0.)
    });
    cluster.spider("virginia", "put key value").ok();
    cluster.assert_replicas_agree();
    assert_nothing_is_set_aside(&cluster);
}

fn assert_restores_from_data_directories(options: &str, [first, second]: [&str; 2]) {
    let mut cluster = filled(options, 2);
    cluster.stop();
    let backup =
        |directories: &str| cluster.command(&format!("backup last.backup --genesis .spider/genesis {directories}"));
    let [from_first, from_second] = [first, second].map(|replica| format!("--from-data-dir .spider/{replica}/data"));
    backup("--from-data-dir .spider").fails(2, &["no store/", "data_dir"]);
    if options.is_empty() {
        backup("--from-data-dir .spider/agreement-0/data").fails(2, &["an execution replica"]);
    }
    cluster.command(&format!("backup - {from_first}")).fails(2, &["name the file"]);
    backup(&from_first).ok();

    // The first release moved a whole store to damaged/, for any fault.
    let (data, other) = (cluster.path(first).join("data"), cluster.path(second).join("data"));
    let files = files_under(&data.join("store/chunks"));
    files.iter().filter(|path| path.metadata().unwrap().len() > VALUE_BYTES as u64).for_each(|it| change_two_bytes(it));
    fs::create_dir(other.join("damaged"))
        .and_then(|()| fs::rename(other.join("store"), other.join("damaged/store")))
        .unwrap();
    let contents = || files_under(&data).into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect::<Vec<_>>();
    // A catalog that was given up still names the checkpoint.
    fs::create_dir(data.join("damaged")).unwrap();
    fs::rename(data.join("store/catalog"), data.join("damaged/catalog")).unwrap();
    let before = contents();
    backup(&from_first).fails(2, &["is damaged or missing", "another replica's directory"]);
    fs::remove_file(cluster.root().join("last.backup")).unwrap();
    assert_eq!(backup(&format!("{from_first} {from_second}")).json()["basis"], "stable");
    assert!(contents() == before);
    cluster.command("backup --verify last.backup --genesis .spider/genesis").ok();

    let successor = Cluster::start("--regions virginia");
    successor.spider("virginia", "restore").arg(cluster.root().join("last.backup")).ok();
    assert_holds(&successor, 2);
}

#[test]
fn a_backup_from_data_directories_verifies_and_restores() {
    assert_restores_from_data_directories("", [GROUP[0], GROUP[1]]);
}

#[test]
fn a_backup_from_the_directories_of_an_agreement_group_that_executes_verifies_and_restores() {
    assert_restores_from_data_directories("--agreement-executes", ["agreement-0", "agreement-3"]);
}

#[cfg(target_os = "linux")]
mod at_the_start {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    use super::*;
    use crate::harness::{Running, Spider};

    /// Starts the replica under this script, and waits until it says why it cannot work.
    fn start_on_a_bad_disk(cluster: &Cluster, wrapper: &[&str], replica: &str, cause: &str) -> Running {
        cluster.kill(replica);
        let folder = cluster.path(replica);
        let process = Spider::wrapped(wrapper, "replica --config").arg(folder.join("replica.toml"));
        let process = process.start(&cluster.root().join("bad-disk.log"));
        cluster.status_when("the replica blames its disk", |status| {
            replica_in(status, replica)["condition"].as_str().is_some_and(|condition| condition.contains(cause))
        });
        assert!(get(http_of(cluster, replica), "/readyz").is_err_and(|answer| answer.contains(cause)));
        process
    }

    #[test]
    fn a_replica_that_starts_on_a_full_disk_says_why_and_goes_on_once_there_is_room() {
        let cluster = Cluster::start("--regions virginia");
        // With the signal ignored, a write past the limit on file size fails as on a full disk.
        let full = ["sh", "-c", "trap '' XFSZ; ulimit -S -f 0; exec \"$@\"", "sh"];
        let waiting =
            ["agreement-1", GROUP[0]].map(|replica| start_on_a_bad_disk(&cluster, &full, replica, "pid file"));
        for Running(process) in &waiting {
            prlimit(Some(Pid::from_child(process)), Resource::Fsize, Rlimit { current: None, maximum: None }).unwrap();
        }
        cluster.assert_replicas_agree();
        assert_eq!(cluster.pid(GROUP[0]), Pid::from_child(&waiting[1].0));
    }

    #[test]
    #[ignore = "needs root, to mount a folder read-only"]
    fn a_replica_that_starts_on_a_read_only_disk_says_why_and_goes_on_once_it_can_write() {
        let cluster = Cluster::start("--regions virginia");
        // The mount is in a namespace of the replica's own, and ends with it.
        let folder = cluster.path(GROUP[0]).display().to_string();
        let script = "mount --bind \"$0\" \"$0\" && mount -o remount,bind,ro \"$0\" && exec \"$@\"";
        let wrapper = ["unshare", "--mount", "sh", "-c", script, &folder];
        let waiting = start_on_a_bad_disk(&cluster, &wrapper, GROUP[0], "Read-only file system");
        let mut remount = std::process::Command::new("nsenter");
        remount.args(["--mount", "--target", &waiting.0.id().to_string(), "mount", "-o", "remount,bind,rw", &folder]);
        assert!(remount.status().unwrap().success());
        cluster.assert_replicas_agree();
    }
}
