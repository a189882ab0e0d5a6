use spider_core::storage::StorageError;

use super::*;

fn chunk_files(disk: &MemoryDisk) -> usize {
    disk.files().iter().filter(|(path, _)| path.starts_with("store/chunks/")).count()
}

/// A store with many chunks, of which the first is damaged, so that only a rebuild of the index fails.
fn with_a_tripwire(value_of_key_0: u64) -> ChunkStore {
    let disk = MemoryDisk::new(0);
    let mut store = load(&disk).unwrap().store;
    populate(&mut store, value_of_key_0);
    let first = newest(&store).chunks(Space::Application)[0].digest;
    assert!(disk.edit(&format!("store/chunks/{first}"), |bytes| bytes[30] ^= 1));
    store
}

fn populate(store: &mut ChunkStore, value_of_key_0: u64) {
    put_all(store, Space::Application, [0], value_of_key_0, 2000);
    save(store, 1).unwrap();
    put_all(store, Space::Application, 0..203, 1, 200);
    save(store, 2).unwrap();
}

#[test]
fn p7_a_straggler_fetches_and_reads_only_what_is_new() {
    let mut source = ChunkStore::in_memory(Options::TINY);
    populate(&mut source, 7);
    put_all(&mut source, Space::Application, 100..105, 2, 200);
    source.state_mut(Space::Application).delete(&50u64.to_be_bytes());
    save(&mut source, 3).unwrap();

    let mut store = with_a_tripwire(7);
    assert_eq!(install(&mut store, &source, false), Ok(2));
    assert_eq!(store.state(Space::Application).get(&50u64.to_be_bytes()), Ok(None));
    assert!(matches!(install(&mut with_a_tripwire(7), &source, true), Err(StorageError::Damaged(_))));
    // The same chunks, after a different past.
    assert!(matches!(install(&mut with_a_tripwire(8), &source, false), Err(StorageError::Damaged(_))));
}

#[test]
fn any_checkpoint_can_be_installed_over_any_other() {
    let mut sources: Vec<_> = (1..20).map(churned).collect();
    for rounds in 1..20 {
        let mut diverged = churned(rounds);
        put_all(&mut diverged, Space::Application, [99], 0, 5);
        save(&mut diverged, rounds + 1).unwrap();
        sources.push(diverged);
    }
    let mut store = ChunkStore::in_memory(Options::TINY);
    for source in sources.iter().flat_map(|from| sources.iter().flat_map(move |to| [from, to])) {
        install(&mut store, source, false).unwrap();
        assert_eq!(dump(&store), dump(source));
    }
}

#[test]
fn p9_a_new_target_keeps_the_chunks_that_it_shares_and_no_others() {
    let (disk, mut source) = (MemoryDisk::new(0), ChunkStore::in_memory(Options::TINY));
    let mut store = load(&disk).unwrap().store;
    populate(&mut source, 0);
    assert_eq!(fetch(&mut store, &source, &newest(&source)), Ok(41));
    put_all(&mut source, Space::Application, [500], 0, 10);
    save(&mut source, 3).unwrap();
    assert_eq!(install(&mut store, &source, false), Ok(1));
    assert_eq!(chunk_files(&disk), 42);
}

#[test]
fn a_target_that_execution_overtakes_is_dropped() {
    let (disk, source) = (MemoryDisk::new(0), churned(5));
    let mut store = load(&disk).unwrap().store;
    fetch(&mut store, &source, &newest(&source)).unwrap();
    for round in 1..40 {
        churn(&mut store, round);
        save(&mut store, round).unwrap();
    }
    let target = format!("store/chunks/{}", newest(&source).id().digest);
    assert!(disk.files().iter().all(|(path, _)| *path != target));
}

#[test]
fn adopting_replaces_the_application_alone() {
    let (source, (_root, directory)) = (churned(30), real(Options::TINY));
    let backup = newest(&source).only(Space::Application);
    let mut ids = Vec::new();
    for mut store in [ChunkStore::in_memory(Options::TINY), store_of(&directory)] {
        churn(&mut store, 1);
        store.checkpoint(Seq(1));
        churn(&mut store, 2);
        let [protocol, _] = dump(&store).unwrap();
        fetch(&mut store, &source, &backup).unwrap();
        store.adopt_application(Seq(2));
        assert!(store.state(Space::Application).get(b"").is_err());
        assert!(matches!(settle(&mut store), Ok(Some(StoreEvent::Saved(CheckpointId { seq: Seq(2), .. })))));
        assert_eq!(dump(&store).unwrap(), [protocol, dump(&source).unwrap()[1].clone()]);
        assert_eq!(newest(&store).only(Space::Application), backup);

        let mut follower = churned(1);
        install(&mut follower, &store, false).unwrap();
        for store in [&mut store, &mut follower] {
            churn(store, 3);
            ids.push(save(store, 3).unwrap());
        }
    }
    assert_eq!(ids, [ids[0]; 4]);
}

#[test]
fn a_bad_or_incomplete_transfer_changes_nothing() {
    let (disk, source) = (MemoryDisk::new(0), churned(9));
    let mut store = load(&disk).unwrap().store;
    churn(&mut store, 1);
    let saved = save(&mut store, 1).unwrap();
    assert!(matches!(store.begin_transfer("nonsense".into()), Err(StorageError::Io(_))));
    let missing = store.begin_transfer(newest(&source).encode()).unwrap();
    assert!(matches!(store.add_chunk(missing[0], "nonsense".into()), Err(StorageError::Io(_))));
    store.install(false);
    assert!(matches!(settle(&mut store), Err(StorageError::Io(_))));
    assert_eq!(load(&disk).unwrap().store.checkpoints(), [saved]);
}

#[test]
fn kept_checkpoints_are_served_and_released_ones_are_not() {
    let mut store = churned(1);
    let old = newest(&store);
    for round in 2..30 {
        churn(&mut store, round);
        store.checkpoint(Seq(round));
    }
    assert_eq!(store.backlog(), 28);
    settle(&mut store).unwrap();
    assert!(old.files().all(|digest| Digest::of(&store.chunk(&digest).unwrap().unwrap()) == digest));
    store.release(Seq(100)).unwrap();
    assert_eq!(store.checkpoints(), churned(29).checkpoints());
    assert!(old.files().all(|digest| store.chunk(&digest) == Ok(None)));
}

#[test]
fn clearing_drops_work_under_way() {
    let (_root, directory) = real(Options::TINY);
    let mut store = store_of(&directory);
    for round in 1..5 {
        churn(&mut store, round + 20);
        store.checkpoint(Seq(round));
    }
    store.clear().unwrap();
    assert_eq!((store.poll(), store.backlog(), store.checkpoints()), (Ok(None), 0, vec![]));
    assert_eq!(dump(&store), Ok(Default::default()));
    churn(&mut store, 1);
    assert_eq!(save(&mut store, 1), Ok(newest(&churned(1)).id()));
}
