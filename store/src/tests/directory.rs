use std::fs;
use std::path::{Path, PathBuf};

use spider_core::level::Level;
use spider_core::storage::{Log, StorageError};

use super::*;
use crate::OpenError;

fn files(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(root).unwrap().map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| if path.is_dir() { files(&path) } else { [(path.clone(), fs::read(path).unwrap())].into() })
        .collect()
}

fn restore(root: &Path, copy: &BTreeMap<PathBuf, Vec<u8>>) {
    fs::remove_dir_all(root).unwrap();
    for (path, bytes) in copy {
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, bytes)).unwrap();
    }
}

fn work(directory: &DataDir, rounds: impl Iterator<Item = u64>) {
    let mut log = directory.load(|| ()).unwrap().log;
    log.append(Seq(1), "vote".into());
    log.sync().unwrap();
    let mut store = store_of(directory);
    for round in rounds {
        churn(&mut store, round);
        save(&mut store, round).unwrap();
    }
}

#[test]
fn a_directory_in_use_or_of_another_replica_is_refused_unchanged() {
    let (root, directory) = real(Options::TINY);
    work(&directory, 1..3);
    let open = |identity| DataDir::open(root.path(), identity, Options::TINY).map(drop);
    let before = files(root.path());
    assert!(open(IDENTITY).unwrap_err().to_string().contains("in use"));
    drop(directory);
    assert!(matches!(open(Identity { cluster: Digest([9; 32]), ..IDENTITY }), Err(OpenError::OtherCluster { .. })));
    assert!(matches!(open(Identity { replica: PublicKey([9; 32]), ..IDENTITY }), Err(OpenError::OtherReplica { .. })));
    assert!(files(root.path()) == before);
    open(IDENTITY).unwrap();
}

#[test]
fn contents_that_are_still_open_cannot_be_loaded_again() {
    let (_root, directory) = real(Options::TINY);
    let _store = store_of(&directory);
    assert_eq!(directory.load(|| ()).err(), Some(crate::index::still_open()));
}

#[test]
fn a_later_format_is_refused_and_is_not_damage() {
    for path in ["identity", "log/segments", "store/catalog"] {
        let disk = MemoryDisk::new(0);
        load(&disk).unwrap();
        let later = if path == "identity" { Level::NEWEST.next().number() as u8 } else { 2 };
        disk.edit(path, |bytes| {
            bytes[4] = later;
            bytes.truncate(bytes.len() - 4);
            bytes.extend(crc32fast::hash(bytes).to_le_bytes());
        });
        let message = match DataDir::in_memory(&disk, IDENTITY, Options::TINY).map(|directory| directory.load(|| ())) {
            Err(OpenError::Unusable { cause, .. }) | Ok(Err(StorageError::Io(cause))) => cause,
            _ => panic!("{path} was not refused"),
        };
        assert!(message.contains(&format!("format version {later}")), "{message}");
    }
}

#[test]
fn a_raised_level_is_the_version_of_the_identity_file_and_outlasts_the_contents() {
    let (root, mut directory) = real(Options::TINY);
    let version = || fs::read(root.path().join("identity")).unwrap()[4];
    let mut store = store_of(&directory);
    store.raise_level(Level::FIRST).unwrap();
    assert_eq!(version(), 1);
    store.raise_level(Level::NEWEST).unwrap();
    store.raise_level(Level::FIRST).unwrap();
    store.clear().unwrap();
    drop(store);
    directory.set_aside().unwrap();
    drop(directory);
    let directory = DataDir::open(root.path(), IDENTITY, Options::TINY).unwrap();
    assert_eq!((store_of(&directory).level(), u32::from(version())), (Level::NEWEST, Level::NEWEST.number()));
}

#[test]
fn p13_losing_a_part_is_damage_and_only_the_latest_damage_is_kept() {
    let (root, mut directory) = real(Options::TINY);
    assert!(!directory.was_damaged());
    for part in ["log", "store/chunks", "store/catalog", "log/segments", "identity", "store"] {
        work(&directory, 1..3);
        let path = root.path().join(part);
        fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path)).unwrap();
        for _ in 0..2 {
            assert!(matches!(directory.load(|| ()), Err(StorageError::Damaged(_))), "{part}");
        }
        directory.set_aside().unwrap();
        let Contents { records, store, .. } = directory.load(|| ()).unwrap();
        assert!(records.is_empty() && store.checkpoints().is_empty());
    }
    assert!(root.path().join("damaged/log").exists() && !root.path().join("damaged/store").exists());
    drop(directory);
    assert!(DataDir::open(root.path(), IDENTITY, Options::TINY).unwrap().was_damaged());
}

#[test]
fn an_index_that_is_behind_lost_or_damaged_is_repaired_from_the_chunks() {
    let (root, directory) = real(Options::TINY);
    let (index, expected) = (root.path().join("store/index"), dump(&churned(12)));
    let mut copies = vec![BTreeMap::new()];
    for rounds in [1..2, 2..12, 12..13] {
        work(&directory, rounds);
        copies.push(files(&index));
    }
    let whole = copies.pop().unwrap();
    for (path, bytes) in whole.iter().filter(|(_, bytes)| !bytes.is_empty()) {
        let mut flipped = bytes.clone();
        flipped[bytes.len().min(20_000) / 2] ^= 4;
        copies.push(whole.clone().into_iter().chain([(path.clone(), flipped)]).collect());
    }
    for copy in copies {
        restore(&index, &copy);
        assert_eq!(dump(&store_of(&directory)), expected);
    }
}

#[test]
fn a_damaged_table_that_only_a_compaction_reads_is_damage_and_no_failure_of_the_disk() {
    let (root, directory) = real(Options::default());
    let mut store = store_of(&directory);
    put_all(&mut store, Space::Application, 1..10_000, 0, 100);
    save(&mut store, 1).unwrap();
    drop(store);
    let tables = files(&root.path().join("store/index")).into_iter();
    let tables = tables.filter(|(path, _)| path.parent().unwrap().ends_with("tables"));
    let (path, mut bytes) = tables.max_by_key(|(_, bytes)| bytes.len()).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(path, bytes).unwrap();
    let mut store = store_of(&directory);
    // Each later table spans the damaged one, and has none of its keys.
    let failure = (2..100).find_map(|round| {
        put_all(&mut store, Space::Application, (0..9000).map(|key| key + (round << 32)), 0, 1);
        store.state_mut(Space::Application).put(&[0, 0, 0, 0, 0, 0, 0, 0, round as u8], Bytes::new());
        save(&mut store, round).err()
    });
    assert!(matches!(failure, Some(StorageError::Damaged(_))), "{failure:?}");
}

#[test]
fn a_damaged_chunk_is_found_without_being_read() {
    let (root, directory) = real(Options::TINY);
    let mut store = store_of(&directory);
    put_all(&mut store, Space::Application, 0..2, 0, 300);
    save(&mut store, 1).unwrap();
    let digest = newest(&store).chunks(Space::Application)[0].digest;
    drop(store);
    let path = root.path().join(format!("store/chunks/{digest}"));
    let (sound, mut store) = (fs::read(&path).unwrap(), store_of(&directory));
    // The second time is after the round that follows a start.
    for found in 1..=2 {
        fs::write(&path, "rot").unwrap();
        while store.damage().found < found {
            std::thread::park_timeout(std::time::Duration::from_millis(10));
        }
        assert_eq!((store.damage().open, store.chunk(&digest), store.poll()), (vec![digest], Ok(None), Ok(None)));
        store.repair_chunk(digest, sound.clone().into()).unwrap();
        assert!(store.damage().open.is_empty() && store.chunk(&digest).unwrap().unwrap() == sound);
    }
}
