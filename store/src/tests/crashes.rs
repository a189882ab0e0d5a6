//! The store and its directory, stopped at every operation.

use spider_core::storage::{Log, StorageError};

use super::*;

/// Crashes `work` at each of its disk operations in turn, with and without a power loss, and checks what is left.
pub fn at_every_operation<T: Default>(
    prepare: impl Fn(&MemoryDisk),
    work: impl Fn(&MemoryDisk, &mut T) -> Result<()>,
    check: impl Fn(&MemoryDisk, T),
) {
    for operations in 0.. {
        for variant in 0..6 {
            let (disk, mut progress) = (MemoryDisk::new(operations * 6 + variant), T::default());
            prepare(&disk);
            disk.crash_after(operations);
            match work(&disk, &mut progress) {
                Ok(()) => return assert!(operations > 5 && !disk.has_crashed()),
                Err(error) => assert!(matches!(error, StorageError::Io(_)) && disk.has_crashed(), "{error}"),
            }
            if variant < 2 {
                disk.revive()
            } else {
                disk.power_loss()
            }
            if variant % 2 == 1 {
                disk.crash_after(operations % 7);
                _ = load(&disk);
                disk.power_loss();
            }
            check(&disk, progress);
        }
    }
}

fn fill(disk: &MemoryDisk) {
    let Contents { mut log, mut store, .. } = load(disk).unwrap();
    log.append(Seq(1), "vote".into());
    log.sync().unwrap();
    store.set_note("note", "kept".into()).unwrap();
    for round in 1..=8 {
        churn(&mut store, round);
        save(&mut store, round).unwrap();
    }
}

fn assert_same(store: &ChunkStore, expected: &ChunkStore) {
    assert_eq!((store.checkpoints().last(), dump(store)), (expected.checkpoints().last(), dump(expected)));
}

#[test]
fn p13_a_reported_checkpoint_and_a_note_survive_a_crash() {
    let expected: Vec<_> = (0..=13).map(churned).collect();
    let work = |disk: &MemoryDisk, (saved, noted): &mut (u64, u8)| {
        let mut store = load(disk)?.store;
        for round in 1..=12 {
            churn(&mut store, round);
            *saved = save(&mut store, round)?.seq.0;
            store.set_note("round", vec![round as u8].into())?;
            *noted = round as u8;
        }
        Ok(())
    };
    at_every_operation(
        |_| (),
        work,
        |disk, (saved, noted)| {
            let seen = load(disk).unwrap().store.checkpoints();
            disk.power_loss();
            let mut store = load(disk).unwrap().store;
            assert_eq!(store.checkpoints(), seen, "what a start finds is durable");
            let seq = seen.last().map_or(0, |id| id.seq.0);
            assert!((saved..=saved + 1).contains(&seq));
            assert!((noted..=noted + 1).contains(&store.note("round").unwrap().map_or(0, |note| note[0])));
            assert_same(&store, &expected[seq as usize]);
            churn(&mut store, seq + 1);
            save(&mut store, seq + 1).unwrap();
            assert_same(&store, &expected[seq as usize + 1]);
        },
    );
}

#[test]
fn p9_an_install_is_atomic_and_fetched_chunks_survive_a_crash() {
    let (before, source) = (churned(8), churned(30));
    let work = |disk: &MemoryDisk, fetched: &mut Vec<Digest>| {
        let mut store = load(disk)?.store;
        for digest in store.begin_transfer(newest(&source).encode())? {
            store.add_chunk(digest, source.chunk(&digest)?.unwrap())?;
            fetched.push(digest);
        }
        store.install(false);
        settle(&mut store).map(drop)
    };
    at_every_operation(fill, work, |disk, fetched| {
        let mut store = load(disk).unwrap().store;
        assert_same(&store, if store.checkpoints() == source.checkpoints() { &source } else { &before });
        let missing = store.begin_transfer(newest(&source).encode()).unwrap();
        assert!(fetched.iter().all(|digest| !missing.contains(digest)));
        install(&mut store, &source, false).unwrap();
        assert_same(&store, &source);
    });
}

#[test]
fn adopting_and_clearing_are_atomic() {
    let (before, source) = (dump(&churned(8)).unwrap(), churned(30));
    let states = [before.clone(), [before[0].clone(), dump(&source).unwrap()[1].clone()], Default::default()];
    let work = |disk: &MemoryDisk, done: &mut usize| {
        let mut store = load(disk)?.store;
        fetch(&mut store, &source, &newest(&source))?;
        store.adopt_application(Seq(9));
        settle(&mut store)?;
        *done = 1;
        store.clear()?;
        *done = 2;
        settle(&mut store).map(drop)
    };
    at_every_operation(fill, work, |disk, done| {
        let store = load(disk).unwrap().store;
        assert!(states[done..].iter().take(2).any(|state| *state == dump(&store).unwrap()));
        assert_eq!(store.note("note").unwrap().unwrap(), "kept");
    });
}

#[test]
fn setting_aside_takes_log_and_store_together() {
    let work = |disk: &MemoryDisk, (): &mut ()| {
        let mut directory = simulated(disk);
        directory.set_aside()?;
        directory.load(|| ()).map(drop)
    };
    at_every_operation(fill, work, |disk, ()| {
        let Contents { records, store, .. } = load(disk).unwrap();
        let gone = simulated(disk).was_damaged();
        assert_eq!([records.is_empty(), store.checkpoints().is_empty(), store.note("note") == Ok(None)], [gone; 3]);
    });
}

#[test]
fn p19_a_failed_checkpoint_is_not_reported_and_loses_nothing() {
    for (seed, fail) in (0..20).zip([MemoryDisk::fail_writes, MemoryDisk::fail_syncs].into_iter().cycle()) {
        let disk = MemoryDisk::new(seed);
        fill(&disk);
        let mut store = load(&disk).unwrap().store;
        fail(&disk, true);
        churn(&mut store, 9);
        assert!(matches!(save(&mut store, 9), Err(StorageError::Io(_))));
        fail(&disk, false);
        assert!(matches!(save(&mut store, 10), Err(StorageError::Io(_))), "a failure lasts until the next start");

        let mut store = load(&disk).unwrap().store;
        churn(&mut store, 9);
        save(&mut store, 9).unwrap();
        disk.power_loss();
        assert_same(&load(&disk).unwrap().store, &churned(9));
    }
}

#[test]
fn a_flipped_bit_is_reported_or_harmless() {
    let (expected, mut reported) = (churned(8), 0);
    for seed in 0..500 {
        let disk = MemoryDisk::new(seed);
        fill(&disk);
        let running = load(&disk).unwrap().store;
        let path = disk.flip_bit().unwrap();
        assert!(dump(&running) == dump(&expected) || matches!(dump(&running), Err(StorageError::Damaged(_))));
        match load(&disk) {
            Ok(Contents { records, store, .. }) => {
                assert_eq!(records, ["vote"]);
                assert_same(&store, &expected);
            }
            Err(error) => {
                assert!(matches!(&error, StorageError::Damaged(why) if why.contains(&path)), "{path}: {error}");
                reported += 1;
            }
        }
    }
    assert!(reported > 250, "{reported}");
}
