//! So many faulty clients flood one replica that its budgets are used up, and the largest holders have to give way.

use spider_core::limits::MIB;
use spider_core::node::Peer;

use crate::adversaries::Flooder;
use crate::checkers::violation;
use crate::operation::{Key, Operation, SCRATCH_PREFIX};
use crate::workload::put_client;
use crate::world::{NodeId, World};

/// Each may hold 4 MiB of requests and as much of waiting reads, and all together four times that.
const HOGS: usize = 7;
const MESSAGES: u64 = 30;

/// The cluster must still have its first group.
pub fn flood_from_many_clients(world: &mut World, client: NodeId) {
    world.limit_memory(48 * MIB);
    let target = Peer::Replica(world.key(world.members(0)[2]));
    let hogs = [(); HOGS].map(|()| world.provide_client(0));
    for hog in hogs {
        world.carry_out(world.admin, put_client(world, hog, SCRATCH_PREFIX));
        world.persist(hog, Operation::Get(Key::Scratch)).1.expect("the client is registered");
        world.corrupt(hog, Box::new(Flooder::new(MIB / 2, MESSAGES).at(target).after(world.decided())));
    }
    world.until("the floods are sent", |world| hogs.iter().all(|&hog| world.attacks(hog) >= MESSAGES));
    for operation in [Operation::Put, Operation::WeakGet].map(|operation| operation(Key::Register(0))) {
        if let (_, Err(refusal)) = world.persist(client, operation) {
            violation!(Progress, "amid floods, a correct client is refused: {}", refusal.message);
        }
    }
    hogs.into_iter().for_each(|hog| world.scrap(hog));
    world.checkers.tally.add("floods from many clients", 1);
}
