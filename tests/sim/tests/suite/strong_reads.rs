//! Strong reads that are not ordered. Each scenario would give a stale one but for a single rule, as its canary shows.

use spider_core::canary::{Canary, release};
use spider_core::proto::consensus::Kind as Consensus;
use spider_core::proto::message::Kind;
use spider_sim::adversaries::StaleReads;
use spider_sim::{Answer, Fate, GroupShape, NodeId, Operation, PATIENCE, Packet, World, ms, secs};

use crate::support::*;

/// A cluster with a writer at home, and a reader in the other region that has read once.
fn two_regions() -> (World, NodeId, NodeId) {
    let (mut world, writer) = deploy(1, &[GroupShape::RC; 2]);
    let reader = world.add_client(1);
    world.get(reader);
    (world, writer, reader)
}

/// Writes, and reads while the faults last. They end before the read would be ordered instead.
fn reads_the_write(world: &mut World, writer: NodeId, reader: NodeId) -> bool {
    let written = world.put(writer);
    let read = world.call(reader, Operation::Get(REGISTER), PATIENCE);
    world.run_for(ms(600));
    world.reconnect();
    world.wait(read).unwrap() == Answer::Value(Some(written))
}

fn assert_rests_on(canary: Canary, scenario: fn() -> bool) {
    assert!(scenario(), "the read is stale");
    release(Some(canary));
    let caught = std::panic::catch_unwind(scenario);
    release(None);
    assert!(!caught.unwrap_or(false), "the scenario does not catch {canary:?}");
}

fn carries_batches(packet: &Packet, to: &[NodeId]) -> bool {
    to.contains(&packet.to) && matches!(packet.message.kind, Some(Kind::CommitChannel(_)))
}

#[test]
fn a_strong_read_sends_nothing_through_the_order() {
    let (mut world, writer, reader) = two_regions();
    let written = world.put(writer);
    let ordered = tap(&mut world, |packet| matches!(packet.message.kind, Some(Kind::Request(_))), |_| Fate::Pass);
    assert_eq!(world.get(reader), Some(written));
    assert!(ordered.borrow().is_empty());
}

#[test]
fn a_liar_and_a_lagging_member_do_not_make_a_barrier() {
    assert_rests_on(Canary::BarrierOfFewReports, || {
        let (mut world, writer, reader) = two_regions();
        let behind = world.members(1);
        world.corrupt(2, Box::new(StaleReads { report: 0 }));
        world.intercept(move |packet| {
            drop_if(carries_batches(packet, &behind) || (packet.to == 3 && consensus_in(packet).is_some()))
        });
        reads_the_write(&mut world, writer, reader)
    });
}

#[test]
fn members_that_have_voted_and_not_delivered_hold_the_barrier() {
    assert_rests_on(Canary::ReportsLeaveOutVotes, || {
        let (mut world, writer, reader) = two_regions();
        let behind = world.members(1);
        world.corrupt(1, Box::new(StaleReads { report: 0 }));
        // Just after a heartbeat, so that the write gets the next slot.
        world.run_for(secs(1));
        run_batches(&mut world, 1);
        world.until_caught_up(&behind);
        world.intercept(move |packet| {
            let would_decide = consensus_in(packet).is_some_and(|kind| !matches!(kind, Consensus::Proposal(_)));
            drop_if(carries_batches(packet, &behind) || ([2, 3].contains(&packet.to) && would_decide))
        });
        reads_the_write(&mut world, writer, reader)
    });
}

#[test]
fn the_members_of_an_era_that_has_ended_make_no_barrier() {
    assert_rests_on(Canary::ReportsOutliveEra, || {
        let (mut world, writer, reader) = two_regions();
        let (founders, behind) = (world.agreement(), world.members(1));
        let (era, newcomers) = plan_era(&mut world, &[], 4);
        newcomers.iter().for_each(|&id| world.start(id));
        world.intercept(move |packet| {
            let is_news = (packet.message.era > 0 && packet.from != reader)
                || matches!(packet.message.kind, Some(Kind::Chain(_)));
            drop_if(is_news && (founders.contains(&packet.to) || behind.contains(&packet.to)))
        });
        world.begin_era(&era);
        reads_the_write(&mut world, writer, reader)
    });
}

#[test]
fn a_liar_cannot_pin_a_strong_read_at_an_old_revision() {
    assert_rests_on(Canary::StrongPinTooLow, || {
        let (mut world, writer, reader) = two_regions();
        let [liar, _, slow] = world.members(1)[..] else { panic!("a group has three members") };
        world.corrupt(liar, Box::new(StaleReads { report: 0 }));
        (0..3).all(|_| {
            world.intercept(move |packet| drop_if(packet.from == slow && packet.to == reader));
            reads_the_write(&mut world, writer, reader)
        })
    });
}

#[test]
fn false_reports_and_a_change_of_leader_delay_no_strong_read() {
    let (mut world, writer, reader) = two_regions();
    world.corrupt(3, Box::new(StaleReads { report: u64::MAX }));
    let written = world.put(writer);
    let ordered = tap(&mut world, |packet| matches!(packet.message.kind, Some(Kind::Request(_))), |_| Fate::Pass);
    world.resign(0);
    for _ in 0..20 {
        assert_eq!(world.get(reader), Some(written));
    }
    assert!(world.view() > 0 && world.attacks(3) > 0 && ordered.borrow().is_empty());
}
