//! `spider backup` and `spider restore`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use prost::Message;
use serde_json::Value;
use spider_backup::BackupFile;
use spider_client::kv::{self, KeyValue, Put, Range, Store};
use spider_client::proto::{BackupHeader, Basis, RefusalCode};
use spider_client::{Bytes, Error};
use spider_core::crypto::Digest;

use crate::harness::{Cluster, Load, TINY_WINDOWS, block_on, eventually, files_under, spider, wait_until};

const ONE_REGION: &str = "--regions virginia";

/// Every key with its value, revisions, version and lease. Revision 0 is the newest.
pub fn everything(store: &Store, revision: i64) -> Vec<KeyValue> {
    block_on(store.range(Range::prefix("").at(revision))).unwrap().pairs
}

pub fn fill(cluster: &Cluster, values: u8, bytes: usize) {
    let store = cluster.store("virginia");
    (0..values).for_each(|n| _ = block_on(store.put(format!("bulk/{n}"), vec![n; bytes])).unwrap());
}

pub fn back_up(cluster: &Cluster, region: &str) -> Value {
    cluster.spider(region, "backup").arg(cluster.root().join("a.backup")).json()
}

/// Waiting for an order that never comes takes the whole timeout, so it is short, and a busy machine gets more tries.
fn back_up_without_order(cluster: &Cluster, region: &str, basis: &str) -> Value {
    eventually("the backup is taken", || {
        let command = cluster.command("backup --timeout 3s -o json --config").arg(cluster.config(region));
        let saved: Value = serde_json::from_slice(&command.arg(cluster.root().join("a.backup")).attempt()?).unwrap();
        if saved["basis"] == basis { Ok(saved) } else { Err(saved.to_string()) }
    })
}

pub fn path_of(saved: &Value) -> &Path {
    Path::new(saved["path"].as_str().unwrap())
}

fn restore(cluster: &Cluster, saved: &Value, options: &str) -> Value {
    cluster.spider("virginia", &format!("restore {options}")).arg(path_of(saved)).json()
}

#[test]
fn a_backup_under_load_restores_every_key_revision_and_lease() {
    let old = Cluster::start(&format!("{ONE_REGION} {TINY_WINDOWS}"));
    let store = old.store("virginia");
    // Two of these make a chunk that is larger than a client's message.
    fill(&old, 2, 900_000);
    let first = block_on(store.put("changed", "one")).unwrap();
    block_on(store.put("changed", "two")).unwrap();
    let lease = block_on(store.grant(3600)).unwrap().id;
    block_on(store.put_with(Put::new("leased", "x").lease(lease))).unwrap();
    let load = Load::start(&old, &["virginia"]);
    load.advance(10);
    let acknowledged = block_on(store.usage()).unwrap().revision;
    let saved = back_up(&old, "virginia");
    load.finish();
    let revision = saved["revision"].as_i64().unwrap();
    assert!(revision >= acknowledged && saved["basis"] == "ordered", "{saved}");
    assert_eq!(path_of(&saved).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let expected = everything(&store, revision);

    let mut new = Cluster::start(TINY_WINDOWS);
    // It misses the whole restore, and has to fetch the result.
    new.kill("tokyo-2");
    assert_eq!(restore(&new, &saved, "")["already_restored"], false);
    new.revive("tokyo-2");
    let store = new.store("tokyo");
    assert!(everything(&store, 0) == expected);
    assert_eq!(block_on(store.range(Range::key("changed").at(first))).unwrap().pairs[0].value, "one");
    let held = block_on(store.lease(lease, true)).unwrap();
    assert_eq!((held.granted_seconds, held.keys), (3600, vec![Bytes::from("leased")]));
    assert_eq!(block_on(store.put("next", "")).unwrap(), revision + 1);
    new.assert_replicas_agree();

    assert_eq!(restore(&new, &saved, "")["already_restored"], true);
    block_on(store.revoke(lease)).unwrap();
    new.kill_everything();
    new.resume();
    let store = new.store("virginia");
    assert_eq!(block_on(store.get("leased")).unwrap(), None);
    assert_eq!(block_on(store.get("next")).unwrap().unwrap().mod_revision, revision + 1);
}

#[test]
fn a_slow_backup_outlives_the_checkpoints_around_it() {
    let cluster = Cluster::start(&format!("{ONE_REGION} {TINY_WINDOWS}"));
    let client = cluster.client("virginia");
    fill(&cluster, 1, 1000);
    let mut snapshot = block_on(client.snapshot()).unwrap();
    let manifest = snapshot.origin().id.digest;
    let mut fetch = || block_on(snapshot.fetch([manifest], |_, _| Ok::<(), Error>(())));
    fetch().unwrap();
    // More checkpoints than a replica keeps.
    for _ in 0..24 {
        block_on(client.checkpoint()).unwrap();
        fill(&cluster, 1, 1000);
    }
    cluster.assert_replicas_agree();
    fetch().unwrap();
}

#[test]
fn tokyo_is_backed_up_after_virginia_is_destroyed_and_starts_a_new_home() {
    let old = Cluster::start("");
    let store = old.store("tokyo");
    fill(&old, 3, 1000);
    let last = block_on(store.put("last", "words")).unwrap();
    let expected = everything(&store, 0);
    old.replicas().iter().filter(|name| !name.starts_with("tokyo")).for_each(|name| old.wipe(name));
    let saved = back_up_without_order(&old, "tokyo", "standing");
    assert_eq!((&saved["group"], &saved["revision"]), (&"tokyo".into(), &last.into()));

    // One replica cannot vouch for where it stands, but it has its group's certificate for a checkpoint.
    fs::rename(path_of(&saved), old.root().join("kept")).unwrap();
    ["tokyo-1", "tokyo-2"].into_iter().for_each(|name| old.kill(name));
    assert!(back_up_without_order(&old, "tokyo", "stable")["seq"].as_u64() <= saved["seq"].as_u64());
    fs::rename(old.root().join("kept"), path_of(&saved)).unwrap();

    let new = Cluster::start(ONE_REGION);
    restore(&new, &saved, &format!("--bump-revision 1000 --from-cluster {}", saved["cluster"].as_str().unwrap()));
    let store = new.store("virginia");
    assert_eq!(everything(&store, 0), expected);
    assert_eq!(block_on(store.put("next", "")).unwrap(), last + 1001);
    let stale = block_on(store.range(Range::key("last").at(last))).unwrap_err();
    assert!(matches!(stale, kv::Error::Rejected(why) if why.cause() == kv::Cause::Compacted));
}

#[test]
fn replicas_that_signed_where_they_stood_do_not_diverge_when_home_returns() {
    let mut cluster = Cluster::start(ONE_REGION);
    fill(&cluster, 2, 1000);
    let home = ["agreement-0", "agreement-1"];
    home.iter().for_each(|name| cluster.kill(name));
    cluster.kill("virginia-2");
    back_up_without_order(&cluster, "virginia", "standing");
    home.iter().chain(&["virginia-2"]).for_each(|name| cluster.revive(name));
    fill(&cluster, 3, 500);
    cluster.assert_replicas_agree();
    let status = block_on(cluster.client("virginia").status()).unwrap();
    assert!(status.replicas().all(|replica| replica.status.as_ref().unwrap().divergences == 0));
}

#[test]
fn an_agreement_group_that_executes_is_backed_up_and_restored() {
    let options = format!("{ONE_REGION} --agreement-executes");
    let old = Cluster::start(&options);
    fill(&old, 3, 1000);
    assert_eq!(back_up(&old, "virginia")["keys"], 3);
    fill(&old, 4, 500);
    let expected = everything(&old.store("virginia"), 0);
    ["agreement-2", "agreement-3"].into_iter().for_each(|name| old.kill(name));
    let saved = back_up_without_order(&old, "virginia", "standing");

    let mut new = Cluster::start(&options);
    new.kill("agreement-3");
    restore(&new, &saved, "");
    new.revive("agreement-3");
    assert_eq!(everything(&new.store("virginia"), 0), expected);
    new.assert_replicas_agree();
}

pub fn is_restoring<T>(outcome: Result<T, kv::Error>) -> bool {
    matches!(outcome, Err(kv::Error::Client(Error::Refused(refusal))) if refusal.code() == RefusalCode::Restoring)
}

#[test]
fn an_interrupted_restore_refuses_clients_and_can_be_run_again() {
    let old = Cluster::start(ONE_REGION);
    fill(&old, 4, 1_000_000);
    let (saved, expected) = (back_up(&old, "virginia"), everything(&old.store("virginia"), 0));

    let mut new = Cluster::start(ONE_REGION);
    // With one replica of three, the restore cannot get to its end.
    ["virginia-1", "virginia-2"].into_iter().for_each(|name| new.kill(name));
    let lone = new.command("restore --timeout 3s --config").arg(new.config("virginia")).arg(path_of(&saved));
    lone.fails(4, &["outcome is unknown"]);
    wait_until("the restore has begun", || {
        matches!(block_on(new.client("virginia").checkpoint()), Err(Error::Refused(_)))
    });
    ["virginia-1", "virginia-2"].into_iter().for_each(|name| new.revive(name));
    let store = new.store("virginia");
    assert!(is_restoring(block_on(store.put("early", ""))) && is_restoring(block_on(store.get("bulk/0"))));
    assert!(is_restoring(block_on(store.weak_get("bulk/0"))));
    new.spider("virginia", "backup empty.backup").fails(3, &["being restored"]);

    new.kill_everything();
    new.resume();
    restore(&new, &saved, "");
    assert!(everything(&new.store("virginia"), 0) == expected);
    new.assert_replicas_agree();
}

#[test]
fn a_restore_whose_chunks_are_all_lost_after_its_end_can_be_run_again() {
    let old = Cluster::start(ONE_REGION);
    fill(&old, 2, 1000);
    let (saved, expected) = (back_up(&old, "virginia"), everything(&old.store("virginia"), 0));

    let mut new = Cluster::start(ONE_REGION);
    new.kill("virginia-2");
    let (client, wiped) = (new.client("virginia"), tokio::sync::Notify::new());
    // Once two replicas have everything, they lose their volumes. The end is ordered all the same.
    let mut holders = vec!["virginia-0", "virginia-1"];
    let mut progress = |done, total| {
        if done == total {
            holders.drain(..).for_each(|name| new.wipe(name));
            wiped.notify_one();
        }
    };
    let has_ended = async {
        wiped.notified().await;
        while client.checkpoint().await.is_err() {}
    };
    let mut file = BackupFile::open(path_of(&saved)).unwrap();
    block_on(async {
        tokio::select! {
            outcome = file.restore(&client, Bytes::new(), &mut progress) => panic!("it finished: {outcome:?}"),
            () = has_ended => {}
        }
    });
    ["virginia-0", "virginia-1", "virginia-2"].into_iter().for_each(|name| new.revive(name));
    assert_eq!(restore(&new, &saved, "")["already_restored"], true);
    assert_eq!(everything(&new.store("virginia"), 0), expected);
    new.assert_replicas_agree();
}

/// The file with another header, under a checksum that holds.
fn forged(file: &[u8], change: impl FnOnce(&mut BackupHeader)) -> Vec<u8> {
    let end = 16 + u32::from_le_bytes(file[12..16].try_into().unwrap()) as usize;
    let mut header = BackupHeader::decode(&file[16..end]).unwrap();
    change(&mut header);
    let start = [&file[..12], &(header.encoded_len() as u32).to_le_bytes(), &header.encode_to_vec()].concat();
    [&start, &Digest::of(&start).0[..], &file[end + 32..]].concat()
}

#[test]
fn a_bad_backup_or_a_used_cluster_is_refused_before_anything_changes() {
    let (old, new) = (Cluster::start(ONE_REGION), Cluster::start(ONE_REGION));
    fill(&old, 2, 1000);
    let saved = back_up(&old, "virginia");
    let (good, other_genesis) = (fs::read(path_of(&saved)).unwrap(), new.client("virginia").config().genesis.clone());
    let flipped = |at: usize| [&good[..at], &[good[at] ^ 2], &good[at + 1..]].concat();
    let claimed = |change: &dyn Fn(&mut spider_client::proto::Provenance)| {
        forged(&good, |header| change(header.provenance.as_mut().unwrap()))
    };
    for (bytes, words) in [
        (Vec::new(), "empty"),
        (b"hello, world, and all who live in it".to_vec(), "not a Spider backup"),
        (good[..100].to_vec(), "truncated"),
        (good[..good.len() - 1].to_vec(), "truncated"),
        ([&good[..], b"x"].concat(), "altered"),
        (flipped(8), "version 3"),
        (flipped(100), "header is damaged"),
        (flipped(good.len() - 500), "altered"),
        (forged(&good, |header| header.manifest = Bytes::new()), "not the one that was signed"),
        (claimed(&|it| it.genesis = other_genesis.bytes().clone()), "not signed by the agreement group"),
        (claimed(&|it| it.directory.as_mut().unwrap().signatures.truncate(1)), "not signed by the agreement group"),
        (claimed(&|it| it.claim.as_mut().unwrap().signatures.truncate(1)), "not signed by enough"),
        (claimed(&|it| it.basis = Basis::Standing.into()), "not signed by enough"),
    ] {
        fs::write(new.root().join("bad"), bytes).unwrap();
        new.command("backup --verify bad").fails(2, &["bad", words]);
        new.spider("virginia", "restore bad").fails(2, &["bad", words]);
    }
    let restore = |options| new.spider("virginia", &format!("restore {options}")).arg(path_of(&saved));
    restore("--genesis .spider/genesis").fails(2, &[saved["cluster"].as_str().unwrap(), "was expected"]);
    new.spider("virginia", "restore missing").fails(2, &["missing"]);
    new.spider("virginia", "restore .").fails(2, &["no backup"]);

    assert_eq!(block_on(new.store("virginia").put("mine", "kept")).unwrap(), 2);
    restore("").fails(3, &["not empty"]);
    assert_eq!(everything(&new.store("virginia"), 0).len(), 1);

    drop(new);
    spider("backup --verify").arg(path_of(&saved)).arg("--genesis").arg(old.path("genesis")).ok();
    for at in (0..good.len()).step_by(7) {
        fs::write(path_of(&saved), flipped(at)).unwrap();
        let checked = BackupFile::open(path_of(&saved)).and_then(|mut file| file.verify(&mut |_, _| {}));
        assert!(checked.is_err(), "a change of byte {at} went unnoticed");
    }
}

#[test]
fn a_folder_keeps_its_newest_backups_and_every_other_file() {
    let cluster = Cluster::start(ONE_REGION);
    let folder = cluster.root().join("backups");
    let take = |keys| {
        fill(&cluster, keys, 10);
        path_of(&cluster.spider("virginia", "backup --keep 2").arg(&folder).json()).to_owned()
    };
    take(0);
    let (notes, foreign) = (folder.join("notes"), folder.join("spider-20000101T000000.000Z-0123456789ab.backup"));
    [&notes, &foreign].into_iter().for_each(|path| fs::write(path, "mine").unwrap());
    let expected = [notes.clone(), foreign, take(1), take(2)];
    cluster.spider("virginia", "backup").arg(&notes).fails(2, &["not a backup"]);
    let mut found = files_under(&folder);
    found.sort();
    assert_eq!((&found[..], fs::read(&notes).unwrap()), (&expected[..], b"mine".to_vec()));
    assert_eq!(cluster.command("backup --verify").arg(&folder).json()["keys"], 2);
}
