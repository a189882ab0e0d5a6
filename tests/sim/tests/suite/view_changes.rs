//! What a view change has to keep, and who has to learn of it.

use prost::Message;
use spider_core::crypto::Digest;
use spider_core::proto::consensus::Kind;
use spider_core::proto::{Proposal, ViewChange, message};
use spider_sim::adversaries::ForgedViewChange;
use spider_sim::{CallId, Fate, NodeId, Packet, World, ms, secs};

use crate::support::*;

/// Every way in which a replica learns of a decision without voting on it.
fn is_hearsay(packet: &Packet) -> bool {
    matches!(consensus_in(packet), Some(Kind::Decided(_)))
        || matches!(packet.message.kind, Some(message::Kind::Checkpoint(_)))
}

/// Has leader 0 propose a write that `left_out` never sees, and that only `committer` decides.
fn commit_on_one(world: &mut World, client: NodeId, committer: NodeId, left_out: NodeId) -> (CallId, Proposal) {
    let proposals = tap(
        world,
        |packet| busy_proposal(packet).is_some(),
        move |packet| match consensus_in(packet) {
            Some(Kind::Proposal(_)) => drop_if(packet.to == left_out),
            Some(Kind::Commit(_)) => drop_if(packet.to != committer),
            _ => drop_if(is_hearsay(packet)),
        },
    );
    let call = start_put(world, client);
    world.until("the write is decided", |world| world.has_run(call));
    let proposal = busy_proposal(&proposals.borrow()[0]).unwrap().clone();
    assert_eq!(world.decision(proposal.seq), Some(Digest::of(&proposal.batch).to_bytes()));
    for id in world.agreement() {
        assert_eq!(world.status(id).unwrap().seq >= proposal.seq, id == committer);
    }
    (call, proposal)
}

#[test]
fn p3_a_new_view_keeps_the_committed_value_against_a_forged_certificate_in_any_order() {
    for order in [[0, 1, 3], [0, 3, 1], [1, 0, 3], [1, 3, 0], [3, 0, 1], [3, 1, 0]] {
        let (mut world, client) = deploy(3, &[]);
        world.corrupt(0, Box::new(ForgedViewChange::claiming_later_certificates()));
        let (call, x) = commit_on_one(&mut world, client, 3, 2);

        // View 1 fails, so that the forged certificate can be from a later view than the true one.
        let is_for_view_2 =
            |signed: &spider_core::proto::Signed| ViewChange::decode(&signed.body[..]).unwrap().view == 2;
        world.intercept(move |packet| match consensus_in(packet) {
            Some(Kind::ViewChange(signed)) if is_for_view_2(signed) => Fate::Hold,
            Some(Kind::ViewChange(_) | Kind::Proposal(_) | Kind::Commit(_)) => Fate::Drop,
            _ => drop_if(is_hearsay(packet)),
        });
        let mut held = Vec::new();
        world.until("all have sent their view change", |world| {
            held.extend(world.take_held());
            order.iter().all(|sender| held.iter().any(|packet| packet.from == *sender))
        });
        let proposals = tap(
            &mut world,
            |packet| matches!(consensus_in(packet), Some(Kind::Proposal(proposal)) if proposal.view == 2),
            |packet| drop_if(is_hearsay(packet) || matches!(consensus_in(packet), Some(Kind::ViewChange(_)))),
        );
        for sender in order {
            world.inject(held.iter().find(|packet| packet.from == sender).unwrap().clone());
            world.run_for(ms(10));
        }
        world.wait(call).unwrap();

        let keeps_x = |packet: &Packet| matches!(consensus_in(packet), Some(Kind::Proposal(again)) if (again.seq, &again.batch) == (x.seq, &x.batch));
        assert!(proposals.borrow().iter().any(keeps_x));
        // One that comes after the quorum is not even looked at.
        assert!(world.attacks(0) > 0 && (order[2] == 0 || is_reported(&world, &[2], 0, "invalid view change")));
        world.conclude(&[client]);
    }
}

#[test]
fn p4_an_old_leader_learns_the_view_without_traffic() {
    for groups in SMALL {
        let (mut world, client) = deploy(4, groups);
        world.partition(&[0]);
        world.until("the others have a new leader", |world| ordering(world, 2).leader == world.name(1));
        world.reconnect();
        world.until("the old leader knows the new one", |world| ordering(world, 0).leader == world.name(1));
        world.kill(3);
        world.put(client);
        assert_eq!(world.view(), 1);
        world.conclude(&[client]);
    }
}

#[test]
fn p5_failed_views_double_the_timeout_and_leave_traffic_capped() {
    let (mut world, client) = deploy(5, &[]);
    world.intercept(|packet| drop_if(matches!(consensus_in(packet), Some(Kind::NewView(_) | Kind::Proposal(_)))));
    let call = start_put(&mut world, client);
    let mut fail_views_up_to = |view| {
        let (time, messages) = (world.now(), world.messages());
        world.until("more views have failed", |world| world.view() >= view);
        let taken = world.now() - time;
        (taken, (world.messages() - messages) / taken.as_secs().max(1))
    };
    let views = [4, 8, 12].map(&mut fail_views_up_to);
    let (early, late) = (views[1], views[2]);
    assert!(late.0 > early.0 * 3, "timeouts do not grow: {views:?}");
    assert!(late.1 < early.1 * 5 / 4 && late.1 < 300, "messages a second keep growing: {views:?}");

    world.reconnect();
    assert!(world.try_until(late.0 * 2, |world| world.outcome(call).is_some()), "service does not resume");
    assert_eq!(world.get(client), Some(call));
    world.conclude(&[client]);
}

#[test]
fn p22_a_committed_value_outlasts_a_wiped_voter_and_a_forgetful_liar() {
    let (mut world, client) = deploy(22, &[]);
    let (first, third, bystander) = (3, 2, 1);
    let (call, x) = commit_on_one(&mut world, client, first, bystander);
    world.corrupt(0, Box::new(ForgedViewChange::hiding_certificates()));
    world.partition(&[first]);
    world.wipe(third);
    world.start(third);

    // The liar, the bystander and the wiped replica would be a quorum in which nobody speaks of X.
    let votes = tap(
        &mut world,
        move |packet| {
            packet.from == third && matches!(consensus_in(packet), Some(Kind::ViewChange(_) | Kind::Prepare(_)))
        },
        |packet| drop_if(matches!(consensus_in(packet), Some(Kind::Proposal(proposal)) if proposal.view == 0)),
    );
    world.resign(0);
    world.run_for(secs(20));
    assert!(world.view() > 0 && world.attacks(0) > 0);
    assert!(votes.borrow().is_empty() && !is_serving(&world, third));
    assert!(world.status(bystander).unwrap().seq < x.seq);

    world.reconnect();
    world.wait(call).unwrap();
    assert_eq!(world.get(client), Some(call));
    world.conclude(&[client]);
}
