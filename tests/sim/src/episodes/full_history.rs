//! More groups fail than `z` allows, the history fills, and the admin gets the cluster going again.

use spider_core::level::Rule;

use super::change_era;
use super::relocation::add_address;
use crate::dice::{ms, secs};
use crate::operation::{Key, Operation};
use crate::workload::{put_client, remove_client, remove_group, set_z};
use crate::world::{NodeId, World};

/// The cluster must have two groups or more.
pub fn fill_and_relieve_the_history(world: &mut World, client: NodeId) {
    let admin = world.admin;
    world.carry_out(admin, set_z(Some(0)));
    // From then on no group needs another's checkpoint, so losing one loses no data.
    world.retry("the history goes on from every group's proof", |world| {
        let registry = world.describe(admin);
        registry.progress.iter().all(|at| at.proven > 0 && at.proven + 1 >= registry.history_start).then_some(())
    });
    let live: Vec<_> = (0..world.groups.len()).filter(|&group| !world.groups[group].retired).collect();
    let group = world.dice.pick(&live);
    if world.level.has(Rule::Reserve) && world.dice.percent(25) {
        move_unannounced(world, group, client);
    } else {
        lose(world, group, client);
    }
}

/// Its members no longer find each other, so they certify nothing.
fn move_unannounced(world: &mut World, group: usize, client: NodeId) {
    let members = world.members(group);
    let commands: Vec<_> = members.iter().map(|&id| add_address(world, id)).collect();
    members.into_iter().for_each(|id| world.leave_first_address(id));
    fill(world, client);
    commands.into_iter().for_each(|command| world.carry_out(world.admin, command));
    world.checkers.tally.add("address changes with a full history", 1);
}

fn lose(world: &mut World, dead: usize, client: NodeId) {
    let (admin, leaked) = (world.admin, world.provide_client(0));
    world.carry_out(admin, put_client(world, leaked, ""));
    world.groups[dead].retired = true;
    world.members(dead).into_iter().for_each(|id| world.scrap(id));
    fill(world, client);

    if world.dice.percent(30) {
        world.restart(admin);
    }
    let has_reserve = world.level.has(Rule::Reserve);
    if has_reserve {
        world.describe(admin);
        world.carry_out(admin, remove_client(world, leaked));
        world.checkers.tally.add("revocations with a full history", 1);
        if world.dice.percent(30) {
            change_era(world, client);
            world.checkers.tally.add("eras with a full history", 1);
        }
        if world.dice.percent(50) {
            // Otherwise the group that is left behind could be a live one, with only the dead one's state to go on from.
            world.retry("the dead group is the slowest", |world| {
                let registry = world.describe(admin);
                let groups = registry.directory?.groups.into_iter().zip(registry.progress);
                let is_dead = |members: &[_]| world.machines_of(members) == world.members(dead);
                let (_, is_alive) = groups.map(|(group, at)| (at.proven, !is_dead(&group.members))).min()?;
                (!is_alive).then_some(())
            });
            world.carry_out(admin, set_z(Some(1)));
            world.persist(client, Operation::Put(Key::Register(0))).1.expect("the client is registered");
        }
    }
    world.carry_out(admin, remove_group(world, dead));
    if has_reserve {
        world.expect_revoked(leaked);
    }
    world.scrap(leaked);
}

fn fill(world: &mut World, client: NodeId) {
    let is_full =
        |world: &World, id| world.status(id).and_then(|status| status.agreement).is_some_and(|it| it.history_full);
    let mut last = None;
    world.until("the history is full", |world| {
        if last.is_none_or(|call| world.outcome(call).is_some()) {
            last = Some(world.call(client, Operation::Put(Key::Scratch), secs(1)));
        }
        // A history that is full only for a moment would not stall a write for this long.
        let has_stalled = last.is_some_and(|call| world.record(call).started + ms(500) < world.now());
        has_stalled && world.agreement().into_iter().any(|id| world.is_correct(id) && is_full(world, id))
    });
    world.checkers.tally.add("full histories", 1);
}
