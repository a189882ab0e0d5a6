//! What the next era is to be.

use spider_core::crypto::encode;
use spider_core::level::Level;
use spider_core::proto::{Era, Parameters};

use crate::config::{random_parameters, random_settings};
use crate::world::{NodeId, World};

impl World {
    /// The next era, with these members in this order, equal votes, and the present parameters.
    pub fn next_era(&self, members: &[NodeId]) -> Era {
        let seats = members.iter().map(|&id| self.seat(id, false)).collect();
        Era { number: self.era.era() + 1, seats, parameters: Some(self.era.parameters().clone()), ..Era::default() }
    }
}

/// Sets up the newcomers' machines too. No more than f of its members count as faults.
pub(super) fn random_era(world: &mut World) -> Era {
    let faults = if world.dice.percent(75) { world.config.faults } else { world.dice.pick(&[1, 1, 2]) };
    let size = 3 * faults + 1 + world.dice.pick(&[0, 0, 0, 0, 1, 2]);
    let mut members = staying(world, size, faults);
    let home = if world.dice.percent(70) { world.region(world.agreement()[0]) } else { world.dice.index(3) };
    while members.len() < size {
        let seat = world.dice.index(members.len() + 1);
        members.insert(seat, world.provide_learner(seat, if world.config.stretched { seat } else { home }));
    }
    let mut era = world.next_era(&members);
    if size > 3 * faults + 1 && world.dice.percent(40) {
        era.seats[..2 * faults].iter_mut().for_each(|seat| seat.heavy = true);
    }
    if world.dice.percent(40) {
        let application = encode(&random_settings(&mut world.dice));
        let parameters = random_parameters(&mut world.dice, Level::NEWEST, world.config.hosts_application());
        era.parameters = Some(Parameters { application, ..parameters });
    }
    era
}

fn staying(world: &mut World, size: usize, faults: usize) -> Vec<NodeId> {
    let (share, mut members, mut faulty) = (world.dice.pick(&[0, 50, 80, 100]), world.agreement(), 0);
    members.retain(|&id| {
        let stays = world.dice.percent(share);
        faulty += usize::from(stays && world.counts_as_fault(id));
        stays && (faulty <= faults || !world.counts_as_fault(id))
    });
    // The last good copies of a chunk may leave, so then f+1 newcomers take fresh ones along.
    let has_damage = world.tally().get("chunks damaged unread") > 0;
    let is_same = members == world.agreement() && members.len() == size;
    members.truncate(if has_damage && !is_same { size - faults - 1 } else { size });
    members
}
