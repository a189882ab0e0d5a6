//! A manifest from a peer or a backup.

use bytes::Bytes;
use spider_core::crypto::Digest;
use spider_core::storage::{Space, Store, StoreEvent};
use spider_store::{ChunkStore, Manifest, Options};

pub fn run(input: &[u8]) -> bool {
    let mut store = ChunkStore::in_memory(Options::TINY);
    let missing = store.begin_transfer(Bytes::copy_from_slice(input));
    assert_eq!(missing.is_ok(), Manifest::decode(input).is_ok());
    let (Ok(manifest), Ok(missing)) = (Manifest::decode(input), missing) else { return false };
    assert_eq!((&manifest.encode()[..], manifest.id().digest), (input, Digest::of(input)));
    let application = manifest.only(Space::Application);
    assert_eq!(Manifest::decode(&application.encode()), Ok(application));

    store.install(false);
    assert_eq!(store.poll().ok(), missing.is_empty().then_some(Some(StoreEvent::Installed(manifest.id()))));
    if missing.is_empty() {
        store.state_mut(Space::Protocol).put(b"key", Bytes::new());
        store.checkpoint(manifest.id().seq + 1);
        store.poll().expect("an installed store goes on");
    }
    true
}
