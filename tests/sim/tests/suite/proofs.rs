//! What the agreement group makes of the checkpoints that groups prove.

use spider_core::level::Level;
use spider_core::proto::{Empty, Entry, Message, command, entry, message};
use spider_sim::{Config, GroupShape, NodeId, World, secs};

use crate::support::*;

fn is_active(world: &mut World, group: usize) -> bool {
    let name = world.groups[group].entry.name.clone();
    world.registry().directory.unwrap().groups.iter().any(|other| other.name == name && other.active)
}

fn disputes(world: &mut World) -> Vec<[u64; 2]> {
    let pair =
        |dispute: &spider_core::proto::Dispute| [dispute.group.min(dispute.other), dispute.group.max(dispute.other)];
    world.registry().disputes.iter().map(pair).collect()
}

fn is_proof(message: &Message) -> bool {
    matches!(message.kind, Some(message::Kind::Order(Entry { kind: Some(entry::Kind::Proof(_)) })))
}

/// Every member of the group stores something that no client wrote, and they certify it.
fn go_astray(world: &mut World, group: usize, client: NodeId) {
    let members = world.members(group);
    world.until_caught_up(&members);
    members.into_iter().for_each(|id| world.diverge(id));
    world.put(client);
    world.command(command::Kind::Checkpoint(Empty {}));
}

#[test]
fn a_newcomer_that_proves_another_state_stays_joining_and_is_reported() {
    let (mut world, client) = deploy(1, &[GroupShape::RC]);
    let rogue = world.provide_group(1, GroupShape::RC);
    let members = world.members(rogue);
    let muffled = members.clone();
    world.intercept(move |packet| drop_if(muffled.contains(&packet.from) && is_proof(&packet.message)));
    members.iter().for_each(|&id| world.start(id));
    world.command(spider_sim::workload::add_group(&world, rogue));
    go_astray(&mut world, rogue, client);
    // Until the history, and the true checkpoint that it began with, have moved on.
    for _ in 0..200 {
        world.put(client);
        world.until_caught_up(&members);
    }
    world.reconnect();
    world.run_for(secs(3));
    assert_eq!((is_active(&mut world, rogue), disputes(&mut world)), (false, vec![[1, 2]]));
    assert_eq!(ordering(&world, 0).disputes.len(), 1);

    // Nobody takes its word, even with no other source in reach.
    let silent = world.members(0);
    world.intercept(move |packet| {
        drop_if(
            silent.contains(&packet.from)
                && matches!(packet.message.kind, Some(message::Kind::Checkpoint(_)))
                && !silent.contains(&packet.to),
        )
    });
    let newcomer = world.add_group(2, GroupShape::RC);
    world.run_for(secs(5));
    assert!(world.members(newcomer).iter().all(|&id| !is_serving(&world, id)));
    world.reconnect();
    world.remove_group(rogue);
    world.until_active();
    assert!(disputes(&mut world).is_empty());
    world.conclude(&[client]);
}

#[test]
fn active_groups_that_prove_different_states_are_reported_and_writes_go_on() {
    let (mut world, client) = deploy(2, &[GroupShape::RC, GroupShape::SC]);
    go_astray(&mut world, 1, client);
    world.run_for(secs(2));
    assert_eq!(disputes(&mut world), [[1, 2]]);
    world.put(client);
    world.remove_group(1);
    assert!(disputes(&mut world).is_empty());
    world.conclude(&[client]);
}

#[test]
fn a_proof_whose_last_signature_a_liar_keeps_from_its_group_can_still_be_used() {
    for level in [Level::FIRST, Level::NEWEST] {
        let (mut world, client) = deploy_with(3, Config { level, ..Config::with_groups(&[GroupShape::RC]) });
        let [liar, holder, straggler] = world.members(0)[..] else { unreachable!() };
        world.wipe(straggler);
        // The liar certifies checkpoints with the holder's signature, and shows them only to the agreement group.
        let hush = move |packet: &spider_sim::Packet| {
            drop_if(
                packet.from == liar
                    && matches!(packet.message.kind, Some(message::Kind::Checkpoint(_) | message::Kind::Chunk(_))),
            )
        };
        world.intercept(hush);
        let stable = world.status(holder).unwrap().checkpoint_seq;
        world.until("the history has moved past the holder's stable checkpoint", |world| {
            ordering(world, 0).history_start > stable + 2
        });
        world.kill(liar);
        if level > Level::FIRST {
            world.agreement().into_iter().for_each(|id| world.restart(id));
        }
        world.start(straggler);
        world.until_caught_up(&[straggler]);
        world.put(client);
    }
}

#[test]
fn an_active_liar_does_not_keep_an_honest_newcomer_joining() {
    let (mut world, client) = deploy(4, &[GroupShape::RC, GroupShape::RC]);
    // The nearer group proves first.
    go_astray(&mut world, 0, client);
    let near = world.members(0);
    world.intercept(move |packet| {
        let is_offer = matches!(packet.message.kind, Some(message::Kind::Checkpoint(_)));
        drop_if(is_offer && near.contains(&packet.from) && !near.contains(&packet.to))
    });
    let newcomer = world.add_group(2, GroupShape::RC);
    world.until("the newcomer is active", |world| is_active(world, newcomer));
    world.remove_group(0);
    assert!(disputes(&mut world).is_empty());
}
