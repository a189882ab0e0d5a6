//! Leaders that lie, or leave others out.

use std::collections::{BTreeMap, BTreeSet};

use spider_core::proto::consensus::Kind;
use spider_sim::adversaries::{BoastingLeader, EquivocatingLeader, ExcludingLeader, Field, Twins};
use spider_sim::{Answer, Config, Dice, Fate, GroupShape, Key, LEASE_SECONDS, Operation, World, ms, secs};

use crate::support::*;

#[test]
fn p1_a_leader_that_changes_one_field_for_some_gets_no_slot_two_values() {
    for (seed, field) in (0..).zip([Field::View, Field::Seq, Field::Request]) {
        for is_partitioned in [false, true] {
            let (mut world, client) = deploy(seed, &[GroupShape::RC]);
            world.corrupt(0, Box::new(EquivocatingLeader::new(field)));
            load(&mut world, client);
            if is_partitioned {
                world.partition(&[3]);
            }
            world.run_for(secs(2));
            world.reconnect();
            run_batches(&mut world, 20);
            assert!(world.attacks(0) > 0);
            world.conclude(&[client]);
        }
    }
}

#[test]
fn p2_twins_count_as_one_vote() {
    let mut contested_slots = 0;
    for (seed, shape) in (0..4).zip([GroupShape::RC, GroupShape::SC].into_iter().cycle()) {
        let mut world = World::found(Config::with_groups(&[shape]), Dice::new(seed));
        world.corrupt(0, Box::<Twins>::default());
        let sent = tap(&mut world, |packet| packet.from == 0, |_| Fate::Pass);
        world.add_groups();
        let sender = world.members(0)[0];
        world.corrupt(sender, Box::<Twins>::default());
        let client = world.add_client(0);
        load(&mut world, client);
        world.run_for(secs(6));

        let mut proposed: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for packet in sent.borrow().iter() {
            if let Some(Kind::Proposal(proposal)) = consensus_in(packet) {
                proposed.entry((proposal.view, proposal.seq)).or_default().insert(proposal.batch.clone());
            }
        }
        contested_slots += proposed.values().filter(|batches| batches.len() > 1).count();
        assert!(world.attacks(sender) > 0);
        world.conclude(&[client]);
    }
    assert!(contested_slots > 0, "the twins never proposed against each other");
}

#[test]
fn p11_a_leader_that_crashes_after_any_send_never_proposes_twice() {
    let mut broken_broadcasts = 0;
    for sends in 1..=24 {
        let (mut world, client) = deploy(sends, &[]);
        let other = world.add_client(0);
        let sent = tap(&mut world, |packet| busy_proposal(packet).is_some(), |_| Fate::Pass);
        start_put(&mut world, client);
        world.cut_power_after(0, sends);
        world.until("the leader has crashed", |world| !world.is_up(0));
        broken_broadcasts += usize::from(!sent.borrow().len().is_multiple_of(3));

        // Only the other client's request is waiting when the leader is back.
        world.kill(client);
        let call = world.call(other, Operation::Put(Key::Register(1)), secs(60));
        world.start(0);
        world.wait(call).unwrap();
        world.conclude(&[client, other]);
    }
    assert!(broken_broadcasts > 0, "no crash fell between the copies of a proposal");
}

#[test]
fn p15_a_replica_that_the_leader_leaves_out_keeps_up() {
    for shape in [GroupShape::RC, GroupShape::SC] {
        let (mut world, client) = deploy(15, &[shape]);
        world.corrupt(0, Box::new(ExcludingLeader { victim: 3 }));
        for _ in 0..40 {
            world.put(client);
        }
        world.until_caught_up(&[3]);
        assert!(world.attacks(0) > 0);
        assert_eq!(world.view(), 0, "it has to catch up without a view change");
        world.conclude(&[client]);
    }
}

#[test]
fn p15_a_leader_that_lets_one_replica_decide_and_claims_to_be_ahead_is_replaced() {
    let (mut world, client) = deploy(15, &[GroupShape::RC]);
    world.corrupt(0, Box::<BoastingLeader>::default());
    world.put(client);
    assert!(world.attacks(0) > 0 && world.view() > 0);
    world.conclude(&[client]);
}

#[test]
fn a_leader_that_resigns_hands_over_without_a_timeout() {
    let (mut world, client) = deploy(1, &[GroupShape::RC]);
    world.resign(0);
    let timeout = ms(world.config.parameters.view_timeout_ms);
    assert!(world.try_until(timeout / 4, |world| ordering(world, 0).leader == world.name(1)));
    world.kill(0);
    world.put(client);
    world.conclude(&[client]);
}

#[test]
fn a_leader_that_plays_the_slowest_clock_against_the_fastest_ends_no_lease_early() {
    let (mut world, client) = deploy(1, &[]);
    let bound = world.config.parameters.clock_bound_ms as i64;
    (world.clock(1).offset_ms, world.clock(2).offset_ms) = (-bound / 2, bound / 2);
    let stretch = bound / 2 + bound * 9 / 10;
    world.clock(0).offset_ms = -stretch;
    world.run_for(secs(2));
    let granted = world.now();
    world.insist(client, Operation::Grant(1));
    world.insist(client, Operation::Put(Key::Leased(1)));

    // In small steps, since one batch adds at most a heartbeat. The lease checker judges when the key is gone.
    while world.insist(client, Operation::Get(Key::Leased(1))).1 != Answer::Value(None) {
        world.clock(0).offset_ms = stretch.min(world.clock(0).offset_ms + 100);
        world.run_for(ms(20));
    }
    let lasted = world.now() - granted;
    assert!(lasted < secs(LEASE_SECONDS) + ms(bound as u64) / 2, "the leader gained too little: {lasted:?}");
    world.conclude(&[client]);
}
