//! Small damage stays small, on any number of replicas.

use spider_core::canary::Canary;
use spider_core::proto::message;
use spider_sim::{Config, GroupShape, Key, NodeId, Operation, Packet, Property, World, secs};

use crate::canaries::assert_caught;
use crate::support::*;

/// A deployment with a few checkpoints, whose history no longer starts at the first batch.
fn filled(seed: u64, groups: &[GroupShape]) -> (World, NodeId) {
    let (mut world, client) = deploy(seed, groups);
    (0..80).for_each(|number| _ = world.insist(client, Operation::Put(Key::Register(number % 3))));
    (world, client)
}

/// The group that holds the data.
fn holders(world: &World) -> Vec<NodeId> {
    world.group_of(*world.replicas().last().unwrap()).0
}

fn has_set_aside(world: &World, id: NodeId, name: &str) -> bool {
    world.files(id).iter().any(|path| path.starts_with(&format!("damaged/{name}")))
}

fn condition(world: &World, id: NodeId) -> String {
    world.status(id).unwrap_or_default().condition
}

#[test]
fn ordinary_seeds_find_a_group_that_empties_itself() {
    assert_caught(Canary::DiscardOnDamage, &[Property::Progress]);
}

#[test]
fn running_replicas_find_and_replace_chunks_that_nobody_reads() {
    for groups in SMALL {
        let (mut world, client) = filled(1, groups);
        let replicas = world.replicas();
        world.rot_chunks(0, 6);
        world.rot_chunks(*replicas.last().unwrap(), 6);
        let is_clean = |world: &World, id| {
            let chunks = world.files(id).into_iter().filter(|path| path.starts_with("store/chunks/"));
            chunks.count() == world.sound_chunks(id).len()
        };
        assert!(replicas.iter().all(|&id| !is_clean(&world, id)));
        world.until("every chunk is sound", |world| replicas.iter().all(|&id| is_clean(world, id)));
        let repaired = replicas.iter().filter_map(|&id| world.status(id)).map(|status| status.repaired_chunks);
        assert!(repaired.sum::<u64>() >= replicas.len() as u64);
        world.conclude(&[client]);
    }
}

#[test]
fn replicas_that_cannot_open_their_stores_mend_each_other() {
    for (seed, groups) in (0..9).zip(SMALL.into_iter().cycle()) {
        let (mut world, client) = filled(seed, groups);
        let (written, replicas) = (world.put(client), world.replicas());
        world.rot_chunks(0, 100);
        world.rot_chunks(*replicas.last().unwrap(), 100);
        replicas.iter().for_each(|&id| world.restart(id));
        assert_eq!(world.get(client), Some(written));
        assert!(world.tally().get("stores mended") > 1);
        assert!(replicas.iter().all(|&id| !has_set_aside(&world, id, "")));
        world.conclude(&[client]);
    }
}

#[test]
fn a_replica_whose_peers_have_moved_on_takes_a_later_checkpoint() {
    for victim in [1, 5] {
        let (mut world, client) = filled(3, &[GroupShape::RC]);
        world.kill(victim);
        let own = world.sound_chunks(victim);
        let peers: Vec<_> = world.group_of(victim).0.into_iter().filter(|id| *id != victim).collect();
        load(&mut world, client);
        world.until("the peers have none of its chunks", |world| {
            peers.iter().all(|&id| world.sound_chunks(id).iter().all(|path| !own.contains(path)))
        });
        own.iter().for_each(|path| world.damage_file(victim, path));
        world.start(victim);
        world.until_caught_up(&[victim]);
        assert!(!has_set_aside(&world, victim, ""));
        world.conclude(&[client]);
    }
}

#[test]
fn chunks_that_are_bad_in_a_whole_group_come_from_another() {
    let (mut world, client) = filled(4, &[GroupShape::RC, GroupShape::SC]);
    for id in world.members(0) {
        world.kill(id);
        world.sound_chunks(id).iter().for_each(|path| world.damage_file(id, path));
        world.start(id);
    }
    world.conclude(&[client]);
}

#[test]
fn without_a_good_copy_a_replica_keeps_everything_and_says_why() {
    let (mut world, client) = filled(5, &[GroupShape::RC]);
    let (written, group) = (world.put(client), holders(&world));
    group.iter().for_each(|&id| world.kill(id));
    let (victim, chunks) = (group[0], world.sound_chunks(group[0]));
    chunks.iter().for_each(|path| world.damage_file(victim, path));
    let files = world.files(victim);
    world.start(victim);
    world.until("it says why", |world| condition(world, victim).contains("no replica in reach has"));
    world.run_for(secs(60));
    assert!(world.files(victim) == files && !is_serving(&world, victim));
    group[1..].iter().for_each(|&id| world.start(id));
    world.until("it serves", |world| is_serving(world, victim));
    assert_eq!(world.get(client), Some(written));
    world.conclude(&[client]);
}

#[test]
fn damage_to_every_index_catalog_or_identity_costs_no_log() {
    for (seed, groups) in (0..).zip(SMALL) {
        let (mut world, client) = filled(seed, groups);
        let replicas = world.replicas();
        for part in ["store/index", "store/catalog", "identity"] {
            let (written, mended) = (world.put(client), world.tally().get("stores mended"));
            for &id in &replicas {
                if part == "store/index" {
                    world.damage_index(id);
                } else {
                    world.damage_file(id, part);
                    world.restart(id);
                }
            }
            world.until("all are mended", |world| world.tally().get("stores mended") >= mended + replicas.len() as u64);
            assert_eq!(world.get(client), Some(written), "{part}");
        }
        assert!(replicas.iter().all(|&id| !has_set_aside(&world, id, "")));
        world.conclude(&[client]);
    }
}

#[test]
fn a_replica_whose_log_is_ahead_of_its_store_takes_no_earlier_checkpoint() {
    let (mut world, client) = deploy_with(6, Config::with_groups(&[GroupShape::RC]));
    let (victim, laggard) = (1, 2);
    let stable = |world: &World, id| world.status(id).unwrap_or_default().checkpoint_seq;
    load(&mut world, client);
    world.until("there is a checkpoint", |world| stable(world, laggard) > 0);
    let old = stable(&world, laggard);
    world.partition(&[laggard]);
    world.until("the others are far ahead", |world| stable(world, victim) > old + 100);
    let floor = stable(&world, victim);

    world.kill(victim);
    world.sound_chunks(victim).iter().for_each(|path| world.damage_file(victim, path));
    world.damage_file(victim, "store/catalog");
    world.reconnect();
    world.partition(&[victim, laggard]);
    let is_offer =
        move |packet: &Packet| packet.to == victim && matches!(packet.message.kind, Some(message::Kind::Checkpoint(_)));
    let offers = tap(&mut world, is_offer, |_| drop_if(false));
    world.start(victim);
    world.run_for(secs(20));
    assert!(!offers.borrow().is_empty() && condition(&world, victim).contains("lost its catalog"));

    world.reconnect();
    world.until("it votes", |world| is_serving(world, victim));
    assert!(stable(&world, victim) >= floor && !has_set_aside(&world, victim, "log"));
    world.conclude(&[client]);
}

#[test]
fn chunks_without_catalog_or_manifest_stay_until_a_checkpoint_is_in_hand() {
    let (mut world, client) = filled(8, &[GroupShape::RC]);
    let group = holders(&world);
    group.iter().for_each(|&id| world.kill(id));
    for path in world.sound_chunks(group[0]).into_iter().chain(["store/catalog".into()]) {
        world.edit_file(group[0], &path, |bytes| {
            bytes.truncate(if bytes.starts_with(b"SPCH") { usize::MAX } else { 0 })
        });
    }
    let chunks = world.sound_chunks(group[0]);
    world.start(group[0]);
    world.run_for(secs(20));
    assert!(!chunks.is_empty() && world.sound_chunks(group[0]) == chunks);
    world.conclude(&[client]);
}

#[test]
fn a_damaged_log_costs_the_log_and_not_the_store() {
    let (mut world, client) = filled(7, &[]);
    world.kill(1);
    let chunks = world.sound_chunks(1);
    world.damage_file(1, "log/segments");
    world.partition(&[1]);
    world.start(1);
    world.until("it waits to rejoin", |world| condition(world, 1).contains("no record of its votes"));
    assert!(has_set_aside(&world, 1, "log") && world.status(1).unwrap().checkpoint_seq > 0);
    assert!(chunks.iter().filter(|path| world.sound_chunks(1).contains(path)).count() > 1);
    world.conclude(&[client]);
}
