//! What each kind of damage costs.

use spider_core::repair::Salvage;
use spider_core::storage::{Log, StorageError};

use super::*;

fn filled() -> MemoryDisk {
    let disk = MemoryDisk::new(0);
    let Contents { mut log, mut store, .. } = load(&disk).unwrap();
    log.append(Seq(1), "vote".into());
    log.sync().unwrap();
    churn(&mut store, 1);
    save(&mut store, 1).unwrap();
    store.set_note("note", "kept".into()).unwrap();
    disk
}

fn examined(directory: &mut DataDir, error: &StorageError) -> Result<Box<dyn Salvage>> {
    let mut wreck = directory.salvage(error)?;
    while wreck.poll()?.is_some() || wreck.backlog() > 0 {}
    Ok(wreck)
}

/// Whether the vote, the state and the note are still there.
fn survivors(directory: &DataDir) -> [bool; 3] {
    let Contents { records, store, .. } = directory.load(|| ()).unwrap();
    assert!(directory.was_damaged() || !records.is_empty());
    [records == ["vote"], dump(&store) == dump(&churned(1)), store.note("note").unwrap().is_some()]
}

#[test]
fn damage_costs_only_the_damaged_part_even_if_the_power_fails_meanwhile() {
    type Damage = fn(&mut Vec<u8>);
    let cases: [(&str, Damage, [bool; 3]); 5] = [
        ("log/segments", |bytes| bytes[9] ^= 1, [false, true, true]),
        ("store/catalog", |bytes| bytes[9] ^= 1, [true, true, false]),
        ("identity identity.copy", |bytes| bytes[4] ^= 3, [true; 3]),
        ("identity", Vec::clear, [true; 3]),
        ("identity identity.copy", Vec::clear, [false, true, false]),
    ];
    for (path, damage, expected) in cases {
        for operations in 0.. {
            let disk = filled();
            assert!(path.split(' ').all(|path| disk.edit(path, damage)));
            let mend = || match load(&disk).err() {
                Some(error) => examined(&mut simulated(&disk), &error)?.finish(),
                None => Ok(()),
            };
            disk.crash_after(operations);
            let has_ended = mend().is_ok();
            disk.power_loss();
            mend().unwrap();
            assert_eq!(survivors(&simulated(&disk)), expected, "{path} after {operations} operations");
            let holds_vote = |(path, _): &(String, usize)| path.ends_with(".segment");
            assert!(disk.files().iter().any(holds_vote), "a log that is given up is kept");
            if has_ended {
                break;
            }
        }
    }
}

#[test]
fn sound_bytes_that_make_no_sense_cost_the_index_and_then_the_catalog_or_else_the_log() {
    let mut directory = simulated(&filled());
    let mut fail = |why: &str| {
        examined(&mut directory, &StorageError::Damaged(why.into())).unwrap().finish().unwrap();
        survivors(&directory)
    };
    assert_eq!([fail("the store's index: checksum"), fail("the store's index: checksum")], [[true; 3]; 2]);
    assert_eq!([fail("the directory: no"), fail("the directory: no")], [[true; 3], [true, true, false]]);
    assert_eq!(fail("the login table: no"), [true, true, false]);
    assert_eq!(fail("the log has an unknown record"), [false, true, false]);
}

#[test]
fn a_transfer_into_a_damaged_store_fetches_only_what_it_lacks() {
    let (disk, mut source) = (MemoryDisk::new(0), ChunkStore::in_memory(Options::TINY));
    let mut own = load(&disk).unwrap().store;
    for store in [&mut own, &mut source] {
        put_all(store, Space::Application, 0..20, 1, 1100);
        save(store, 1).unwrap();
    }
    let bad = newest(&own).chunks(Space::Application)[3].digest;
    drop(own);
    disk.edit(&format!("store/chunks/{bad}"), |bytes| bytes[50] ^= 1);
    put_all(&mut source, Space::Application, 20..21, 2, 1100);
    save(&mut source, 2).unwrap();

    let mut wreck = examined(&mut simulated(&disk), &load(&disk).err().unwrap()).unwrap();
    assert!(wreck.damage().open == [bad] && wreck.checkpoints().is_empty());
    let missing = wreck.begin_transfer(newest(&source).encode()).unwrap();
    assert!(missing.len() == 2 && missing.contains(&bad));
    missing.into_iter().for_each(|digest| wreck.add_chunk(digest, source.chunk(&digest).unwrap().unwrap()).unwrap());
    wreck.install(false);
    wreck.finish().unwrap();
    assert_eq!(dump(&load(&disk).unwrap().store), dump(&source));
}

#[test]
fn the_chunks_of_a_lost_manifest_are_set_aside_and_not_removed() {
    let disk = filled();
    let mut store = load(&disk).unwrap().store;
    churn(&mut store, 2);
    store.checkpoint(Seq(2));
    settle(&mut store).unwrap();
    let lost = newest(&store);
    disk.edit(&format!("store/chunks/{}", lost.id().digest), Vec::clear);
    examined(&mut simulated(&disk), &load(&disk).err().unwrap()).unwrap().finish().unwrap();
    assert_eq!(survivors(&simulated(&disk)), [true; 3]);
    let is_kept = |digest: Digest| disk.files().iter().any(|(path, _)| path.ends_with(&digest.to_string()));
    assert!(lost.all_chunks().all(|chunk| is_kept(chunk.digest)));
}

#[test]
fn a_cancelled_transfer_leaves_no_chunk() {
    let (disk, source) = (filled(), churned(30));
    let mut store = load(&disk).unwrap().store;
    let before = disk.files().len();
    fetch(&mut store, &source, &newest(&source)).unwrap();
    let mut files_after_cancelling = |manifest: Digest| {
        store.cancel_transfer(&manifest);
        settle(&mut store).unwrap();
        store.set_note("note", "kept".into()).unwrap();
        load(&disk).map(|_| disk.files().len()).unwrap()
    };
    assert!(files_after_cancelling(Digest([0; 32])) > before);
    assert_eq!(files_after_cancelling(newest(&source).id().digest), before);
}
