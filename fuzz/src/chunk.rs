//! A chunk from a backup, in a manifest that may be wrong about it.

use std::collections::BTreeMap;

use bytes::Bytes;
use spider_core::crypto::Digest;
use spider_core::storage::{Space, Store};
use spider_core::types::Seq;
use spider_store::{ChunkStore, Options, chunk_entries};

/// Makes the input into entries with good checksums, which a fuzzer would never find.
fn frame(mut input: &[u8]) -> Vec<u8> {
    let mut chunk = b"SPCH\x01\0\0\0".to_vec();
    while let Some(&[key, value]) = input.split_off(..2) {
        let (key, value) = (key % 4, Some(value).filter(|length| *length < 200));
        let body = input.split_off(..usize::from(key + value.unwrap_or(0))).unwrap_or_default();
        let entry = [&[key, 0][..], &value.map_or(u32::MAX, u32::from).to_le_bytes(), body].concat();
        chunk.extend(crc32fast::hash(&entry).to_le_bytes());
        chunk.extend(entry);
    }
    chunk
}

fn manifest_of(chunk: &[u8], live: u32) -> Bytes {
    let (seq, empty_space, start_of_chain) = ([0; 8], [0; 44], [0; 40]);
    let sizes = [chunk.len() as u32, live].map(u32::to_le_bytes);
    let head = [&b"SPMF\x01\0\0\0"[..], &seq, &empty_space, &start_of_chain, &1u32.to_le_bytes()].concat();
    [&head[..], &Digest::of(chunk).0, sizes.as_flattened()].concat().into()
}

pub fn run(input: &[u8]) -> bool {
    let Some((&mode, input)) = input.split_first() else { return false };
    let chunk = if mode % 4 == 0 { input.to_vec() } else { frame(input) };
    let entries: Result<BTreeMap<_, _>, _> =
        chunk_entries(&chunk).map(|entry| entry.map(|entry| (entry.key, entry.value))).collect();

    let mut store = ChunkStore::in_memory(Options::TINY);
    let Ok(missing) = store.begin_transfer(manifest_of(&chunk, mode.into())) else { return false };
    assert_eq!(store.add_chunk(missing[0], chunk.clone().into()).is_ok(), entries.is_ok());
    let Ok(entries) = entries else { return false };
    store.adopt_application(Seq(1));
    store.poll().expect("a sound chunk can be adopted");
    for (key, value) in entries {
        assert_eq!(store.state(Space::Application).get(key).expect("it can be read").as_deref(), value);
        if key.len() % 2 == 0 {
            store.state_mut(Space::Application).delete(key);
        }
    }
    // Cleaning may find out that the live size was wrong.
    store.checkpoint(Seq(2));
    _ = store.poll();
    true
}
