//! Groups and clients that come and go.

use spider_core::client::CallError;
use spider_core::proto::RefusalCode;
use spider_core::proto::message::Kind;
use spider_sim::{Config, Fate, GroupShape, NodeId, Operation, World, secs, workload};

use crate::support::*;

fn refusal(world: &mut World, client: NodeId, operation: Operation) -> RefusalCode {
    match world.attempt(client, operation) {
        Err(CallError::Refused(refusal)) => refusal.code(),
        other => panic!("expected a refusal, and got {other:?}"),
    }
}

fn with_z(z: u32, groups: &[GroupShape]) -> Config {
    Config { z: Some(z), ..Config::with_groups(groups) }
}

/// Starts writes until one stalls on the full history, and returns that one.
fn fill_history(world: &mut World, client: NodeId) -> spider_sim::CallId {
    for _ in 0..10 * world.config.parameters.history_batches {
        let call = start_put(world, client);
        if !world.try_until(secs(10), |world| world.outcome(call).is_some()) {
            assert!(ordering(world, 0).history_full);
            return call;
        }
    }
    panic!("the history never fills");
}

#[test]
fn p17_replicas_that_slept_through_changes_rejoin_and_refuse_retired_keys() {
    let (mut world, revoked) = deploy(17, &[GroupShape::RC, GroupShape::SC]);
    let sleepers = [3, world.members(0)[2]];
    sleepers.iter().for_each(|&id| world.cut_power(id));
    let added = world.add_group(2, GroupShape::SC);
    world.until_active();
    world.remove_group(1);
    let client = world.add_client(0);
    world.command(workload::remove_client(&world, revoked));
    for _ in 0..50 {
        world.put(client);
    }
    sleepers.iter().for_each(|&id| world.start(id));
    world.until_caught_up(&sleepers);

    // Now every quorum and every vote of the home group needs a sleeper.
    world.kill(2);
    world.kill(world.members(0)[0]);
    // A removed group stays connected for a moment, in which it learns of its removal.
    world.run_for(secs(15));
    for sleeper in sleepers {
        assert!(world.members(1).into_iter().all(|retired| !world.is_connected(sleeper, retired)));
        assert!(world.knows_client(sleeper, client));
    }
    assert!(world.members(added).into_iter().all(|member| world.is_connected(sleepers[0], member)));
    for operation in [Operation::Put(REGISTER), Operation::WeakGet(REGISTER)] {
        let code = refusal(&mut world, revoked, operation);
        assert!(matches!(code, RefusalCode::RevokedClient | RefusalCode::UnknownClient));
    }
    let (admin, again) = (world.admin, Operation::Command(workload::add_group(&world, 1)));
    assert_eq!(refusal(&mut world, admin, again), RefusalCode::KeyUsed);
    world.put(client);
    world.conclude(&[client]);
}

#[test]
fn p20_a_group_that_never_starts_does_not_excuse_the_only_other_one() {
    let (mut world, client) = deploy_with(20, with_z(1, &[GroupShape::RC]));
    let written = world.put(client);
    let absent = world.provide_group(1, GroupShape::RC);
    world.command(workload::add_group(&world, absent));
    // It stalls nobody.
    for _ in 0..80 {
        world.insist(client, Operation::Get(REGISTER));
    }

    // The only active group is slow for longer than the history lasts, while heartbeats and commands are ordered.
    world.members(0).into_iter().for_each(|id| world.freeze(id));
    world.until("the agreement group waits for it", |world| ordering(world, 0).history_full);
    world.members(0).into_iter().for_each(|id| world.thaw(id));
    assert_eq!(world.get(client), Some(written));
    world.remove_group(absent);
    world.conclude(&[client]);
}

#[test]
fn p20_the_old_group_stays_until_the_new_one_has_its_copy() {
    let (mut world, client) = deploy_with(20, with_z(1, &[GroupShape::RC]));
    let written = (0..40).map(|_| world.put(client)).last();
    let is_chunk = |packet: &spider_sim::Packet| matches!(packet.message.kind, Some(Kind::Chunk(_)));
    world.intercept(move |packet| if is_chunk(packet) { Fate::Hold } else { Fate::Pass });
    world.add_group(1, GroupShape::SC);
    world.until("the new group is copying", |world| !world.take_held().is_empty());
    let (admin, removal) = (world.admin, Operation::Command(workload::remove_group(&world, 0)));
    assert_eq!(refusal(&mut world, admin, removal), RefusalCode::OnlyCopy);

    world.reconnect();
    world.until_active();
    world.remove_group(0);
    world.members(0).into_iter().for_each(|id| world.wipe(id));
    assert_eq!(world.get(client), written);
    world.conclude(&[client]);
}

#[test]
fn p21_dead_groups_that_fill_the_history_can_still_be_removed() {
    let (mut world, client) = deploy_with(21, with_z(1, &[GroupShape::RC, GroupShape::SC, GroupShape::RC]));
    [world.members(1), world.members(2)].concat().into_iter().for_each(|id| world.kill(id));
    let stalled = fill_history(&mut world, client);
    world.run_for(secs(20));
    assert_eq!(world.view(), 0, "a full history is no fault of the leader");

    // An admin that starts only now needs a session first.
    world.restart(world.admin);
    world.remove_group(1);
    world.remove_group(2);
    world.wait(stalled).unwrap();
    assert_eq!(world.get(client), Some(stalled));
    world.conclude(&[client]);
}

#[test]
fn a_leader_that_dies_while_the_history_is_full_is_replaced() {
    let (mut world, client) = deploy_with(21, with_z(0, &[GroupShape::RC, GroupShape::SC]));
    world.members(1).into_iter().for_each(|id| world.kill(id));
    let stalled = fill_history(&mut world, client);
    world.freeze(0);
    world.remove_group(1);
    world.wait(stalled).unwrap();
    world.conclude(&[client]);
}
