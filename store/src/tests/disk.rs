//! The simulated disk must be as unkind as the other tests assume.

use std::collections::BTreeSet;

use super::*;
use crate::disk::{Disk, File, SECTOR_BYTES};

/// The first byte of each sector after a power loss, over many seeds.
fn outcomes(work: impl Fn(&MemoryDisk, &dyn File)) -> BTreeSet<Option<Vec<u8>>> {
    let outcome = |seed| {
        let disk = MemoryDisk::new(seed);
        let file = disk.create("file").unwrap();
        file.write_at(0, &[1; 2 * SECTOR_BYTES]).and_then(|()| file.sync()).unwrap();
        work(&disk, &*file);
        disk.power_loss();
        disk.read("file").ok().map(|bytes| bytes.into_iter().step_by(SECTOR_BYTES).collect())
    };
    assert!((0..20).all(|seed| outcome(seed) == outcome(seed)));
    (0..200).map(outcome).collect()
}

#[test]
fn an_unsynced_name_may_be_lost() {
    assert_eq!(outcomes(|_, _| ()), [None, Some(vec![1, 1])].into());
    assert_eq!(outcomes(|disk, _| disk.sync_directory("").unwrap()), [Some(vec![1, 1])].into());
}

#[test]
fn unsynced_writes_tear_by_sector_and_a_failed_sync_is_not_made_good() {
    for fails in [false, true] {
        let found = outcomes(|disk, file| {
            disk.sync_directory("").and_then(|()| file.write_at(0, &[2; 2 * SECTOR_BYTES])).unwrap();
            if fails {
                disk.fail_syncs(true);
                file.sync().unwrap_err();
                disk.fail_syncs(false);
                file.sync().unwrap();
            }
        });
        assert_eq!(found, [[1, 1], [1, 2], [2, 1], [2, 2]].map(|sectors| Some(sectors.to_vec())).into());
    }
}
