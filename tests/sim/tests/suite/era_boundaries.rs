//! The last slots of an era and the first of the next, where other systems have had their bugs.

use std::cell::Cell;
use std::rc::Rc;

use spider_core::crypto::encode;
use spider_core::proto::{Era, Parameters, consensus, entry, message};
use spider_kv::messages::{Cause, Settings};
use spider_sim::adversaries::batch_of;
use spider_sim::{Answer, Config, Fate, GroupShape, NodeId, Operation, Packet, World, secs};

use crate::support::*;

/// Replaces member 0, and lets `rule` decide on every message from the proposal of the slot that seals on.
fn seal(world: &mut World, mut rule: impl FnMut(&Packet, u64) -> Fate + 'static) -> (Era, NodeId, u64) {
    let (era, newcomers) = plan_era(world, &[1, 2, 3], 1);
    assert!(world.propose(&era));
    let ready = |world: &World| ordering(world, 1).change.unwrap().readiness.iter().filter(|it| it.seq > 0).count();
    world.until("the members that stay are ready", |world| ordering(world, 1).change.is_some() && ready(world) == 3);
    let sealed_in = Rc::new(Cell::new(None));
    let shared = sealed_in.clone();
    world.intercept(move |packet| {
        let is_ready = |entry: &spider_core::proto::Entry| matches!(entry.kind, Some(entry::Kind::Ready(_)));
        let sealing = busy_proposal(packet).filter(|proposal| batch_of(proposal).entries.iter().any(is_ready));
        shared.set(shared.get().or(sealing.map(|proposal| proposal.seq)));
        shared.get().map_or(Fate::Pass, |slot| rule(packet, slot))
    });
    world.start(newcomers[0]);
    world.until("the era is sealed", |world| sealed_in.get().is_some_and(|slot| world.decided() >= slot));
    (era, newcomers[0], sealed_in.get().unwrap() + world.config.parameters.pipeline)
}

fn until_begun(world: &mut World, era: &Era) {
    world.until("the era begins", |world| world.era.era() == era.number);
}

fn is_checkpoint(packet: &Packet) -> bool {
    matches!(packet.message.kind, Some(message::Kind::Checkpoint(_)))
}

#[test]
fn a_late_member_reaches_the_last_slot_after_a_quorum_has_stopped_there() {
    for groups in SMALL {
        let (mut world, client) = deploy(1, groups);
        let (era, _, last) =
            seal(&mut world, |packet, _| drop_if(packet.to == 3 || (packet.from == 0 && is_checkpoint(packet))));
        // Member 0 counts its own signature, and would have the handover.
        [1, 2].into_iter().for_each(|id| world.mute(id, 0));
        world.mute(0, 3);
        world.try_until(secs(1), |world| world.decided() == last);
        world.scrap(0);
        world.reconnect();
        until_begun(&mut world, &era);
        assert_eq!(world.era.definition().first_seq, last + 1);
        world.finish_era();
        world.conclude(&[client]);
    }
}

#[test]
fn the_last_slots_are_filled_although_they_exceed_the_window_and_the_history() {
    let mut config = Config { z: Some(0), ..Config::with_groups(&[GroupShape::RC, GroupShape::SC]) };
    let limits = &mut config.parameters;
    (limits.pipeline, limits.checkpoint_batches, limits.history_batches) = (64, 5, 15);
    let (mut world, client) = deploy_with(2, config);
    world.members(1).into_iter().for_each(|id| world.kill(id));
    world.until("the history is full", |world| ordering(world, 0).history_full && world.now() > secs(30));
    let newcomers = change_era(&mut world, &[], 4);
    assert!(ordering(&world, newcomers[0]).history_full);
    world.has_heirs = true;
    world.conclude(&[client]);
}

#[test]
fn a_view_change_between_the_seal_and_the_handover_moves_no_boundary() {
    for groups in SMALL {
        let (mut world, client) = deploy(3, groups);
        let is_filler = |packet: &Packet, seal| matches!(consensus_in(packet), Some(consensus::Kind::Proposal(proposal)) if proposal.view == 0 && proposal.seq > seal + 1);
        let (era, _, last) =
            seal(&mut world, move |packet, seal| drop_if(packet.message.era == 0 && is_filler(packet, seal)));
        let write = start_put(&mut world, client);
        world.until("the view changes", |world| world.view() > 0 || world.era.era() > 0);
        assert_eq!(world.era.era(), 0);
        until_begun(&mut world, &era);
        assert_eq!(world.era.definition().first_seq, last + 1);
        world.wait(write).unwrap();
        world.finish_era();
        world.conclude(&[client]);
    }
}

#[test]
fn a_member_that_fetched_its_way_into_an_era_votes_no_more_in_the_one_before() {
    let (mut world, client) = deploy(4, &[GroupShape::RC]);
    let (era, ..) = seal(&mut world, |packet, _| if packet.to == 3 { Fate::Hold } else { Fate::Pass });
    until_begun(&mut world, &era);
    let mut old = world.take_held();
    world.finish_era();
    load(&mut world, client);
    run_batches(&mut world, 40);
    world.reconnect();
    world.until_caught_up(&[3]);
    assert!(world.status(3).unwrap().transfers > 0);

    let is_old_vote = |packet: &Packet| packet.from == 3 && packet.message.era == 0 && consensus_in(packet).is_some();
    let votes = tap(&mut world, is_old_vote, |_| Fate::Pass);
    old.retain(|packet| {
        packet.message.era == 0 && consensus_in(packet).is_some() && world.is_connected(packet.from, 3)
    });
    assert!(!old.is_empty());
    old.into_iter().for_each(|packet| world.inject(packet));
    world.run_for(secs(2));
    assert_eq!(votes.borrow().len(), 0);
    world.conclude(&[client]);
}

#[test]
fn a_state_transfer_that_ends_on_the_boundary_leads_into_the_next_era() {
    for groups in SMALL {
        let (mut world, client) = deploy(5, groups);
        // The new era needs its newcomer, which gets none of the last batches.
        let is_feed = |packet: &Packet| matches!(consensus_in(packet), Some(consensus::Kind::Feed(_)));
        let rule = move |packet: &Packet, _| drop_if(is_feed(packet) || (packet.message.era == 1 && packet.from == 3));
        let (era, newcomer, last) = seal(&mut world, rule);
        let before = world.status(newcomer).unwrap().transfers;
        until_begun(&mut world, &era);
        world.finish_era();
        assert!(world.status(newcomer).unwrap().transfers > before && world.decided() > last);
        world.conclude(&[client]);
    }
}

#[test]
fn the_last_certificate_of_an_era_holds_after_a_restart_among_other_members() {
    for groups in SMALL {
        let (mut world, client) = deploy(6, groups);
        let (era, newcomers) = plan_era(&mut world, &[], 7);
        newcomers.iter().for_each(|&id| world.start(id));
        let is_of_new_era = |packet: &Packet| {
            matches!(packet.message.kind, Some(message::Kind::Consensus(_) | message::Kind::Directory(_)))
        };
        world.intercept(move |packet| drop_if(packet.message.era == 1 && is_of_new_era(packet)));
        assert!(world.propose(&era));
        until_begun(&mut world, &era);
        world.run_for(secs(1));
        world.replicas().into_iter().for_each(|id| world.restart(id));
        world.run_for(secs(1));
        let last = world.era.definition().first_seq - 1;
        assert!(newcomers.iter().all(|&id| world.status(id).unwrap().checkpoint_seq == last));
        world.reconnect();
        world.finish_era();
        world.conclude(&[client]);
    }
}

#[test]
fn with_every_founder_gone_those_who_start_from_the_genesis_find_the_members() {
    let (mut world, client) = deploy(7, &[GroupShape::SC]);
    change_era(&mut world, &[], 4);
    let members = change_era(&mut world, &[], 4);
    world.wipe(members[2]);
    world.start(members[2]);
    world.until_caught_up(&[members[2]]);
    // Nobody dials a new group, so one of its addresses has to lead somewhere.
    world.has_heirs = true;
    let group = world.add_group(1, GroupShape::RC);
    world.restart(client);
    world.until_settled();
    world.put(client);
    for id in world.members(group).into_iter().chain(members).chain([client]) {
        assert!((0..4).all(|founder| !world.dials(id, founder)), "{} dials a founder", world.name(id));
    }
    world.conclude(&[client]);
}

#[test]
fn a_replica_that_joins_by_state_transfer_has_the_settings_of_the_era() {
    for groups in SMALL {
        let (mut world, client) = deploy(8, groups);
        let application = encode(&Settings { quota_bytes: 5000, ..Settings::default() });
        let parameters = Some(Parameters { application, ..world.era.parameters().clone() });
        let era = Era { parameters, ..world.next_era(&world.agreement()) };
        world.insist(client, Operation::PutLarge(REGISTER, 10_000));
        world.begin_era(&era);
        world.finish_era();
        run_batches(&mut world, 40);
        let late = *world.replicas().last().unwrap();
        world.wipe(late);
        world.start(late);
        world.until_caught_up(&[late]);
        world.restart(late);
        world.until_caught_up(&[late]);
        // So that it has to run the write, whose result the checkers compare.
        world.kill(late - 1);
        let refused = world.insist(client, Operation::PutLarge(REGISTER, 10_000)).1;
        assert_eq!(refused, Answer::Rejected(Cause::NoSpace));
        world.conclude(&[client]);
    }
}
