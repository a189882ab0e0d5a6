//! Costs and sizes.

use std::time::Instant;

use spider_core::limits::MIB;
use spider_core::storage::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use super::*;
use crate::state::manifest::Chain;
use crate::{ChunkRef, MAX_CHUNK_BYTES};

fn size(store: &ChunkStore) -> usize {
    newest(store).all_chunks().map(|chunk| chunk.bytes as usize).sum()
}

/// Saves, and returns by how many chunks the chain has grown at its end.
fn save_counting(store: &mut ChunkStore, seq: u64) -> u64 {
    let end = |store: &ChunkStore| newest(store).chains.iter().map(Chain::end).sum::<u64>();
    let before = end(store);
    save(store, seq).unwrap();
    end(store) - before
}

#[test]
fn idle_checkpoints_stay_small() {
    let mut store = ChunkStore::in_memory(Options::default());
    for seq in 1..400 {
        put_all(&mut store, Space::Protocol, [0], seq, 1000);
        save(&mut store, seq).unwrap();
        assert!(newest(&store).all_chunks().count() == 1 && size(&store) < 70_000);
    }
}

#[test]
fn overwriting_bounds_both_the_garbage_and_each_checkpoints_work() {
    let mut store = ChunkStore::in_memory(Options::TINY);
    put_all(&mut store, Space::Application, 0..2000, 0, 82);
    save(&mut store, 1).unwrap();
    let live = size(&store);
    for seq in 2..600 {
        // Half of the keys never change, so cleaning has to carry them along.
        put_all(&mut store, Space::Application, (0..20).map(|step| (seq * 20 + step) * 389 % 1000), seq, 82);
        assert!(save_counting(&mut store, seq) <= 14);
        assert!(size(&store) < live * 5 / 2);
    }
}

#[test]
fn a_queue_is_not_copied() {
    let mut store = ChunkStore::in_memory(Options::TINY);
    put_all(&mut store, Space::Protocol, [u64::MAX], 0, 50);
    save(&mut store, 0).unwrap();
    let mut chunks = 0;
    for seq in 1..=1000u64 {
        put_all(&mut store, Space::Protocol, [seq], seq, 1100);
        store.state_mut(Space::Protocol).delete(&seq.saturating_sub(100).to_be_bytes());
        chunks += save_counting(&mut store, seq);
        assert!(size(&store) < 210 * 1200);
    }
    assert!(chunks <= 1001, "{chunks}");
}

#[test]
fn the_manifest_of_64_gib_is_under_4_mib() {
    let bytes = Options::default().chunk_bytes;
    let chunks = vec![ChunkRef { digest: Digest([0; 32]), bytes: bytes as u32, live: 0 }; 64 * 1024 * MIB / bytes];
    assert!(Manifest::new(Seq(1), [Chain::default(), Chain { chunks, ..Chain::default() }]).encode().len() < 4 * MIB);
}

#[test]
fn the_longest_entries_and_many_entries_survive_on_a_real_disk() {
    let (_root, directory) = real(Options::default());
    let mut store = store_of(&directory);
    let (key, too_long) = (vec![0xff; MAX_KEY_BYTES], vec![0xff; 100_000]);
    store.state_mut(Space::Application).put(&key, vec![7; MAX_VALUE_BYTES].into());
    // Large batches and small ones take different ways into the index.
    for (seq, keys) in (1..).zip([0..20_000, 5..10, 8..10_000, 9..12]) {
        put_all(&mut store, Space::Application, keys, seq, 29);
        store.state_mut(Space::Application).delete(&(15_000 + seq).to_be_bytes());
        save(&mut store, seq).unwrap();
    }
    assert!(newest(&store).all_chunks().all(|chunk| chunk.bytes as usize <= MAX_CHUNK_BYTES));
    let mut copy = ChunkStore::in_memory(Options::default());
    install(&mut copy, &store, false).unwrap();
    for distrust in [false, true] {
        assert!(dump(&store) == dump(&copy));
        install(&mut store, &copy, distrust).unwrap();
        drop(store);
        store = store_of(&directory);
    }
    assert!(dump(&store) == dump(&copy));
    let state = store.state(Space::Application);
    assert_eq!(state.get(&too_long), Ok(None));
    let last = rows(state, (Bound::Unbounded, Bound::Excluded(&too_long)), Direction::Backward, 1).unwrap();
    assert!(last[0].0 == key && last[0].1.len() == MAX_VALUE_BYTES);
}

fn timed<T>(what: &str, count: u64, work: impl FnOnce() -> T) -> T {
    let (start, result) = (Instant::now(), work());
    let (elapsed, status) = (start.elapsed(), std::fs::read_to_string("/proc/self/status").unwrap_or_default());
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or("unknown").trim();
    println!("{what}: {elapsed:.2?}, {:.0} a second, peak memory {peak}", count as f64 / elapsed.as_secs_f64());
    result
}

/// Gives the figures in `docs/storage.md`.
#[test]
#[ignore = "needs 3 GiB of disk, and a minute"]
fn a_gibibyte_of_small_values() {
    const KEYS: u64 = 5_000_000;
    let scattered = |number: u64| number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let ((_source_root, source), (_copy_root, copy)) = (real(Options::default()), real(Options::default()));
    let mut store = store_of(&source);
    timed("put and save (keys)", KEYS, || {
        for seq in 0..KEYS / 20_000 {
            put_all(&mut store, Space::Application, (seq * 20_000..).take(20_000).map(scattered), seq, 200);
            save(&mut store, seq).unwrap();
        }
    });
    drop(store);
    let store = timed("reopen", 1, || store_of(&source));
    let mut copy = store_of(&copy);
    timed("fetch and install (MiB)", (size(&store) / MIB) as u64, || install(&mut copy, &store, false).unwrap());
    timed("get (keys)", KEYS / 25, || {
        for number in (0..KEYS).step_by(25) {
            let value = copy.state(Space::Application).get(&scattered(number).to_be_bytes()).unwrap();
            assert_eq!(value.unwrap(), vec![(number / 20_000) as u8; 200]);
        }
    });
}
