//! Replicas move to new addresses, which everyone has to learn from the directory. No config is changed.

use spider_core::proto::Member;
use spider_core::proto::command::Kind;

use crate::world::{NodeId, World};

/// Lets the machine listen at a new address too, and gives the command that announces it.
pub(super) fn add_address(world: &mut World, id: NodeId) -> Kind {
    let address = format!("{}.moved:7000", world.name(id));
    world.listen_at(id, address.clone());
    Kind::SetAddress(Member { key: world.key(id).to_bytes(), address, ..Member::default() })
}

pub fn relocate(world: &mut World, _client: NodeId) {
    let first = world.dice.pick(&world.replicas());
    let (group, _) = world.group_of(first);
    let is_agreement = group == world.agreement();
    let movers = if !is_agreement && world.dice.percent(50) { group.clone() } else { vec![first] };
    for &id in &movers {
        let command = add_address(world, id);
        world.carry_out(world.admin, command);
        // Whoever lags behind that command cannot reach it, and may need it in order to catch up.
        if !is_agreement || world.may_fail(id) {
            world.leave_first_address(id);
            world.checkers.tally.add("address changes", 1);
        }
    }
    let correct: Vec<_> = group.into_iter().filter(|&id| world.is_correct(id)).collect();
    for &id in movers.iter().filter(|id| correct.contains(id)) {
        for &peer in correct.iter().filter(|&&peer| peer != id) {
            let what = format!("{} reaches the moved {}", world.name(peer), world.name(id));
            world.until(&what, |world| world.is_connected(peer, id));
        }
    }
}
