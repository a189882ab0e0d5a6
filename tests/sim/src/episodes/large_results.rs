//! A client has large reads ordered as writes, each in a new session, so that replicas keep every result.

use spider_core::limits::{KIB, MIB};

use crate::checkers::violation;
use crate::operation::{Answer, Key, Operation};
use crate::workload::put_client;
use crate::world::{NodeId, World};

const VALUE_BYTES: usize = 200 * KIB;
const SESSIONS: usize = 24;

pub fn leave_large_results(world: &mut World, _client: NodeId) {
    world.limit_memory(2 * SESSIONS * VALUE_BYTES + 8 * MIB);
    let hoarder = world.provide_client(0);
    world.carry_out(world.admin, put_client(world, hoarder, ""));
    world.persist(hoarder, Operation::PutLarge(Key::Large, VALUE_BYTES)).1.expect("the client is registered");
    for _ in 0..SESSIONS {
        world.restart(hoarder);
        match world.persist(hoarder, Operation::GetAsWrite(Key::Large)).1 {
            Ok(Answer::Value(Some(_))) => world.checkers.tally.add("large results", 1),
            other => violation!(Reads, "a large read ends with {other:?}"),
        }
    }
    world.scrap(hoarder);
}
