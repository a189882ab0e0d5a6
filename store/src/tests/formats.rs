//! Stored bytes must stay readable, and digests equal, from release to release.

use proptest::collection::vec;
use proptest::prelude::*;
use spider_core::storage::Log;

use super::*;
use crate::chunk_entries;
use crate::disk::Disk;

#[test]
fn the_encodings_and_the_cleaning_are_pinned() {
    let disk = MemoryDisk::new(0);
    let Contents { mut log, mut store, .. } = load(&disk).unwrap();
    for round in 1..=40 {
        log.append(Seq(round), vec![round as u8; 20 * round as usize].into());
        log.release(Seq(round).back(20)).unwrap();
        churn(&mut store, round);
        save(&mut store, round).unwrap();
    }
    store.set_note("name", "value".into()).unwrap();
    assert_eq!(disk.contents("identity.copy"), disk.contents("identity"));
    disk.remove("identity.copy").unwrap();
    let hash = |prefix: &str| {
        let paths = disk.files().into_iter().map(|(path, _)| path).filter(|path| path.starts_with(prefix));
        let bytes: Vec<u8> = paths.flat_map(|path| [disk.read(&path).unwrap(), path.into()].concat()).collect();
        format!("{:.16}", Digest::of(&bytes))
    };
    let checkpoint = format!("{:.16}", newest(&store).id().digest);
    assert_eq!(
        [checkpoint, hash("identity"), hash("log/"), hash("store/catalog")],
        ["2bb8b0c330dc07ee", "abcb0631db6b2b5a", "4c89b4902a7eb13e", "443f2785f1565b51"]
    );
}

#[test]
fn a_backup_can_read_a_space_from_its_chunks() {
    let store = churned(25);
    let mut map = Map::new();
    for chunk in newest(&store).chunks(Space::Application) {
        let bytes = store.chunk(&chunk.digest).unwrap().unwrap();
        assert_eq!(bytes.len(), chunk.bytes as usize);
        for entry in chunk_entries(&bytes).map(|entry| entry.unwrap()) {
            map.remove(entry.key);
            map.extend(entry.value.map(|value| (entry.key.to_vec(), Bytes::copy_from_slice(value))));
        }
    }
    assert_eq!(map, dump(&store).unwrap()[1]);
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn a_changed_manifest_causes_no_panic(edits in vec(any::<(usize, u8)>(), 1..4), cut in any::<usize>()) {
        let source = churned(6);
        let bytes = mutate(&newest(&source).encode(), &edits);
        assert!(Manifest::decode(&bytes[..cut % bytes.len()]).is_err());
        let Ok(manifest) = Manifest::decode(&bytes) else { return Ok(()) };
        assert_eq!(manifest.encode(), bytes);
        let mut store = churned(6);
        store.begin_transfer(bytes.into()).unwrap();
        store.install(false);
        if settle(&mut store).is_ok() {
            assert_eq!(dump(&store), dump(&source));
            churn(&mut store, 7);
            _ = save(&mut store, 7);
        }
    }

    #[test]
    fn a_changed_chunk_is_refused(at in any::<usize>(), flips in 1..=u8::MAX) {
        let store = churned(2);
        let chunk = store.chunk(&newest(&store).chunks(Space::Protocol)[0].digest).unwrap().unwrap();
        assert!(chunk_entries(&mutate(&chunk, &[(at, flips)])).last().unwrap().is_err());
    }
}
