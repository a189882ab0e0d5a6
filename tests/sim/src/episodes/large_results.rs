//! A client has large reads ordered as writes, each in a new session, so that replicas keep every result.

use spider_core::level::Rule;
use spider_core::limits::{KIB, MIB};
use spider_core::proto::Basis;

use super::take_backup;
use crate::checkers::violation;
use crate::operation::{Answer, Key, Operation};
use crate::workload::put_client;
use crate::world::{NodeId, World};

const VALUE_BYTES: usize = 250 * KIB;
/// For one client's results. The sessions ask for almost four times as much.
const BUDGET: usize = 8 * MIB;
const SESSIONS: usize = 120;

pub fn leave_large_results(world: &mut World, _client: NodeId) {
    world.limit_memory(16 * MIB);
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
    // A checkpoint can hold as much again of what no longer counts.
    let kept = take_backup(world, Basis::Ordered).protocol_bytes;
    tracing::info!(kept, "the checkpoint's bytes beside the application's");
    if world.level.has(Rule::ReplyBudget) && kept > 2 * BUDGET + 2 * MIB {
        violation!(Bounds, "one client makes a checkpoint hold {kept} bytes of results");
    }
}
