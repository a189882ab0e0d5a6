//! Memory and disk stay bounded. The memory checker weighs each process when it ends.

use spider_core::limits::{MAX_OPERATION_BYTES, MIB};
use spider_core::node::Peer;
use spider_sim::adversaries::Flooder;
use spider_sim::{Config, GroupShape, NodeId, Operation, SCRATCH_PREFIX, World, ms, secs, workload};

use crate::support::*;

const VALUE_BYTES: usize = 8 * 1024;
const WRITES: usize = 600;

#[test]
fn p7_frozen_replicas_and_groups_cost_bounded_memory_and_catch_up_under_load() {
    let leader = |_: &World| vec![0];
    let follower_and_member = |world: &World| vec![3, world.members(0)[0], world.members(1)[0]];
    let whole_group = |world: &World| world.members(1);
    for victims in [leader, follower_and_member, whole_group] {
        let mut config = Config::with_groups(&[GroupShape::RC, GroupShape::SC]);
        (config.store.history_revisions, config.store.grace_ms) = (4, 1);
        let (mut world, client) = deploy_with(7, config);
        world.limit_memory(WRITES * VALUE_BYTES / 4);
        let victims: Vec<NodeId> = victims(&world);
        victims.iter().for_each(|&id| world.freeze(id));
        for _ in 0..WRITES {
            world.insist(client, Operation::PutLarge(REGISTER, VALUE_BYTES));
            // At this rate the distant group keeps up, so what it keeps is not a matter of luck.
            world.run_for(ms(10));
        }
        for id in world.replicas().into_iter().filter(|id| !victims.contains(id)) {
            assert!(world.disk_bytes(id) < WRITES * VALUE_BYTES / 2, "{}: {}", world.name(id), world.disk_bytes(id));
            world.restart(id);
        }
        // Swaps compare whole values, and the checker only their numbers.
        world.put(client);
        load(&mut world, client);
        victims.iter().for_each(|&id| world.thaw(id));
        world.until_caught_up(&victims);
        // Twice, because the load has moved on meanwhile.
        world.until_caught_up(&victims);
        world.conclude(&[client]);
    }
}

/// Enough that a receiver which kept them all would hold several times its limit.
const FLOOD: u64 = 300;

#[test]
fn p18_a_flood_of_largest_messages_stays_within_the_senders_limit() {
    // The agreement replicas are 0 to 3, the group's members 5 to 7, and the faulty client is 9.
    let flows = [(0, 1), (0, 5), (5, 0), (5, 6), (9, 5)];
    for (shape, (from, to)) in
        [GroupShape::RC, GroupShape::SC].into_iter().flat_map(|shape| flows.map(|flow| (shape, flow)))
    {
        let (mut world, client) = deploy(18, &[shape]);
        let faulty_client = world.provide_client(0);
        world.command(workload::put_client(&world, faulty_client, SCRATCH_PREFIX));
        world.insist(faulty_client, Operation::WeakGet(spider_sim::Key::Scratch));
        assert_eq!((world.members(0), faulty_client), (vec![5, 6, 7], 9));

        world.limit_memory(40 * MIB);
        let flooder = Flooder::new(MAX_OPERATION_BYTES, FLOOD).at(Peer::Replica(world.key(to)));
        world.corrupt(from, Box::new(flooder));
        while world.attacks(from) < FLOOD {
            world.put(client);
        }
        world.put(client);
        world.restart(to);
        world.conclude(&[client]);
    }
}

#[test]
fn padding_counts_toward_a_checkpoint() {
    let mut config = Config::with_groups(&[GroupShape::RC]);
    let limits = &mut config.parameters;
    (limits.checkpoint_batches, limits.history_batches, limits.checkpoint_ms) = (1000, 3000, 600_000);
    (limits.checkpoint_bytes, limits.history_bytes) = (20_000, 1_000_000);
    let (mut world, client) = deploy_with(1, config);
    let before = world.decided();
    world.corrupt(client, Box::new(spider_sim::adversaries::PaddingClient { bytes: 20_000 }));
    world.put(client);
    assert!(world.attacks(client) > 0);
    assert!(world.try_until(secs(2), |world| world.status(0).unwrap().checkpoint_seq > before));
}
