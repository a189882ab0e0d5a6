//! Whatever way a store takes, it reads like a `BTreeMap`, and has the digests of one that only executed.

use std::ops::RangeBounds;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

#[derive(Clone, Debug)]
enum Action {
    Change(Space, Vec<u8>, Option<Bytes>),
    Read(Space, Bound<Vec<u8>>, Bound<Vec<u8>>, Direction, usize),
    Checkpoint,
    Poll,
    Restart,
    /// Misses everything up to the next `Install`.
    Straggle,
    Install {
        distrust: bool,
    },
}

fn action() -> impl Strategy<Value = Action> {
    let space = || prop::sample::select(&SPACES[..]);
    let key = || vec(0..3u8, 0..4);
    let bound =
        || prop_oneof![Just(Bound::Unbounded), key().prop_map(Bound::Included), key().prop_map(Bound::Excluded)];
    let length = prop_oneof![0..3usize, 120..136usize, 0..1500usize];
    let value = (any::<u8>(), length).prop_map(|(fill, length)| Bytes::from(vec![fill; length]));
    let direction = prop_oneof![Just(Direction::Forward), Just(Direction::Backward)];
    prop_oneof![
        60 => (space(), key(), prop::option::weighted(0.7, value)).prop_map(|(s, k, v)| Action::Change(s, k, v)),
        10 => (space(), bound(), bound(), direction, 1..20usize).prop_map(|(s, a, b, d, n)| Action::Read(s, a, b, d, n)),
        10 => Just(Action::Checkpoint),
        6 => Just(Action::Poll),
        1 => Just(Action::Restart),
        1 => Just(Action::Straggle),
        2 => prop::bool::weighted(0.2).prop_map(|distrust| Action::Install { distrust }),
    ]
}

fn check(directory: &DataDir, actions: Vec<Action>) {
    let (mut store, mut reference) = (store_of(directory), ChunkStore::in_memory(Options::TINY));
    let (mut model, mut ids, mut straggling) = (<[Map; 2]>::default(), Vec::new(), false);
    for action in actions.into_iter().chain([Action::Restart]) {
        if matches!(action, Action::Checkpoint | Action::Restart | Action::Install { .. }) {
            let seq = ids.len() as u64 + 1;
            ids.push(save(&mut reference, seq).unwrap());
            if !straggling {
                store.checkpoint(Seq(seq));
            }
        }
        match action {
            Action::Change(space, key, value) => {
                for store in [&mut reference, &mut store].into_iter().take(if straggling { 1 } else { 2 }) {
                    match value.clone() {
                        Some(value) => store.state_mut(space).put(&key, value),
                        None => store.state_mut(space).delete(&key),
                    }
                    assert_eq!(store.state(space).get(&key).unwrap(), value);
                }
                model[space as usize].remove(&key);
                model[space as usize].extend(value.map(|value| (key, value)));
            }
            Action::Read(space, start, end, direction, limit) if !straggling => {
                let mut expected: Vec<_> = model[space as usize].clone().into_iter().collect();
                expected.retain(|(key, _)| (start.clone(), end.clone()).contains(key));
                if direction == Direction::Backward {
                    expected.reverse();
                }
                expected.truncate(limit);
                let range = (start.as_ref().map(Vec::as_slice), end.as_ref().map(Vec::as_slice));
                assert_eq!(rows(store.state(space), range, direction, limit).unwrap(), expected);
            }
            Action::Poll => {
                if let Some(StoreEvent::Saved(id)) = store.poll().unwrap() {
                    assert!(ids.contains(&id));
                    store.release(id.seq.back(1)).unwrap();
                }
            }
            Action::Restart => {
                settle(&mut store).unwrap();
                drop(store);
                store = store_of(directory);
                if !straggling {
                    assert_eq!((newest(&store).id(), dump(&store).unwrap()), (ids[ids.len() - 1], model.clone()));
                }
            }
            Action::Straggle => straggling = true,
            Action::Install { distrust } => {
                install(&mut store, &reference, distrust).unwrap();
                assert_eq!((store.checkpoints(), dump(&store).unwrap()), (reference.checkpoints(), model.clone()));
                straggling = false;
            }
            Action::Read(..) | Action::Checkpoint => {}
        }
    }
}

proptest! {
    #![proptest_config(seeded(200))]
    #[test]
    fn a_store_in_memory_follows_the_model(actions in vec(action(), 0..600)) {
        check(&simulated(&MemoryDisk::new(0)), actions);
    }
}

proptest! {
    #![proptest_config(seeded(4))]
    #[test]
    fn a_store_on_a_real_disk_follows_the_model(actions in vec(action(), 300..400)) {
        let (_root, directory) = real(Options::TINY);
        check(&directory, actions);
    }
}
