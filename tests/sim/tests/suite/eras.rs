//! Changes of the agreement group as a whole.

use spider_core::canary::Canary;
use spider_core::client::CallError;
use spider_core::crypto::{Digest, Domain, encode};
use spider_core::level::Level;
use spider_core::proto::command::Kind as Command;
use spider_core::proto::message::Kind;
use spider_core::proto::{Certificate, Chain, CheckpointClaim, Era, Parameters, Signature};
use spider_sim::episodes::upgrade_and_raise;
use spider_sim::workload::Watcher;
use spider_sim::{Config, Fate, GroupShape, NodeId, Operation, Packet, Property, World, ms, secs, signer_of};

use crate::canaries::assert_caught_in;
use crate::support::*;

/// A certificate by these machines, whose places in their group are 0 and up.
fn forge(world: &World, by: &[NodeId], claim: &CheckpointClaim) -> Certificate {
    let body = encode(claim);
    let sign = |(signer, &id)| {
        let key = signer_of(world.name(id), world.genesis.cluster_id());
        Signature { signer, value: key.sign(Domain::Checkpoint, &body) }
    };
    Certificate { signatures: (0..).zip(by).map(sign).collect(), body }
}

#[test]
fn a_power_cut_on_every_replica_at_any_step_of_a_change_loses_nothing() {
    for groups in SMALL {
        for cut_after in (0..).map(|step| ms(3 * step)) {
            let (mut world, client) = deploy(1, groups);
            load(&mut world, client);
            let (era, newcomers) = plan_era(&mut world, &[2, 3], 2);
            newcomers.iter().for_each(|&id| world.start(id));
            world.call(world.admin, Operation::Command(Command::ProposeEra(era.clone())), secs(60));
            let has_ended = world.try_until(cut_after, |world| world.is_scrapped(0) && world.is_scrapped(1));
            world.replicas().into_iter().for_each(|id| world.restart(id));
            world.begin_era(&era);
            world.finish_era();
            world.conclude(&[client]);
            if has_ended {
                break;
            }
        }
    }
}

#[test]
fn a_region_that_slept_through_five_eras_catches_up_from_one_peer() {
    let (mut world, client) = deploy(2, &[GroupShape::RC, GroupShape::SC]);
    let (distant, asleep) = (world.add_client(1), world.members(1));
    world.put(distant);
    world.employ(Watcher::new(client));
    world.kill(distant);
    asleep.iter().for_each(|&id| world.kill(id));
    for _ in 0..5 {
        change_era(&mut world, &[], 4);
        world.put(client);
    }
    let others = world.members(0);
    others[1..].iter().for_each(|&other| asleep.iter().for_each(|&id| world.mute(other, id)));
    asleep.iter().for_each(|&id| world.start(id));
    world.until("the region has the chain", |world| asleep.iter().all(|&id| world.status(id).unwrap().era == 5));
    world.conclude(&[client, distant]);
}

#[test]
fn a_bad_proposal_is_refused_or_waits_and_the_cluster_goes_on() {
    let (mut world, client) = deploy(3, &[GroupShape::RC]);
    let newcomers = change_era(&mut world, &[1, 2, 3], 1);
    let (members, stranger) = (world.agreement(), world.provide_learner(3, 0));
    let with = |parameters| Era { parameters: Some(parameters), ..world.next_era(&members) };
    let (sound, now) = (world.next_era(&[1, 2, 3, stranger]), world.era.parameters().clone());
    let mistakes = [
        (client, sound.clone(), "admin"),
        (world.admin, world.next_era(&[0, 1, 2, 3]), "used before"),
        (world.admin, world.next_era(&[1, 2, 3, world.members(0)[0]]), "used before"),
        (world.admin, world.next_era(&[1, 2, 3]), "3f+1"),
        (world.admin, world.next_era(&[1, 2, 3, 3]), "of its own"),
        (world.admin, Era { number: 7, ..sound.clone() }, "the next is 2"),
        (world.admin, with(Parameters { pipeline: 0, ..now.clone() }), "pipeline"),
        (world.admin, with(Parameters { application: vec![0xff].into(), ..now }), "settings"),
    ];
    let refuses = |world: &mut World, by, command, cause: &str| match world.attempt(by, Operation::Command(command)) {
        Err(CallError::Refused(refusal)) => assert!(refusal.message.contains(cause), "{refusal:?} lacks {cause:?}"),
        other => panic!("{other:?} in place of {cause:?}"),
    };
    mistakes.into_iter().for_each(|(by, era, cause)| refuses(&mut world, by, Command::ProposeEra(era), cause));

    let (admin, other) = (world.admin, world.next_era(&members));
    assert!(world.propose(&sound));
    refuses(&mut world, admin, Command::ProposeEra(other), "under way");
    world.run_for(secs(90));
    world.put(client);
    assert_eq!((world.era.era(), ordering(&world, newcomers[0]).change.is_some()), (1, true));
    world.command(Command::CancelEra(2));
    refuses(&mut world, admin, Command::CancelEra(1), "no longer");
    world.scrap(stranger);
    world.write_off(stranger);
    change_era(&mut world, &members, 0);
    world.conclude(&[client]);
}

#[test]
fn an_era_whose_timeout_is_too_short_for_any_decision_orders_its_own_repair() {
    let (mut world, client) = deploy_with(4, Config { stretched: true, ..Config::with_groups(&[]) });
    let sound = world.era.parameters().clone();
    for parameters in [Parameters { view_timeout_ms: 1, heartbeat_ms: 1, ..sound.clone() }, sound] {
        world.begin_era(&Era { parameters: Some(parameters), ..world.next_era(&world.agreement()) });
        world.finish_era();
    }
    world.conclude(&[client]);
}

#[test]
fn a_second_handover_from_retired_keys_is_an_alarm_and_no_stop() {
    let (mut world, client) = deploy(5, &[GroupShape::RC]);
    let members = change_era(&mut world, &[], 4);
    let next = Some(Era { number: 1, first_seq: 1001, ..world.genesis.definition().clone() });
    let claim = CheckpointClaim { seq: 1000, digest: Digest::of(b"rival").to_bytes(), next, ..Default::default() };
    let rival = Chain { handovers: vec![forge(&world, &[0, 1, 2], &claim)], checkpoint: None };
    let executor = world.members(0)[0];
    world.put(client);
    for (from, to) in [(client, executor), (world.admin, members[0])] {
        world.inject(Packet { from, to, message: Kind::Chain(rival.clone()).into() });
        let status = world.status(to).unwrap();
        assert_eq!((status.era, status.forked_era), (1, Some(0)));
    }
    world.conclude(&[client]);
}

#[test]
fn six_members_in_three_zones_survive_the_loss_of_any_zone() {
    for zone in [[0, 1], [2, 3], [4, 5]] {
        let config = Config { spares: 2, weighted: false, ..Config::with_groups(&[GroupShape::RC]) };
        let (mut world, client) = deploy_with(6, config);
        zone.into_iter().for_each(|id| world.kill(id));
        world.put(client);
        world.kill((zone[1] + 1) % 6);
        let write = start_put(&mut world, client);
        assert!(!world.try_until(secs(10), |world| world.has_run(write)), "three of six have ordered it");
        world.conclude(&[client]);
    }
}

#[test]
fn with_two_witnesses_a_captured_region_cannot_feed_its_state_to_another() {
    for witnesses in [1, 2] {
        let mut config = Config::with_groups(&[GroupShape::RC; 3]);
        config.parameters.checkpoint_witnesses = witnesses;
        let (mut world, client) = deploy_with(7, config);
        let (stranded, captured) = (world.members(1), world.members(2));
        stranded.iter().for_each(|&id| world.kill(id));
        load(&mut world, client);
        run_batches(&mut world, 100);

        let (group, digest) = (world.status(captured[0]).unwrap().group, Digest::of(b"forged").to_bytes());
        let claim = CheckpointClaim { group, seq: 1 << 40, digest: digest.clone(), ..Default::default() };
        let forged = Kind::Checkpoint(forge(&world, &captured[..2], &claim));
        let (victim, wants_it) = (stranded[0], Some(Kind::AskChunk(digest)));
        let is_true_offer =
            move |packet: &Packet| packet.to == victim && matches!(packet.message.kind, Some(Kind::Checkpoint(_)));
        let asked = tap(
            &mut world,
            move |packet| packet.message.kind == wants_it,
            move |packet| drop_if(is_true_offer(packet)),
        );
        stranded.iter().for_each(|&id| world.start(id));
        world.until("it turns to other regions", |world| world.is_connected(victim, captured[0]));
        world.inject(Packet { from: captured[0], to: victim, message: forged.into() });
        world.run_for(secs(1));
        assert_eq!(asked.borrow().is_empty(), witnesses == 2);
        if witnesses == 2 {
            world.intercept(|_| Fate::Pass);
            world.conclude(&[client]);
        }
    }
}

#[test]
fn a_distant_learner_catches_up_although_checkpoints_come_faster_than_it_can_fetch_one() {
    let mut config = Config::with_groups(&[]);
    (config.parameters.checkpoint_batches, config.parameters.history_batches) = (2, 6);
    let (mut world, client) = deploy_with(8, config);
    (0..4).for_each(|_| load(&mut world, client));
    run_batches(&mut world, 50);
    let distant = world.provide_learner(3, 10);
    let era = world.next_era(&[1, 2, 3, distant]);
    world.start(distant);
    world.begin_era(&era);
    world.finish_era();
    world.conclude(&[client]);
}

/// The seeds whose runs change the era several times.
fn era_seeds() -> impl Iterator<Item = u64> {
    (0..8000).filter(|seed| seed % 20 >= 17)
}

#[test]
fn a_handover_one_signature_short_is_caught() {
    assert_caught_in(era_seeds(), Canary::HandoverOneShort, &[Property::Eras]);
}

#[test]
fn copies_counted_across_eras_are_caught() {
    assert_caught_in(
        era_seeds(),
        Canary::CopiesAcrossEras,
        &[Property::EqualDigests, Property::ExactlyOnce, Property::Blame],
    );
}

#[test]
fn a_wiped_learner_that_votes_is_caught() {
    assert_caught_in(era_seeds(), Canary::WipedLearnerVotes, &[Property::OneVote]);
}

#[test]
fn a_founder_that_missed_both_the_raise_and_its_own_leaving_retires() {
    for absent in 0..4 {
        let (mut world, client) = deploy_with(9, Config { level: Level::FIRST, ..Config::with_groups(&[]) });
        world.intercept(move |packet| drop_if(packet.to == absent));
        upgrade_and_raise(&mut world, client);
        world.kill(absent);
        world.intercept(|_| Fate::Pass);
        let staying: Vec<_> = (0..4).filter(|id| *id != absent).collect();
        let (era, newcomers) = plan_era(&mut world, &staying, 1);
        world.start(newcomers[0]);
        world.begin_era(&era);
        run_batches(&mut world, 10);
        world.start(absent);
        world.until("the founder retires", |world| world.is_scrapped(absent));
        world.conclude(&[client]);
    }
}
