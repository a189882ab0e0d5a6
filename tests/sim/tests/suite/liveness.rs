//! Members that try to stop or slow the others.

use spider_core::canary::{Canary, release};
use spider_core::crypto::Domain;
use spider_core::level::Level;
use spider_core::node::Peer;
use spider_core::proto::{Empty, Entry, Message, Request, command, entry, message};
use spider_core::types::{Seq, SessionId};
use spider_sim::adversaries::{Adversary, Context, Dawdler, Delay, Rejoiner, RotatingCensor};
use spider_sim::{Config, GroupShape, NodeId, Operation, World, ms, secs};

use crate::support::*;

/// The default timeouts, at which the bounds are stated.
fn config(level: Level, groups: &[GroupShape]) -> Config {
    let mut config = Config { level, ..Config::with_groups(groups) };
    let limits = &mut config.parameters;
    (limits.view_timeout_ms, limits.heartbeat_ms, limits.pipeline) = (1000, 1000, 8);
    (limits.checkpoint_batches, limits.history_batches) = (64, 4096);
    config
}

fn at_each_level(scenario: impl Fn(World, NodeId)) {
    for level in [Level::FIRST, Level::NEWEST] {
        let (world, client) = deploy_with(level.number().into(), config(level, &[GroupShape::RC]));
        scenario(world, client);
    }
}

fn writes_within(world: &mut World, client: NodeId, seconds: u64) -> bool {
    let call = start_put(world, client);
    world.try_until(secs(seconds), |world| world.outcome(call).is_some())
}

#[test]
fn a_leader_that_censors_while_it_leaves_each_follower_out_in_turn_is_replaced() {
    for canary in [Some(Canary::LagExcusesCensor), None] {
        release(canary);
        at_each_level(|mut world, client| {
            world.corrupt(0, Box::<RotatingCensor>::default());
            world.run_for(secs(2));
            assert_eq!(writes_within(&mut world, client, if canary.is_some() { 30 } else { 4 }), canary.is_none());
            assert_eq!(world.view() > 0, canary.is_none());
        });
    }
}

/// It orders everything but proofs.
struct ProofCensor;

impl Adversary for ProofCensor {
    fn admit(&mut self, _: &mut Context<'_>, _: Peer, message: &Message) -> bool {
        !matches!(message.kind, Some(message::Kind::Order(Entry { kind: Some(entry::Kind::Proof(_)) })))
    }
}

#[test]
fn a_leader_that_never_orders_a_proof_is_replaced_though_each_is_superseded() {
    at_each_level(|mut world, client| {
        world.corrupt(0, Box::new(ProofCensor));
        world.add_group(1, GroupShape::RC);
        let started = world.now();
        while !world.registry().directory.unwrap().groups.iter().all(|group| group.active) {
            world.command(command::Kind::Checkpoint(Empty {}));
            world.run_for(ms(200));
            assert!(world.now() < started + secs(10), "the group stays joining");
        }
        assert!(world.view() > 0);
        world.conclude(&[client]);
    });
}

#[test]
fn a_member_that_rejoins_again_and_again_unseats_one_leader() {
    for (canary, views) in [(Some(Canary::TrustRejoiners), 5..100), (None, 1..3)] {
        release(canary);
        at_each_level(|mut world, client| {
            world.corrupt(0, Box::<Rejoiner>::default());
            world.run_for(secs(60));
            assert!(views.contains(&world.view()), "view {} with {canary:?}", world.view());
            assert!(writes_within(&mut world, client, 4));
        });
    }
}

#[test]
fn a_leader_far_slower_than_its_group_is_replaced() {
    for delay in [Delay::Requests(400), Delay::Requests(90), Delay::Proposals(90), Delay::Proposals(5)] {
        at_each_level(|mut world, client| {
            world.corrupt(0, Box::new(Dawdler::new(delay)));
            let started = world.now();
            while world.view() == 0 {
                world.put(client);
                assert!(world.now() < started + secs(5), "{delay:?} goes unpunished");
            }
            world.conclude(&[client]);
        });
    }
}

#[test]
fn a_client_that_hides_its_requests_from_the_leader_does_not_unseat_it() {
    let (mut world, client) = deploy_with(3, config(Level::NEWEST, &[]));
    world.mute(client, 0);
    let started = world.now();
    while world.now() < started + secs(20) {
        world.insist(client, Operation::Put(REGISTER));
    }
    assert_eq!(world.view(), 0);
}

#[test]
fn a_group_in_which_every_leader_is_slow_settles_on_one() {
    let (mut world, client) = deploy_with(4, config(Level::NEWEST, &[]));
    world.intercept(
        |packet| if busy_proposal(packet).is_some() { spider_sim::Fate::Hold } else { spider_sim::Fate::Pass },
    );
    load(&mut world, client);
    let mut view_after = |seconds: u64| {
        for _ in 0..seconds * 10 {
            world.run_for(ms(100));
            world.take_held().into_iter().for_each(|packet| world.inject(packet));
        }
        world.view()
    };
    let settled = view_after(120);
    assert!((2..8).contains(&settled), "view {settled}");
    assert_eq!(view_after(180), settled);
}

/// It fills the others' pools with requests of sessions that can never open.
struct Stuffer(u64);

impl Adversary for Stuffer {
    fn tick(&mut self, cx: &mut Context<'_>) {
        let burst = (cx.true_time.as_millis() as u64).saturating_sub(self.0).min(50);
        self.0 = cx.true_time.as_millis() as u64;
        for _ in 0..4 * burst {
            let session =
                SessionId { client: cx.signer.public_key(), instance: 0, nonce: cx.dice.any(), birth: Seq(1) };
            let request = Request {
                session: session.to_bytes(),
                counter: 1,
                operations: vec!["junk".into()],
                ..Request::default()
            };
            let order = message::Kind::Order(entry::Kind::Request(cx.signer.seal(Domain::Request, &request)).into());
            cx.genesis.agreement_keys().iter().for_each(|key| cx.lie(Peer::Replica(*key), order.clone()));
        }
    }
}

#[test]
fn a_member_that_stuffs_the_pools_neither_unseats_the_leader_nor_fills_a_follower() {
    let (mut world, client) = deploy_with(5, config(Level::NEWEST, &[]));
    world.corrupt(3, Box::new(Stuffer(0)));
    let started = world.now();
    while world.now() < started + secs(4) {
        assert!(writes_within(&mut world, client, 1));
        assert!((0..3).all(|id| ordering(&world, id).waiting_requests <= 513));
    }
    assert_eq!(world.view(), 0);
}
