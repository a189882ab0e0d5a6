//! Leaders that keep to the protocol's forms and hold the cluster up. `measure_faults` has how long they can.

use crate::harness::{Cluster, Load, this_release, wait_until};
use crate::time::Leased;

/// Makes the leader lie under load, until another leads and writes go on.
fn assert_replaced(options: &str, lie: &str) {
    let cluster = Cluster::start_corruptible(options);
    let regions: &[&str] = if cluster.path("tokyo.env").exists() { &["virginia", "tokyo"] } else { &["virginia"] };
    let (load, liar) = (Load::start(&cluster, regions), cluster.leader());
    cluster.tell_to_lie(&liar, lie);
    // At level 1 a strong read is ordered too, and must end although its client turns to another group meanwhile.
    cluster.spider("virginia", "get missing").fails(1, &[]);
    wait_until("another replica leads", || cluster.leader() != liar);
    load.advance(5);
    load.finish();
    assert!(cluster.is_running(&liar));
}

#[test]
fn a_leader_that_orders_only_empty_batches_and_leaves_followers_out_in_turn_is_replaced() {
    // Its batches come so fast that each follower falls behind several times in a timeout.
    assert_replaced("--regions virginia --set heartbeat_ms=50", "censor");
}

#[test]
fn a_censor_is_replaced_at_level_1_too() {
    assert_replaced("--regions virginia --level 1 --set heartbeat_ms=50", "censor");
}

#[test]
fn a_leader_that_holds_every_request_for_4_s_is_replaced() {
    assert_replaced("", "dawdle=4000");
}

#[test]
fn a_leader_that_holds_every_request_for_less_than_the_timeout_is_replaced() {
    assert_replaced("--regions virginia", "dawdle=800");
}

#[test]
fn a_member_that_rejoins_again_and_again_does_not_unseat_one_leader_after_another() {
    const REJOINS: u64 = 10;
    let mut cluster = Cluster::start_corruptible("--regions virginia --set heartbeat_ms=100");
    // The first view rests on nobody's ballot, so no rejoin ends it.
    cluster.restart_as(&this_release(), &cluster.leader());
    cluster.wait_until_healthy();
    let (load, liar, view) = (Load::start(&cluster, &["virginia"]), cluster.leader(), cluster.view());
    cluster.tell_to_lie(&liar, "rejoin");
    wait_until("it has rejoined often", || cluster.log(&liar).contains(&format!("false rejoin number {REJOINS} ")));
    // Its first rejoin ends its own view. A busy machine may cost another view or two.
    let changes = cluster.view() - view;
    assert!((1..=3).contains(&changes), "{REJOINS} rejoins caused {changes} view changes");
    let store = cluster.store("virginia");
    Leased::grant(&store, 2).assert_ends_and_not_early(&store);
    load.finish();
}
