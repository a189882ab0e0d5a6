//! Commands in the states that call for them.

use prost::Message;
use spider_core::client::CallError;
use spider_core::level::Level;
use spider_core::proto::{Empty, RefusalCode, Registry, command};
use spider_sim::{Answer, Config, GroupShape, NodeId, Operation, World, secs, workload};

use crate::support::*;

fn with_full_history(level: Level) -> (World, NodeId) {
    let (mut world, client) = deploy_with(1, Config { z: Some(0), level, ..Config::with_groups(&[GroupShape::RC; 2]) });
    world.members(1).into_iter().for_each(|id| world.kill(id));
    world.until("the history is full", |world| ordering(world, 0).history_full);
    (world, client)
}

fn refusal(world: &mut World, command: command::Kind) -> RefusalCode {
    match world.attempt(world.admin, Operation::Command(command)) {
        Err(CallError::Refused(refusal)) => refusal.code(),
        other => panic!("expected a refusal, and got {other:?}"),
    }
}

#[test]
fn the_registry_can_be_read_and_a_group_removed_while_the_history_is_full() {
    for level in [Level::FIRST, Level::NEWEST] {
        let (mut world, client) = with_full_history(level);
        let Answer::Command(answer) = world.command(command::Kind::Describe(Empty {})) else { unreachable!() };
        assert_eq!(Registry::decode(answer).unwrap().z, Some(0));
        assert!(ordering(&world, 0).history_full);
        world.remove_group(1);
        world.conclude(&[client]);
    }
}

#[test]
fn a_key_can_be_revoked_and_z_raised_while_the_history_is_full() {
    let (mut world, client) = with_full_history(Level::NEWEST);
    let stalled = start_put(&mut world, client);
    world.run_for(secs(20));
    assert_eq!(world.view(), 0, "a full history is not the leader's fault");
    world.command(workload::remove_client(&world, client));
    assert!(ordering(&world, 0).history_full && world.outcome(stalled).is_none());
    world.command(workload::set_z(Some(1)));
    assert!(world.wait(stalled).is_err() && !world.has_run(stalled));
    assert!(!ordering(&world, 0).history_full);
}

#[test]
fn a_revoked_client_learns_so_on_every_call_however_often_it_reads() {
    for busy in [Operation::WeakGet(REGISTER), Operation::Get(REGISTER)] {
        let (mut world, client) = deploy(1, &[]);
        world.command(workload::remove_client(&world, client));
        world.run_for(secs(5));
        let put = start_put(&mut world, client);
        for _ in 0..50 {
            world.call(client, busy.clone(), secs(10));
            world.run_for(secs(1) / 10);
        }
        let Some(Err(CallError::Refused(refusal))) = world.outcome(put) else { panic!("the put is not refused") };
        assert_eq!(refusal.code(), RefusalCode::RevokedClient);
    }
}

#[test]
fn a_revoked_key_is_never_accepted_again_even_after_its_entry_has_made_room() {
    let (mut world, leaked) = deploy(1, &[]);
    world.command(workload::remove_client(&world, leaked));
    let again = workload::put_client(&world, leaked, "");
    assert_eq!(refusal(&mut world, again.clone()), RefusalCode::KeyUsed);

    // Its sessions end, and large entries fill the registry.
    world.run_for(secs(world.config.parameters.session_idle_ms / 1000 + 5));
    let command::Kind::PutClient(mut filler) = again.clone() else { unreachable!() };
    let mut bytes = 30_000;
    for number in 1u64.. {
        (filler.name, filler.key) = (number.to_string(), spider_sim::key_of(&number.to_string()).to_bytes());
        filler.rights.as_mut().unwrap().access[0].prefix = vec![b'x'; bytes].into();
        match world.attempt(world.admin, Operation::Command(command::Kind::PutClient(filler.clone()))) {
            Ok(_) => {}
            Err(_) if bytes > 0 => bytes /= 4,
            Err(_) => break,
        }
    }
    let Err(CallError::Refused(unknown)) = world.attempt(leaked, Operation::Get(REGISTER)) else { panic!("it reads") };
    assert_eq!(unknown.code(), RefusalCode::UnknownClient, "its entry is still there");
    assert_eq!(refusal(&mut world, again), RefusalCode::KeyUsed);
}
