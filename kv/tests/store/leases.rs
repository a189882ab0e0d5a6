//! Leases.

use super::*;

fn inspect(replica: &mut Replica, id: i64) -> Lease {
    unwrap!(Lease, replica.run(Request::Inspect(Inspect { id, keys: true, ..Inspect::default() })))
}

#[test]
fn a_lease_ends_only_after_its_ttl_and_the_allowance() {
    let mut replica = Replica::new();
    replica.clock = Clock { elapsed_ms: 100, allowance_ms: 3000 };
    let id = replica.grant(0, 5).id;
    replica.put(Put::new("key", "").lease(id));
    replica.pass(1500);
    assert_eq!(inspect(&mut replica, id).remaining_seconds, 3);
    assert_eq!(unwrap!(Lease, replica.run(Request::KeepAlive(id))).remaining_seconds, 5);
    replica.pass(8000);
    assert_eq!(replica.keys(), ["key"]);
    replica.pass(1);
    assert!(replica.keys().is_empty());
    assert_eq!(replica.refusal(Request::KeepAlive(id)), Some(Cause::LeaseNotFound));
}

#[test]
fn leases_end_in_the_order_of_their_deadlines() {
    let mut replica = Replica::new();
    for (id, ttl, key) in [(1, 9, "late"), (-2, 4, "middle"), (3, -1, "early")] {
        replica.grant(id, ttl);
        replica.put(Put::new(key, "").lease(id));
        replica.pass(10);
    }
    assert_eq!(inspect(&mut replica, 3).granted_seconds, 2);
    replica.settle();
    let ended: Vec<_> = replica.events(5).iter().map(|event| (event.revision(), event.key().to_vec())).collect();
    assert_eq!(ended, [(5, b"early".to_vec()), (6, b"middle".to_vec()), (7, b"late".to_vec())]);
}

#[test]
fn thousands_of_keys_go_in_one_revision() {
    for request in [Request::Revoke(1), Request::Delete(Delete::prefix("key"))] {
        let mut replica = Replica::new();
        replica.grant(1, 60);
        let last = (0..2500).map(|index| replica.put(Put::new(format!("key{index}"), "").lease(1))).last().unwrap();
        replica.run(request);
        assert_eq!((replica.revision(), replica.events(last + 1).len(), replica.keys().len()), (last + 1, 2500, 0));
    }
}

#[test]
fn a_put_moves_its_key_between_leases() {
    let mut replica = Replica::new();
    replica.grant(1, 60);
    replica.grant(2, 60);
    ["kept", "moved", "freed"].into_iter().for_each(|key| _ = replica.put(Put::new(key, "value").lease(1)));
    replica.put(Put { keep_lease: true, ..Put::new("kept", "new") });
    replica.put(Put { keep_value: true, ..Put::new("moved", "").lease(2) });
    replica.put(Put::new("freed", ""));
    assert_eq!(inspect(&mut replica, 1).keys, ["kept"]);
    replica.run(Request::Revoke(1));
    assert_eq!(replica.keys(), ["freed", "moved"]);
    assert_eq!(replica.range(Range::key("moved")).pairs[0].value, "value");
    assert_eq!(replica.refusal(Request::Grant(Grant { id: 2, ttl_seconds: 5 })), Some(Cause::LeaseExists));
    let late_fault = Txn::new().then(Put::new("a", "")).then(Put::new("b", "").lease(1));
    assert_eq!(replica.refusal(Request::Txn(late_fault)), Some(Cause::LeaseNotFound));
}

#[test]
fn a_restore_starts_every_ttl_afresh_on_the_new_clock() {
    for new_start_ms in [0, 90_000_000] {
        let mut replica = Replica::new();
        replica.pass(5_000_000);
        (1..=1500).for_each(|id| _ = replica.grant(id, 10));
        replica.pass(9000);
        replica.clock.elapsed_ms = new_start_ms;
        replica.store.restored(&mut replica.map, replica.clock, &[]).unwrap();
        replica.pass(10_000);
        assert_eq!(replica.usage().leases, 1500);
        replica.pass(1);
        assert_eq!((replica.usage().leases, replica.map.entries.len()), (0, 1));
    }
}
