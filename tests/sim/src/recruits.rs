//! Who is faulty in a run, and how.

use crate::adversaries::{AGAINST_AGREEMENT, AGAINST_ANY_GROUP, AS_CLIENT, Mix, Repertoire};
use crate::operation::SCRATCH_PREFIX;
use crate::workload::{Admin, Intruder};
use crate::world::{NodeId, World};

pub struct Recruits {
    /// For each of a group's f places, in percent.
    chance: u64,
    /// The agreement group is the first.
    groups_done: usize,
}

impl Recruits {
    pub fn new(world: &mut World) -> Self {
        Self { chance: world.dice.pick(&[0, 50, 100, 100]), groups_done: 0 }
    }

    /// Puts up to f adversaries into each group that has not had its turn.
    pub fn infiltrate(&mut self, world: &mut World) {
        for group in self.groups_done..=world.groups.len() {
            let (members, faults) = world.group_of(if group == 0 { 0 } else { world.members(group - 1)[0] });
            let kinds = [if group == 0 { AGAINST_AGREEMENT } else { &[] }, AGAINST_ANY_GROUP].concat();
            let mut repertoire = Repertoire::random(&mut world.dice, &kinds, group == 0);
            for _ in 0..faults {
                // The first places lead first, collect first, and weigh most.
                let places = if world.dice.percent(60) { faults } else { members.len() };
                let id = world.dice.pick(&members[..places]);
                if world.dice.percent(self.chance) && world.is_correct(id) && world.may_fail(id) {
                    hire(world, id, &repertoire);
                }
                if world.dice.percent(50) {
                    repertoire = Repertoire::random(&mut world.dice, &kinds, group == 0);
                }
            }
        }
        self.groups_done = world.groups.len() + 1;
    }
}

/// A newcomer to the agreement group turns faulty, if its eras can bear that.
pub fn tempt(world: &mut World, id: NodeId) {
    if world.is_correct(id) && world.may_fail(id) {
        let mut kinds = [AGAINST_AGREEMENT, AGAINST_ANY_GROUP].concat();
        // Its attack needs one of its kind in the era before.
        if world.tally().get("revenant") > 0 || world.dice.percent(25) {
            kinds.retain(|(name, _)| *name == "revenant");
        }
        let repertoire = Repertoire::random(&mut world.dice, &kinds, true);
        hire(world, id, &repertoire);
    }
}

pub fn hire_client(world: &mut World, admin: &mut Admin) -> Intruder {
    let client = admin.add_client(world, 0, SCRATCH_PREFIX);
    let repertoire = Repertoire::random(&mut world.dice, AS_CLIENT, false);
    hire(world, client, &repertoire);
    Intruder { client }
}

fn hire(world: &mut World, id: NodeId, repertoire: &Repertoire) {
    let names: Vec<_> = repertoire.behaviours.iter().map(|(name, _)| name).collect();
    tracing::info!(cue = ?repertoire.cue, "{} is an adversary: {names:?}", world.name(id));
    let adversary = Mix::new(repertoire, &mut world.dice);
    world.corrupt(id, Box::new(adversary));
}
