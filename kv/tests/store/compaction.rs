//! Compaction and the quota.

use super::*;

fn overwrite(replica: &mut Replica, times: usize) -> i64 {
    (0..times).map(|_| replica.put(Put::new("key", vec![7; 1000]))).last().unwrap()
}

#[test]
fn a_delete_at_the_compacted_revision_is_still_delivered() {
    let mut replica = Replica::new();
    overwrite(&mut replica, 2);
    replica.run(Request::Delete(Delete::key("key")));
    replica.run(Request::Compact(4));
    replica.settle();
    let deletion = KeyValue { key: "key".into(), mod_revision: 4, ..KeyValue::default() };
    assert_eq!(replica.events(4), [Event { kind: EventKind::Delete.into(), pair: Some(deletion), previous: None }]);
    assert_eq!(replica.usage().used_bytes, 0);
    let older = Changes { from: Some(Position::start_of(3)), ..all_changes() };
    assert_eq!(replica.run(Request::Changes(older)), Answer::Rejection(Rejection::compacted_at(4)));
    assert_eq!(replica.refusal(Request::Compact(4)), Some(Cause::Compacted));
    assert_eq!(replica.refusal(Request::Compact(5)), Some(Cause::FutureRevision));
}

#[test]
fn a_read_that_is_under_way_outlives_a_compaction_for_the_grace_period() {
    let mut replica = Replica::new();
    let last = overwrite(&mut replica, 3);
    replica.run(Request::Compact(last));
    let page = Request::Page(Page { range: Some(Range::key("key")), before: Some(Position::end_of(2)) });
    (0..9).for_each(|_| replica.pass(1000));
    assert_eq!(replica.refusal(Request::Range(Range::key("key").at(2))), Some(Cause::Compacted));
    assert_eq!(unwrap!(Range, replica.query_at(2, &page).unwrap()).pairs[0].version, 1);
    replica.settle();
    assert_eq!(replica.query_at(2, &page), None);
    assert_eq!(replica.refusal(page), Some(Cause::Compacted));
}

#[test]
fn history_is_compacted_by_age() {
    let mut replica = Replica::with(Settings { history_ms: 5000, ..Settings::default() });
    let last = overwrite(&mut replica, 10);
    replica.pass(1);
    replica.pass(4999);
    assert_eq!(replica.usage().compacted, -1);
    replica.pass(1);
    assert_eq!(replica.usage().compacted, last);
}

#[test]
fn history_is_compacted_by_count_and_by_size() {
    for settings in [
        Settings { history_revisions: 100, grace_ms: 1, ..Settings::default() },
        Settings { quota_bytes: 200_000, grace_ms: 1, ..Settings::default() },
    ] {
        let mut replica = Replica::with(settings);
        for _ in 0..1000 {
            let last = overwrite(&mut replica, 5);
            replica.pass(1);
            assert!(replica.map.entries.len() < 200);
            assert_eq!(replica.range(Range::key("key").at((last - 30).max(2))).count, 1);
        }
    }
}

#[test]
fn a_large_sweep_is_spread_over_ticks() {
    let mut replica = Replica::new();
    let last = (0..30_000).map(|_| replica.put(Put::new("key", ""))).last().unwrap();
    replica.run(Request::Compact(last));
    for _ in 0..30 {
        let writes = replica.map.writes;
        replica.pass(1000);
        assert!(replica.map.writes - writes < 5000);
    }
    assert_eq!(replica.map.entries.len(), 3);
}

#[test]
fn a_full_store_refuses_growth_until_it_is_emptied() {
    let mut replica = Replica::with(Settings { quota_bytes: 10_000, ..Settings::default() });
    (0..10).for_each(|index| _ = replica.put(Put::new(vec![index], vec![0; 1000])));
    assert!(replica.usage().is_full());
    assert!(replica.store.gauges(&replica.map).unwrap().contains(&("quota_alarm", 1)));
    let put = Put::new("more", "");
    assert_eq!(replica.refusal(Request::Put(put.clone())), Some(Cause::NoSpace));
    assert_eq!(replica.refusal(Request::Txn(Txn::new().then(put.clone()))), Some(Cause::NoSpace));
    assert_eq!(replica.refusal(Request::Grant(Grant::default())), Some(Cause::NoSpace));
    assert_eq!(replica.keys().len(), 10);

    assert_eq!(replica.refusal(Request::Delete(Delete::prefix(""))), None);
    replica.settle();
    assert_eq!(replica.refusal(Request::Put(put)), None);
}

#[test]
fn ticks_leave_an_empty_store_untouched() {
    let mut replica = Replica::new();
    replica.settle();
    assert_eq!((replica.revision(), replica.map.writes), (1, 0));
}

#[test]
fn a_restore_can_jump_the_revision_and_compact() {
    let mut replica = Replica::new();
    overwrite(&mut replica, 3);
    let options = RestoreOptions { bump_revision: 1000 }.encode_to_vec();
    replica.store.restored(&mut replica.map, Clock::default(), &options).unwrap();
    assert_eq!(replica.refusal(Request::Range(Range::key("key").at(1003))), Some(Cause::Compacted));
    replica.settle();
    assert_eq!(replica.range(Range::key("key").at(1004)).pairs[0].mod_revision, 4);
    assert_eq!(overwrite(&mut replica, 1), 1005);

    let extreme = RestoreOptions { bump_revision: u64::MAX }.encode_to_vec();
    replica.store.restored(&mut replica.map, replica.clock, &extreme).unwrap();
    replica.settle();
    assert_eq!(overwrite(&mut replica, 1), (1 << 62) + 1);
}
