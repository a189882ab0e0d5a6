//! Rights on prefixes.

use spider_core::proto::Access;

use super::*;

const DENIED: Option<Cause> = Some(Cause::PermissionDenied);

fn limit_to(replica: &mut Replica, prefixes: &[(&'static str, bool)]) {
    let access = prefixes.iter().map(|&(prefix, write)| Access { prefix: prefix.into(), write }).collect();
    replica.rights = Rights { access, ..Rights::default() };
}

#[test]
fn a_range_must_lie_within_the_prefixes() {
    let mut replica = Replica::new();
    limit_to(&mut replica, &[("a", true), ("b", false), ("d/", true)]);
    for (key, end, may_read, may_write) in [
        ("a", "", true, true),
        ("a", "b", true, true),
        ("a1", "c", true, false),
        ("a", "c\0", false, false),
        ("a", "\0", false, false),
        ("\0", "\0", false, false),
        ("d", "", false, false),
        ("d/", "d0", true, true),
        ("d/", "d00", false, false),
    ] {
        let changes = Changes { key: key.into(), end: end.into(), ..Changes::default() };
        let page = Page { range: Some(Range::between(key, end)), before: Some(Position::end_of(1)) };
        let compare = Compare { end: end.into(), ..Compare::absent(key) };
        for read in [
            Request::Range(Range::between(key, end)),
            Request::Changes(changes),
            Request::Page(page),
            Request::Txn(Txn::new().when(compare)),
        ] {
            assert_eq!(replica.refusal(read), DENIED.filter(|_| !may_read), "{key:?} to {end:?}");
        }
        assert_eq!(replica.refusal(Request::Delete(Delete::between(key, end))), DENIED.filter(|_| !may_write));
    }
    assert_eq!(replica.refusal(Request::Put(Put::new("b", ""))), DENIED);
    assert_eq!(replica.refusal(Request::Compact(1)), DENIED);
}

#[test]
fn every_step_is_checked_also_in_the_branch_that_does_not_run() {
    let mut replica = Replica::new();
    limit_to(&mut replica, &[("mine/", true)]);
    let compare = Txn::new().when(Compare::absent("theirs"));
    for step in
        [Put::new("theirs", "").into(), Delete::key("theirs").into(), Range::key("theirs").into(), Step::from(compare)]
    {
        let txn = Txn::new().then(Put::new("mine/key", "")).otherwise(Txn::new().then(step));
        assert_eq!(replica.refusal(Request::Txn(txn)), DENIED);
    }
}

#[test]
fn a_lease_takes_the_rights_to_all_its_keys() {
    let mut replica = Replica::new();
    for (id, keys) in [(1, ["a/1", "b/1", "c/1"]), (2, ["a/2", "a/3", "c/2"])] {
        replica.grant(id, 60);
        keys.into_iter().for_each(|key| _ = replica.put(Put::new(key, "").lease(id)));
    }
    limit_to(&mut replica, &[("a/", true), ("c/", true)]);
    assert_eq!(unwrap!(Leases, replica.run(Request::Leases(0))).ids, [2]);
    for (id, expected) in [(1, DENIED), (2, None)] {
        let inspect = Inspect { id, keys: true, ..Inspect::default() };
        for request in [
            Request::Inspect(inspect),
            Request::KeepAlive(id),
            Request::Put(Put::new("a/4", "").lease(id)),
            Request::Revoke(id),
        ] {
            assert_eq!(replica.refusal(request), expected);
        }
    }
    replica.grant(3, 60);
    limit_to(&mut replica, &[("", false)]);
    assert_eq!(replica.refusal(Request::Grant(Grant::default())), DENIED);
    assert_eq!(replica.refusal(Request::Revoke(3)), DENIED);
}

#[test]
fn a_feed_holds_only_readable_keys_and_tells_when_rights_change() {
    let mut replica = Replica::new();
    ["a", "b"].into_iter().for_each(|key| _ = replica.put(Put::new(key, "")));
    let feed = Request::Changes(Changes { from: Some(Position::start_of(1)), readable_only: true, ..all_changes() });
    let [first, second] = ["a", "b"].map(|prefix| {
        limit_to(&mut replica, &[(prefix, false)]);
        let result = unwrap!(Changes, replica.run(feed.clone()));
        assert_eq!(result.events.iter().map(Event::key).collect::<Vec<_>>(), [prefix.as_bytes()]);
        result.rights
    });
    assert_ne!(first, second);
}
