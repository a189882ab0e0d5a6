//! Wall clocks that are wrong.

use spider_core::level::Rule;

use crate::world::{NodeId, World};

/// From seconds to decades.
const WRONG_CLOCKS_MS: &[i64] = &[-1_800_000_000_000, -86_400_000, -60_000, -3000, 3000, 60_000, 86_400_000, 1 << 42];

/// Sets clocks wrong, and returns those that are to be set right again.
pub fn step(world: &mut World, victim: NodeId) -> Vec<NodeId> {
    if world.level.has(Rule::Stamps) {
        return step_many(world);
    }
    // At level 1, with more wrong clocks a faulty leader could find a quorum for any timestamp.
    if wrong_clocks(world) > 0 {
        return Vec::new();
    }
    let offset_ms = world.dice.pick(&[-3_600_000, -3000, 3000, 3_600_000]);
    set(world, victim, offset_ms);
    vec![victim]
}

fn step_many(world: &mut World) -> Vec<NodeId> {
    let (share, shared_ms) = (world.dice.pick(&[30, 70, 100]), world.dice.pick(WRONG_CLOCKS_MS));
    let mut victims = world.machines();
    victims.retain(|_| world.dice.percent(share));
    for &id in &victims {
        let offset_ms = if world.dice.percent(50) { shared_ms } else { world.dice.pick(WRONG_CLOCKS_MS) };
        set(world, id, offset_ms);
    }
    let is_over_f = wrong_clocks(world) > world.config.faults;
    world.checkers.tally.add("times with over f wrong clocks", is_over_f.into());
    victims.retain(|_| world.dice.percent(70));
    victims
}

fn set(world: &mut World, id: NodeId, offset_ms: i64) {
    tracing::info!(node = world.name(id), offset_ms, "the clock steps");
    world.clock(id).offset_ms = offset_ms;
}

fn wrong_clocks(world: &mut World) -> usize {
    world.agreement().into_iter().filter(|&id| has_wrong_clock(world, id)).count()
}

fn has_wrong_clock(world: &mut World, id: NodeId) -> bool {
    world.clock(id).offset_ms.unsigned_abs() > world.config.parameters.clock_bound_ms / 2
}

/// Wall clocks wander, and stay within the bound of each other.
pub fn drift(world: &mut World) {
    let id = world.dice.pick(&world.agreement());
    if !has_wrong_clock(world, id) {
        let (limit, step) = (world.config.parameters.clock_bound_ms as i64 / 4, world.dice.within(0..41) as i64 - 20);
        let clock = world.clock(id);
        clock.offset_ms = (clock.offset_ms + step).clamp(-limit, limit);
    }
}
