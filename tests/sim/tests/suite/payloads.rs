//! Each payload is carried and checked once, and comes all the same if its carrier lies.

use prost::Message as _;
use spider_core::level::Level;
use spider_core::node::Peer;
use spider_core::proto::message::Kind;
use spider_core::proto::{Message, consensus};
use spider_sim::adversaries::{Adversary, Context, FalseCarrier, PartialAccept};
use spider_sim::{Config, Fate, GroupShape, NodeId, Operation, Packet, World, secs};

use crate::support::*;

const LARGE: usize = 8192;

/// How often a large value travels when it is put: to and from the agreement group, and within it.
fn copies_of_a_put(world: &mut World, client: NodeId) -> [usize; 3] {
    let sent = tap(world, |packet| packet.message.encoded_len() >= LARGE, |_| Fate::Pass);
    world.insist(client, Operation::PutLarge(REGISTER, LARGE));
    world.run_for(secs(1));
    let count = |is_it: fn(&Kind) -> bool| {
        sent.borrow().iter().filter(|it| it.message.kind.as_ref().is_some_and(is_it)).count()
    };
    [
        count(|kind| matches!(kind, Kind::RequestChannel(_))),
        count(|kind| matches!(kind, Kind::CommitChannel(_))),
        count(|kind| matches!(kind, Kind::Consensus(_))),
    ]
}

#[test]
fn from_level_2_a_large_value_reaches_each_replica_once() {
    for (level, copies) in [(Level::FIRST, [12, 12, 3]), (Level::NEWEST, [4, 3, 0])] {
        let (mut world, client) = deploy_with(1, Config { level, ..Config::with_groups(&[GroupShape::RC]) });
        assert_eq!(copies_of_a_put(&mut world, client), copies);
    }
}

#[test]
fn a_carrier_that_withholds_or_swaps_loses_the_role() {
    for lie in [FalseCarrier::Withholds, FalseCarrier::Swaps] {
        let (mut world, client) = deploy(2, &[GroupShape::RC]);
        let (members, liar) = (world.members(0), 1);
        world.corrupt(liar, Box::new(lie));
        world.corrupt(members[0], Box::new(lie));
        copies_of_a_put(&mut world, client);
        world.until_caught_up(&members[1..]);
        assert!(world.attacks(liar) > 0);
        let is_asked = |packet: &Packet| {
            matches!(
                spider_sim::adversaries::channel_of(&packet.message),
                Some(spider_core::proto::channel::Kind::Want(_))
            )
        };
        let asked = tap(&mut world, is_asked, |_| Fate::Pass);
        world.insist(client, Operation::PutLarge(REGISTER, LARGE));
        world.run_for(secs(1));
        assert_eq!(asked.borrow().len(), 0, "{lie:?}");
        world.conclude(&[client]);
    }
}

#[test]
fn a_follower_that_lacks_a_request_fetches_the_batch_before_it_votes() {
    let (mut world, client) = deploy(3, &[GroupShape::RC]);
    world.kill(3);
    let is_fetched = |packet: &Packet| matches!(consensus_in(packet), Some(consensus::Kind::FetchedBatch(_)));
    let lacks =
        |packet: &Packet| drop_if(packet.to == 2 && matches!(packet.message.kind, Some(Kind::RequestChannel(_))));
    let fetched = tap(&mut world, is_fetched, lacks);
    world.insist(client, Operation::PutLarge(REGISTER, LARGE));
    assert_eq!((fetched.borrow().len(), world.view()), (1, 0));
}

#[test]
fn one_replica_gives_a_read_and_another_its_digest() {
    let (mut world, client) = deploy(4, &[GroupShape::RC]);
    world.insist(client, Operation::PutLarge(REGISTER, LARGE));
    world.get(client);
    let answers = tap(&mut world, |packet| matches!(packet.message.kind, Some(Kind::Answer(_))), |_| Fate::Pass);
    (0..3).for_each(|_| _ = world.get(client));
    let answers = answers.borrow();
    let mut whole: Vec<_> = answers.iter().filter(|it| it.message.encoded_len() >= LARGE).map(|it| it.from).collect();
    whole.sort();
    assert_eq!((answers.len(), whole), (6, world.members(0)));
}

struct BadSignatures;

impl Adversary for BadSignatures {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, mut message: Message) {
        let Some(Kind::Request(signed)) = &mut message.kind else { return cx.send(to, message) };
        signed.signature = vec![7; 64].into();
        cx.lie(to, message);
    }
}

#[test]
fn a_bad_signature_is_never_ordered_and_gets_no_forwarder_blamed() {
    let (mut world, client) = deploy(5, &[GroupShape::RC]);
    let forger = world.add_client(0);
    world.corrupt(forger, Box::new(BadSignatures));
    let forwarded =
        tap(&mut world, |packet| matches!(packet.message.kind, Some(Kind::RequestChannel(_))), |_| Fate::Pass);
    let before = world.get(client);
    start_put(&mut world, forger);
    world.run_for(secs(5));
    assert!(!forwarded.borrow().is_empty());
    assert_eq!(world.get(client), before);
    assert!(world.agreement().into_iter().all(|id| world.status(id).unwrap().offences.is_empty()));
}

#[test]
fn a_healthy_group_sends_no_commit_and_one_with_a_partial_accept_keeps_its_leader() {
    let (mut world, client) = deploy(6, &[GroupShape::RC]);
    let commits =
        tap(&mut world, |packet| matches!(consensus_in(packet), Some(consensus::Kind::Commit(_))), |_| Fate::Pass);
    (0..10).for_each(|_| _ = world.put(client));
    assert_eq!(commits.borrow().len(), 0);
    world.corrupt(3, Box::new(PartialAccept));
    (0..10).for_each(|_| _ = world.put(client));
    assert!(!commits.borrow().is_empty() && world.view() == 0);
    world.conclude(&[client]);
}
