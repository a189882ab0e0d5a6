use spider_core::storage::{Log, StorageError};

use super::crashes::at_every_operation;
use super::*;
use crate::SegmentLog;
use crate::disk::SECTOR_BYTES;

fn record(number: u64) -> Bytes {
    let length = [0, 30, 1400, 470, 6000, 90, 2500, 700, 3, 5000, 17_000][number as usize % 11];
    number.to_be_bytes().into_iter().cycle().take(8 + length).collect()
}

fn number(record: &Bytes) -> u64 {
    u64::from_be_bytes(*record.first_chunk().unwrap())
}

fn write(log: &mut SegmentLog, numbers: impl IntoIterator<Item = u64>) -> Result<()> {
    numbers.into_iter().try_for_each(|number| {
        log.append(Seq(number), record(number));
        log.sync()
    })
}

fn numbers(disk: &MemoryDisk) -> Result<Vec<u64>> {
    let records = load(disk)?.records;
    assert!(records.iter().all(|found| *found == record(number(found))));
    Ok(records.iter().map(number).collect())
}

fn written(numbers: impl IntoIterator<Item = u64>) -> MemoryDisk {
    let disk = MemoryDisk::new(0);
    write(&mut load(&disk).unwrap().log, numbers).unwrap();
    disk
}

fn segments(disk: &MemoryDisk) -> Vec<String> {
    disk.files().into_iter().map(|(path, _)| path).filter(|path| path.ends_with(".segment")).collect()
}

fn images(disk: &MemoryDisk) -> Vec<(String, Vec<u8>)> {
    segments(disk).into_iter().map(|path| (path.clone(), crate::disk::Disk::read(disk, &path).unwrap())).collect()
}

fn is_damaged(disk: &MemoryDisk) -> bool {
    matches!(numbers(disk), Err(StorageError::Damaged(_)))
}

#[test]
fn p10_a_tail_cut_at_any_byte_heals() {
    for recycled in [false, true] {
        let disk = MemoryDisk::new(0);
        let mut log = load(&disk).unwrap().log;
        if recycled {
            write(&mut log, [4; 3]).and_then(|()| log.release(Seq(4))).and_then(|()| write(&mut log, [4; 2])).unwrap();
            assert_eq!(segments(&disk).len(), 2);
        }
        write(&mut log, [1]).unwrap();
        let before = images(&disk).swap_remove(0).1;
        write(&mut log, [2]).unwrap();
        let (path, after) = images(&disk).swap_remove(0);
        let whole = numbers(&disk).unwrap();
        let start = (0..).find(|at| before[*at] != after[*at]).unwrap() / SECTOR_BYTES * SECTOR_BYTES;
        let mut healed = 0;
        for cut in start..start + 3 * SECTOR_BYTES {
            disk.edit(&path, |bytes| *bytes = [&after[..cut], &before[cut..]].concat());
            let mut expected = numbers(&disk).unwrap();
            healed += usize::from(expected != whole);
            assert!(expected == whole || expected == whole[..whole.len() - 1]);
            write(&mut load(&disk).unwrap().log, [5]).unwrap();
            expected.push(5);
            assert_eq!(numbers(&disk).unwrap(), expected);
        }
        assert!(healed > record(2).len());
    }
}

#[test]
fn p10_a_flipped_bit_never_loses_or_changes_a_synced_record() {
    let disk = written([1, 3, 2]);
    let (path, image) = images(&disk).remove(0);
    for at in SECTOR_BYTES..6 * SECTOR_BYTES {
        disk.edit(&path, |bytes| {
            bytes.clone_from(&image);
            bytes[at] ^= 1 << (at % 8);
        });
        // The segment's number at a sector's end only matters when the checksum fails.
        let is_redundant = at % SECTOR_BYTES >= SECTOR_BYTES - 4;
        assert!(if is_redundant { numbers(&disk) == Ok(vec![1, 3, 2]) } else { is_damaged(&disk) }, "{at}");
    }
}

#[test]
fn p10_lost_sectors_and_segments_are_damage() {
    let edits: [fn(&mut Vec<u8>); 4] = [
        |bytes| bytes[2 * SECTOR_BYTES..3 * SECTOR_BYTES].fill(0),
        |bytes| bytes.copy_within(SECTOR_BYTES..2 * SECTOR_BYTES, 2 * SECTOR_BYTES),
        |bytes| bytes[SECTOR_BYTES..].fill(0),
        |bytes| bytes.truncate(2 * SECTOR_BYTES),
    ];
    let fresh = || written([4, 4, 1, 4, 4, 1, 4, 1, 1]);
    assert_eq!(segments(&fresh()).len(), 3);
    for path in segments(&fresh()) {
        for edit in edits {
            let disk = fresh();
            disk.edit(&path, edit);
            assert!(is_damaged(&disk), "{path}");
        }
        let disk = fresh();
        crate::disk::Disk::remove(&disk, &path).unwrap();
        assert!(is_damaged(&disk), "{path}");
    }
}

#[test]
fn p10_a_crash_at_any_operation_keeps_what_was_synced() {
    let work = |disk: &MemoryDisk, (synced, released): &mut (u64, u64)| {
        let mut log = load(disk)?.log;
        for number in 1..50 {
            write(&mut log, [number])?;
            (*synced, *released) = (number, number.saturating_sub(6));
            log.release(Seq(*released))?;
        }
        Ok(())
    };
    at_every_operation(
        |_| (),
        work,
        |disk, (synced, released)| {
            let mut found = numbers(disk).unwrap();
            let (first, last) = (*found.first().unwrap_or(&1), *found.last().unwrap_or(&0));
            assert!(first <= released + 1 && (synced..=synced + 1).contains(&last), "{found:?}");
            assert!(found.iter().copied().eq(first..=last));
            disk.power_loss();
            write(&mut load(disk).unwrap().log, 100..112).unwrap();
            found.extend(100..112);
            disk.power_loss();
            assert_eq!(numbers(disk).unwrap(), found);
        },
    );
}

#[test]
fn p19_what_a_start_finds_after_failed_writes_and_syncs_is_durable() {
    for seed in 0..200 {
        let (disk, mut known) = (MemoryDisk::new(seed), Vec::new());
        for round in seed..seed + 12 {
            let fail = if round % 3 == 0 { MemoryDisk::fail_writes } else { MemoryDisk::fail_syncs };
            let mut log = load(&disk).unwrap().log;
            if round % 4 != 0 {
                write(&mut log, [round + 5]).unwrap();
                known.push(round + 5);
            }
            fail(&disk, true);
            assert!(matches!(write(&mut log, [round]), Err(StorageError::Io(_))));
            assert!(matches!(load(&disk), Err(StorageError::Io(_))) || known.is_empty());
            fail(&disk, false);
            assert!(write(&mut log, [round]).is_err(), "a later sync proves nothing");

            let found = numbers(&disk).unwrap();
            assert!(found == known || found == [&known[..], &[round]].concat());
            known = found;
            if round % 5 < 2 {
                disk.power_loss();
                assert_eq!(numbers(&disk).unwrap(), known);
            }
        }
    }
}

#[test]
fn a_sync_is_one_write_and_one_sync() {
    let disk = written([1]);
    let mut log = load(&disk).unwrap().log;
    let before = disk.operations();
    (1..5).for_each(|number| log.append(Seq(number), record(number)));
    log.sync().and_then(|()| log.sync()).and_then(|()| log.release(Seq(9))).unwrap();
    assert_eq!(disk.operations() - before, 2);
}

#[test]
fn released_space_is_used_again_on_a_real_disk() {
    let (root, directory) = real(Options::TINY);
    let mut log = directory.load(|| ()).unwrap().log;
    for number in 1..=120 {
        write(&mut log, [number]).and_then(|()| log.release(Seq(number).back(5))).unwrap();
    }
    assert!(std::fs::read_dir(root.path().join("log")).unwrap().count() < 8);
    let records = directory.load(|| ()).unwrap().records;
    assert!(records.len() < 20 && records.ends_with(&(116..=120).map(record).collect::<Vec<_>>()));
}
