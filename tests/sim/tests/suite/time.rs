//! Agreed time, with wall clocks that are wrong and leaders that play with their stamps.

use std::time::Duration;

use spider_core::level::Level;
use spider_sim::adversaries::{Adversary, SlowClock, TimeWarpingLeader};
use spider_sim::episodes::upgrade_and_raise;
use spider_sim::{Answer, Config, GroupShape, Key, LEASE_SECONDS, NodeId, Operation, World, ms, secs};

use crate::support::*;

const TTL: Duration = secs(LEASE_SECONDS);
const DAY_MS: i64 = 86_400_000;

fn with_default_times(level: Level) -> (World, NodeId) {
    let mut config = Config { level, ..Config::with_groups(&[GroupShape::RC]) };
    let limits = &mut config.parameters;
    (limits.view_timeout_ms, limits.heartbeat_ms, limits.clock_bound_ms) = (1000, 1000, 1000);
    deploy_with(1, config)
}

/// How long a new lease lasts. Weak reads watch it, because ordered ones would move time along.
fn life_of_lease(world: &mut World, client: NodeId, id: i64, meanwhile: impl FnOnce(&mut World)) -> Duration {
    let asked = world.now();
    world.insist(client, Operation::Grant(id));
    assert_eq!(world.insist(client, Operation::Put(Key::Leased(id))).1, Answer::Wrote(true));
    meanwhile(world);
    while world.insist(client, Operation::WeakGet(Key::Leased(id))).1 != Answer::Value(None) {
        world.run_for(ms(10));
        assert!(world.now() < asked + secs(60), "the lease never ends");
    }
    world.now() - asked
}

fn assert_on_time(world: &mut World, client: NodeId, id: i64) {
    let life = life_of_lease(world, client, id, |_| {});
    assert!(TTL <= life && life <= TTL + secs(1), "it lasts {life:?}");
}

#[test]
fn a_lease_ends_at_most_a_second_late_and_never_early() {
    let (mut world, client) = with_default_times(Level::NEWEST);
    for id in 1..20 {
        world.run_for(ms(37 * id as u64));
        assert_on_time(&mut world, client, id);
    }
}

#[test]
fn two_clocks_that_were_a_day_ahead_leave_no_trace() {
    let (mut world, client) = with_default_times(Level::NEWEST);
    for offset_ms in [DAY_MS, 0] {
        (world.clock(0).offset_ms, world.clock(1).offset_ms) = (offset_ms, offset_ms);
        world.put(client);
    }
    assert_on_time(&mut world, client, 1);
    for _ in 0..2 {
        world.wipe(3);
        world.start(3);
        world.until("it has rejoined", |world| is_serving(world, 3));
    }
    assert!(world.status(2).unwrap().time_ms < world.clock(2).read(secs(3600)).wall_ms);
    world.conclude(&[client]);
}

#[test]
fn clocks_a_minute_apart_stop_no_write_and_are_reported() {
    let (mut world, client) = with_default_times(Level::NEWEST);
    (0..4).for_each(|id| world.clock(id).offset_ms = 60_000 * id as i64);
    assert_on_time(&mut world, client, 1);
    let skews = [0, 1, 2, 3].map(|id| (ordering(&world, id).clock_skew_ms as f64 / 60_000.0).round() as i64);
    assert_eq!((skews, world.view()), ([-2, -1, 0, 1], 0));
}

#[test]
fn under_a_leader_that_plays_with_stamps_a_lease_lasts_its_ttl_and_at_most_twice_that_and_five_timeouts() {
    let slow = [0, 30, 55].map(|percent| Box::new(SlowClock::new(percent)) as Box<dyn Adversary>);
    let fast =
        [20, 45, 120].map(|percent_of_bound| Box::new(TimeWarpingLeader { percent_of_bound }) as Box<dyn Adversary>);
    for leader in slow.into_iter().chain(fast) {
        let (mut world, client) = with_default_times(Level::NEWEST);
        let life = life_of_lease(&mut world, client, 1, |world| world.corrupt(0, leader));
        assert!(world.attacks(0) > 0 && TTL <= life && life <= 2 * TTL + secs(5), "it lasts {life:?}");
    }
}

#[test]
fn a_lease_from_before_a_raise_keeps_the_allowance_that_it_started_with() {
    let (mut world, client) = with_default_times(Level::FIRST);
    let life = life_of_lease(&mut world, client, 1, |world| upgrade_and_raise(world, client));
    assert_eq!(world.status(0).unwrap().level, 2);
    assert!(life >= TTL + secs(3), "it lasts {life:?}");
    world.run_for(secs(3));
    assert_on_time(&mut world, client, 2);
}
