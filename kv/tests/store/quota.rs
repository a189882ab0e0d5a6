//! From level 2, history gives way to writes, and copies have a budget.

use spider_core::level::Level;

use super::*;

const QUOTA: u64 = 2_000_000;

fn key(index: usize) -> String {
    format!("key-{index:06}")
}

/// No time passes in these tests unless they say so, so no grace period ends.
fn filled(level: Level, percent: u64, value_bytes: usize) -> (Replica, usize) {
    let mut replica = Replica::with(Settings { quota_bytes: QUOTA, ..Settings::default() });
    replica.store.set_level(level);
    let mut keys = 0;
    while replica.usage().live_bytes < QUOTA * percent / 100 {
        replica.put(Put::new(key(keys), vec![0; value_bytes]));
        keys += 1;
    }
    (replica, keys)
}

#[test]
fn the_room_of_deleted_keys_is_there_at_once_from_level_two() {
    for (level, expected) in [(Level::FIRST, Some(Cause::NoSpace)), (Level::NEWEST, None)] {
        let (mut replica, keys) = filled(level, 100, 1000);
        let deleted = keys * 4 / 10;
        let put = |index| Request::Put(Put::new(key(index), vec![1; 1000]));
        assert_eq!(replica.refusal(put(0)), Some(Cause::NoSpace));
        replica.run(Request::Delete(Delete { end: key(deleted).into(), ..Delete::key(key(0)) }));
        assert_eq!(replica.usage().is_full(), expected.is_some());
        (0..deleted).for_each(|index| assert_eq!(replica.refusal(put(index)), expected));
        assert_eq!(replica.refusal(put(keys)), Some(Cause::NoSpace));
    }
}

#[test]
fn an_idle_store_frees_the_history_that_crowds_it() {
    let (mut replica, keys) = filled(Level::NEWEST, 100, 10_000);
    replica.run(Request::Delete(Delete { end: key(keys * 4 / 10).into(), ..Delete::key(key(0)) }));
    (0..3).for_each(|_| replica.settle());
    assert_eq!(replica.usage().used_bytes, replica.usage().live_bytes);
}

#[test]
fn overwrites_of_a_nearly_full_store_succeed_with_bounded_work_and_size() {
    for (percent, filler_bytes, value_bytes) in [(75, 1000, 1000), (99, 0, 0), (99, 0, 5000), (99, 50_000, 0)] {
        let (mut replica, keys) = filled(Level::NEWEST, percent, filler_bytes);
        // Large fillers leave no room, so one of them makes way.
        replica.run(Request::Delete(Delete::key(key(0))));
        for round in 0..3 * QUOTA as usize / (value_bytes + 500) {
            let writes = replica.map.writes;
            replica.put(Put::new(key(round % 2), vec![round as u8; value_bytes]));
            assert!(replica.map.writes - writes <= 64 + value_bytes, "{percent}, {filler_bytes}, {value_bytes}");
            let gauges = BTreeMap::from_iter(replica.store.gauges(&replica.map).unwrap());
            assert!(gauges["db_bytes"] < QUOTA + QUOTA / 4 && gauges["quota_alarm"] == 0);
            if round % 1000 == 0 {
                replica.pass(4000);
            }
        }
        assert_eq!(replica.keys().len(), keys);
        let last = replica.put(Put::new(key(0), ""));
        replica.run(Request::Compact(last));
        replica.settle();
        assert_eq!(replica.usage().used_bytes, replica.usage().live_bytes);
        assert!(replica.map.entries.len() <= 2 * keys + 3);
    }
}

#[test]
fn readers_of_history_that_gave_way_are_told_that_it_is_compacted() {
    let (mut replica, _) = filled(Level::NEWEST, 75, 10_000);
    let page = Request::Page(Page { range: Some(Range::key(key(0))), before: Some(Position::end_of(2)) });
    let changes = Request::Changes(Changes { from: Some(Position::start_of(2)), ..all_changes() });
    assert!(replica.query_at(2, &page).is_some());
    for round in 0..200 {
        let revision = replica.put(Put::new(key(0), vec![round; 10_000]));
        assert_eq!(replica.events(revision)[0].previous.as_ref().unwrap().value[0], round.saturating_sub(1));
    }
    assert_eq!(replica.query_at(2, &page), None);
    let compacted = replica.usage().compacted;
    for request in [page, changes, Request::Range(Range::key(key(0)).at(2))] {
        assert_eq!(replica.run(request), Answer::Rejection(Rejection::compacted_at(compacted)));
    }
    assert_eq!(replica.events(compacted).len() as i64, replica.revision() - compacted + 1);
    assert!(replica.revision() - compacted > 10, "more history went than had to");
}

#[test]
fn puts_that_keep_large_values_have_a_budget_from_level_two() {
    let keep = |key: &'static str| Put { keep_value: true, ..Put::new(key, "") };
    let start = |level| {
        let mut replica = Replica::new();
        replica.store.set_level(level);
        replica.pass(3_600_000);
        for (key, bytes) in [("large", 1 << 20), ("other", 1 << 20), ("small", 128)] {
            replica.put(Put::new(key, vec![0; bytes]));
        }
        replica
    };
    let copies =
        |replica: &mut Replica| (0..40).filter(|_| replica.refusal(Request::Put(keep("large"))).is_none()).count();
    assert_eq!(copies(&mut start(Level::FIRST)), 40);

    let mut replica = start(Level::NEWEST);
    assert_eq!(copies(&mut replica), 32);
    replica.put(keep("small"));
    replica.put(Put::new("large", vec![1; 1 << 20]));
    let both = || Request::Txn(Txn::new().then(keep("large")).then(Txn::new().then(keep("other"))));
    replica.pass(4095);
    assert_eq!(replica.refusal(both()), Some(Cause::TooLarge));
    replica.pass(1);
    assert_eq!(replica.refusal(both()), None);
    assert_eq!(copies(&mut replica), 0);
    // As in a cluster that this state is restored into.
    replica.clock = Clock::default();
    assert_eq!(copies(&mut replica), 32);
}
