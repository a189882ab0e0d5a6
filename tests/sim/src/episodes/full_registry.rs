//! The registry fills with clients, so that it has to forget a revoked one.

use spider_core::level::Rule;
use spider_core::limits::{KIB, MIB};
use spider_core::proto::command::Kind;
use spider_core::proto::{Access, Client, Empty, RefusalCode, RemoveClient, Rights};

use crate::keys::key_of;
use crate::operation::Operation;
use crate::world::{NodeId, World};

fn entry(name: String, prefix_bytes: usize) -> Client {
    let access = vec![Access { prefix: vec![b'x'; prefix_bytes].into(), write: false }];
    let rights = Some(Rights { access, ..Rights::default() });
    Client { key: key_of(&name).to_bytes(), name, rights, ..Client::default() }
}

pub fn fill_the_registry(world: &mut World, _client: NodeId) {
    world.limit_memory(16 * MIB);
    // Its name stays when it is revoked, and is long enough to be worth forgetting.
    let (admin, leaked) = (world.admin, entry("leaked".repeat(80), 0));
    world.carry_out(admin, Kind::PutClient(leaked.clone()));
    world.carry_out(admin, Kind::RemoveClient(RemoveClient { name: leaked.name.clone() }));
    let (mut bytes, mut added) = (30 * KIB, 0);
    while bytes > 100 {
        let command = Kind::PutClient(entry(format!("crowd-{added}"), bytes));
        match world.persist(admin, Operation::Command(command)) {
            (_, Err(refusal)) if refusal.code() == RefusalCode::RegistryFull => bytes /= 2,
            (call, outcome) => {
                world.expect_done::<Empty>(call, outcome);
                added += 1;
            }
        }
    }
    world.carry_out(admin, Kind::RemoveClient(RemoveClient { name: "crowd-0".into() }));
    if world.level.has(Rule::LastingRevocation) {
        world.expect_refusal(admin, Kind::PutClient(leaked), Some(RefusalCode::KeyUsed));
    }
    world.checkers.tally.add("full registries", 1);
}
