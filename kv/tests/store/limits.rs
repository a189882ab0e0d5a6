//! Bad input, result budgets and the cost of common operations.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use spider_kv::limits::*;

use super::*;

fn nested(depth: usize) -> Txn {
    (1..depth).fold(Txn::new(), |inner, _| Txn::new().then(inner))
}

fn wide(width: usize, step: impl Into<Step>) -> Txn {
    Txn { success: vec![step.into(); width], ..Txn::new() }
}

#[test]
fn each_limit_holds_from_its_first_value() {
    let mut replica = Replica::new();
    let txn = Request::Txn;
    for (request, expected) in [
        (Request::Put(Put::new("", "")), Some(Cause::EmptyKey)),
        (Request::Put(Put::new("k", vec![0; 3 << 19])), None),
        (Request::Put(Put::new("k", vec![0; MAX_OPERATION_BYTES])), Some(Cause::TooLarge)),
        (Request::Put(Put::new(vec![1; MAX_KEY_BYTES + 1], "")), Some(Cause::KeyTooLong)),
        (Request::Range(Range::between("a", vec![b'b'; 70_000])), Some(Cause::KeyTooLong)),
        (txn(wide(128, Range::key("a"))), None),
        (txn(wide(129, Range::key("a"))), Some(Cause::TooManySteps)),
        (txn(wide(64, wide(65, Range::key("a")))), Some(Cause::TooManySteps)),
        (txn(wide(30, wide(30, wide(30, Txn::new())))), Some(Cause::TooManySteps)),
        (txn(nested(MAX_TXN_DEPTH)), None),
        (txn(nested(MAX_TXN_DEPTH + 1)), Some(Cause::TooManySteps)),
        (txn(wide(2, Put::new("a", ""))), Some(Cause::DuplicateKey)),
        (Request::Grant(Grant { id: 0, ttl_seconds: MAX_TTL_SECONDS }), None),
        (Request::Grant(Grant { id: 0, ttl_seconds: MAX_TTL_SECONDS + 1 }), Some(Cause::TtlTooLarge)),
    ] {
        assert_eq!(request.check().err(), expected);
        assert_eq!(replica.refusal(request), expected);
    }
}

#[test]
fn the_longest_key_can_be_leased_rewritten_and_paged_past() {
    let mut replica = Replica { budget: 1, ..Replica::new() };
    replica.grant(1, 60);
    (0..40).for_each(|_| _ = replica.put(Put::new(vec![1; MAX_KEY_BYTES], "").lease(1)));
    replica.put(Put::new("next", ""));
    assert_eq!(replica.keys().len(), 2);
    assert_eq!(replica.range(Range::prefix("").at(3)).pairs[0].version, 2);
}

#[test]
fn a_read_cannot_write_and_a_later_version_is_refused() {
    let mut replica = Replica::new();
    let unsupported = Answer::Rejection(Cause::Unsupported.into());
    for write in [Request::Put(Put::new("a", "")), Request::Txn(wide(1, Delete::key("a"))), Request::Compact(1)] {
        assert_eq!(replica.query_at(1, &write), Some(unsupported.clone()));
        assert_eq!(replica.execute(&Operation { kind: Some(write), version: 1 }.encode_to_vec().into()), unsupported);
    }
}

#[test]
fn results_keep_to_the_budget() {
    let mut replica = Replica { budget: 10_000, ..Replica::new() };
    (0..100).for_each(|index| _ = replica.put(Put::new(vec![index], vec![0; 1000])));
    let changes = Changes { from: Some(Position::start_of(1)), previous: true, ..all_changes() };
    for request in [
        Request::Range(Range::prefix("")),
        Request::Txn(wide(20, Range::prefix(""))),
        Request::Delete(Delete::prefix("").with_previous()),
        Request::Changes(changes),
    ] {
        assert!((8000..10_000).contains(&replica.run(request).encoded_len()));
    }
}

#[test]
fn a_put_reads_two_entries_writes_three_and_stores_its_value_once() {
    let mut replica = Replica::new();
    replica.put(Put::new("key", "old"));
    replica.map = Map { entries: replica.map.entries, ..Map::default() };
    replica.put(Put::new("key", vec![0; 10_000]));
    assert_eq!((replica.map.reads.get(), replica.map.scans.get(), replica.map.writes), (2, 0, 3));
    assert!(replica.map.entries.values().map(Bytes::len).sum::<usize>() < 10_200);
}

#[test]
fn a_page_of_a_list_reads_only_the_values_that_it_returns() {
    let mut replica = Replica::new();
    (0..200).for_each(|index| _ = replica.put(Put::new(vec![index], vec![0; 10_000])));
    replica.map.read_bytes.set(0);
    let page = replica.range(Range::prefix("").limit(5));
    assert_eq!((page.pairs.len(), page.count, page.more), (5, 200, true));
    assert!(replica.map.read_bytes.get() < 60_000);
}

#[test]
fn an_old_revision_of_a_hot_key_takes_few_reads() {
    let mut replica = Replica::new();
    (0..1000).for_each(|_| _ = replica.put(Put::new("key", "")));
    for revision in 2..1000 {
        replica.map.reads.set(0);
        assert_eq!(replica.range(Range::key("key").at(revision)).pairs[0].mod_revision, revision);
        assert!(replica.map.reads.get() < 40);
    }
}

/// A change here makes replicas of two releases diverge.
#[test]
fn the_stored_format_is_pinned() {
    let mut replica = Replica::new();
    let id = replica.grant(0, 60).id;
    (0..40).for_each(|_| _ = replica.put(Put::new("key", "value").lease(id)));
    replica.run(Request::Delete(Delete::key("key")));
    replica.run(Request::Compact(10));
    (0..20).for_each(|_| replica.pass(1000));
    let stored: Vec<u8> = replica.map.entries.iter().flat_map(|(key, value)| [key, &value[..]].concat()).collect();
    assert_eq!(
        spider_core::crypto::Digest::of(&stored).to_string(),
        "4019d8e42b6492856c5e07a1013b4119e960eceedbef63758eab5a51428211a9"
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_bytes_and_extreme_numbers_get_an_answer(
        bytes in proptest::collection::vec(prop_oneof![0..36u8, any::<u8>()], 0..24),
        [a, b] in [(); 2].map(|()| proptest::sample::select(vec![i64::MIN, -1, 0, 1, 2, 3, i64::MAX])),
    ) {
        let mut replica = Replica::new();
        replica.put(Put::new("key", "value"));
        replica.execute(&bytes.into());
        let position = Some(Position { revision: a, index: b as u64 });
        let range = Range::prefix("").at(a).limit(b).sorted(SortTarget::Mod, SortOrder::None);
        for request in [
            Request::Compact(b),
            Request::Range(range.clone()),
            Request::Txn(wide(1, range.clone())),
            Request::Page(Page { range: Some(range), before: position }),
            Request::Changes(Changes { from: position, previous: true, ..all_changes() }),
            Request::Grant(Grant { id: a, ttl_seconds: b }),
            Request::Leases(a as u64),
        ] {
            replica.run(request);
        }
        replica.settle();
        prop_assert!(replica.revision() >= 2);
    }
}
