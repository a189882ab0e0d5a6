//! Catching up from peers that may lie.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use spider_core::crypto::{Digest, Domain};
use spider_core::proto::message::Kind;
use spider_core::proto::{Certificate, CheckpointClaim, Signature};
use spider_sim::adversaries::{Adversary, FalseWitness, ForgedCheckpoint};
use spider_sim::{Config, DiskFault, Fate, GroupShape, Key, Operation, Packet, World, ms, secs, signer_of};

use crate::support::*;

#[test]
fn p8_a_lying_responder_is_not_believed_whether_it_answers_first_or_last() {
    let liars: [fn() -> Box<dyn Adversary>; 2] = [|| Box::new(FalseWitness), || Box::new(ForgedCheckpoint)];
    for (liar, is_last) in liars.into_iter().flat_map(|liar| [(liar, false), (liar, true)]) {
        let (mut world, client) = deploy(8, &[GroupShape::RC]);
        let members = world.members(0);
        let (faulty, returning) = ([2, members[0]], [3, members[2], client]);
        world.kill(returning[0]);
        world.wipe(returning[1]);
        world.resign(0);
        world.until("the view has changed", |world| world.view() == 1);
        world.restart(0);
        for _ in 0..50 {
            world.put(client);
        }
        let directory = world.registry().directory.unwrap();

        faulty.iter().for_each(|&id| world.corrupt(id, liar()));
        world.intercept(move |packet| {
            match returning.contains(&packet.to) && faulty.contains(&packet.from) == is_last {
                true => Fate::Hold,
                false => Fate::Pass,
            }
        });
        returning.iter().for_each(|&id| world.restart(id));
        let (call, decided) = (start_put(&mut world, client), world.decided());
        world.until("all three are back", |world| {
            world.run_for(ms(20));
            world.take_held().into_iter().for_each(|packet| world.inject(packet));
            let is_back = |id| world.status(id).is_some_and(|status| status.serving && status.seq >= decided);
            is_back(returning[0]) && is_back(returning[1]) && world.outcome(call).is_some()
        });
        world.run_for(secs(1));

        assert!(world.outcome(call).unwrap().is_ok() && faulty.iter().all(|&id| world.attacks(id) > 0));
        assert!(ordering(&world, returning[0]).view < 4);
        assert_eq!(world.directory(client), Some(directory));
        world.conclude(&[client]);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Source {
    Slow,
    Lying,
    Dying,
}

#[test]
fn p9_a_transfer_leaves_a_bad_source_and_keeps_its_verified_chunks() {
    for source in [Source::Slow, Source::Lying, Source::Dying] {
        let mut config = spider_sim::Config::with_groups(&[GroupShape { faults: 2, ..GroupShape::RC }]);
        config.parameters.checkpoint_batches = 16;
        config.parameters.history_batches = 48;
        let (mut world, client) = deploy_with(9, config);
        for register in 0..120 {
            world.insist(client, Operation::PutLarge(Key::Register(register), 1000));
        }
        let (bad, wiped) = (world.members(0)[0], world.members(0)[4]);
        world.wipe(wiped);

        let (verified, served_by_bad) = (Rc::new(RefCell::new(BTreeSet::new())), Rc::new(RefCell::new(0)));
        let (chunks, served) = (Rc::clone(&verified), Rc::clone(&served_by_bad));
        world.intercept(move |packet| match &packet.message.kind {
            Some(Kind::Chunk(chunk)) if packet.to == wiped => {
                *served.borrow_mut() += usize::from(packet.from == bad);
                if packet.from == bad && *served.borrow() > 3 && source != Source::Lying {
                    return Fate::Hold;
                }
                if chunk.data.as_ref().is_some_and(|data| Digest::of(data).to_bytes() == chunk.digest) {
                    assert!(chunks.borrow_mut().insert(chunk.digest.clone()), "{source:?}: a chunk is fetched twice");
                }
                Fate::Pass
            }
            _ => Fate::Pass,
        });
        world.start(wiped);
        world.until("the source has served some chunks", |_| *served_by_bad.borrow() > 0);
        match source {
            Source::Slow => {}
            Source::Lying => world.corrupt(bad, Box::new(ForgedCheckpoint)),
            Source::Dying => world.kill(bad),
        }
        assert!(!is_serving(&world, wiped));
        world.until_caught_up(&[wiped]);

        assert!(verified.borrow().len() > 50 && *served_by_bad.borrow() < verified.borrow().len() / 8);
        assert!(source != Source::Lying || world.attacks(bad) > 0);
        assert!(source != Source::Slow || !world.take_held().is_empty());
        world.conclude(&[client]);
    }
}

#[test]
fn a_captured_group_cannot_push_its_checkpoint_on_a_healthy_replica() {
    let (mut world, client) = deploy(1, &[GroupShape::RC, GroupShape::RC]);
    let (healthy, captured) = (world.members(0), world.members(1));
    let group = world.status(captured[0]).unwrap().group;
    let claim = CheckpointClaim { group, seq: 1 << 60, digest: Digest::of(b"forged").to_bytes(), ..Default::default() };
    let body = spider_core::crypto::encode(&claim);
    let sign = |signer: u32| {
        let key = signer_of(world.name(captured[signer as usize]), world.genesis.cluster_id());
        Signature { signer, value: key.sign(Domain::Checkpoint, &body) }
    };
    let forged = Certificate { signatures: vec![sign(0), sign(1)], body };
    world.inject(Packet { from: healthy[1], to: healthy[0], message: Kind::Checkpoint(forged).into() });

    // With no batches, a replica that believed it would think itself stuck.
    world.agreement().into_iter().for_each(|id| world.freeze(id));
    assert!(!world.try_until(secs(3), |world| !world.status(healthy[0]).unwrap().caught_up));
    world.conclude(&[client]);
}

#[test]
fn a_member_follows_one_that_has_skipped_to_another_groups_checkpoint() {
    let mut config = Config::with_groups(&[GroupShape::RC; 2]);
    (config.parameters.history_batches, config.parameters.history_bytes) = (100_000, 1 << 30);
    let (mut world, client) = deploy_with(1, config);
    let [left, skipper, silent] = world.members(1)[..] else { panic!("a group has three members") };
    let interval = world.genesis.parameters().checkpoint_batches;
    load(&mut world, client);
    world.kill(skipper);
    run_batches(&mut world, 3 * interval);
    world.kill(silent);
    run_batches(&mut world, 6 * interval);
    world.dismiss_actors();

    world.intercept(move |packet| drop_if((packet.from, packet.to) == (left, skipper)));
    world.start(skipper);
    let seq = |world: &World, id| world.status(id).unwrap().seq;
    world.until("it has skipped ahead", |world| seq(world, skipper) > seq(world, left));
    world.reconnect();
    world.until_caught_up(&[left, skipper]);
    assert_eq!(world.status(left).unwrap().transfers, 1);
    world.start(silent);
    world.conclude(&[client]);
}

#[test]
fn a_crash_at_any_step_of_an_install_is_not_taken_for_damage() {
    for operations in 0.. {
        let (mut world, client) = deploy(9, &[]);
        load(&mut world, client);
        let interval = world.genesis.parameters().checkpoint_batches;
        run_batches(&mut world, 3 * interval);
        world.kill(3);
        run_batches(&mut world, 4 * interval);
        world.dismiss_actors();
        world.break_disk(3, DiskFault::DiesAfter(operations));
        world.start(3);
        let has_installed = |world: &World| world.status(3).is_some_and(|status| status.transfers > 0);
        world.until("it has installed a checkpoint, or died", |world| !world.is_up(3) || has_installed(world));
        let is_past_the_install = has_installed(&world);
        world.mend_disk(3);
        world.restart(3);
        world.until_caught_up(&[3]);
        if is_past_the_install {
            return assert!(operations > 10);
        }
    }
}
