//! Each adversary on its own, in each place where it can do harm. Its attack must take place.

use spider_sim::adversaries::{AGAINST_AGREEMENT, AGAINST_ANY_GROUP, AS_CLIENT, Recruit};
use spider_sim::workload::{Intruder, Tenant, Watcher, put_client};
use spider_sim::{Config, GroupShape, NodeId, SCRATCH_PREFIX, World, secs};

use crate::support::*;

/// Runs with load, a view change and a replica that has to catch up, so that every part of the protocol is in use.
fn withstand(mut config: Config, name: &str, recruit: Recruit, place: impl Fn(&mut World) -> Vec<NodeId>) {
    if name == "false carrier" {
        // So that the load's requests count as large.
        config.parameters.checkpoint_bytes = 600;
    }
    let (mut world, client) = deploy_with(1, config);
    let faulty = place(&mut world);
    for &id in &faulty {
        let adversary = recruit(&mut world.dice);
        world.corrupt(id, adversary);
    }
    world.employ(spider_sim::workload::User::new(client, 2, 150));
    world.employ(Watcher::new(client));
    world.employ(Tenant::new(client));
    let straggler = *world.replicas().last().unwrap();
    world.kill(straggler);
    world.run_for(secs(2));
    world.start(straggler);
    world.run_for(secs(2));
    world.resign(world.leader());
    world.run_for(secs(1));
    assert!(world.attacks(faulty[0]) > 0, "the {name} never attacked");
    world.conclude(&[client]);
}

#[test]
fn the_agreement_group_withstands_each_adversary() {
    for (name, recruit) in AGAINST_AGREEMENT.iter().chain(AGAINST_ANY_GROUP) {
        withstand(Config::with_groups(&[GroupShape::SC, GroupShape::RC]), name, *recruit, |_| vec![0]);
    }
}

#[test]
fn an_execution_group_withstands_each_adversary() {
    for shape in [GroupShape::RC, GroupShape::SC] {
        for (name, recruit) in AGAINST_ANY_GROUP {
            withstand(Config::with_groups(&[shape]), name, *recruit, |world| world.members(0)[..1].to_vec());
        }
    }
}

#[test]
fn a_stretched_group_with_weighted_votes_withstands_two_heavy_adversaries() {
    for (name, recruit) in AGAINST_AGREEMENT {
        let config = Config { faults: 2, spares: 1, stretched: true, ..Config::with_groups(&[]) };
        withstand(config, name, *recruit, |_| vec![0, 1]);
    }
}

#[test]
fn a_faulty_client_harms_only_itself() {
    for groups in SMALL {
        for (name, recruit) in AS_CLIENT {
            withstand(Config::with_groups(groups), name, *recruit, |world| {
                let client = world.provide_client(0);
                world.command(put_client(world, client, SCRATCH_PREFIX));
                world.employ(Intruder { client });
                vec![client]
            });
        }
    }
}
