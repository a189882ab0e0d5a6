//! One seed: a random deployment under load, faults and attack, which is then healed and must make progress.

use std::fmt;
use std::panic::catch_unwind;

use crate::adversaries::{AGAINST_AGREEMENT, AGAINST_ANY_GROUP, AS_CLIENT};
use crate::checkers::Property;
use crate::config::Config;
use crate::dice::{Dice, ms};
use crate::nemesis::Nemesis;
use crate::tally::Tally;
use crate::workload::{Admin, Intruder, Tenant, User, Watcher};
use crate::world::{NodeId, World};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub tally: Tally,
    /// Equal for two runs of one seed.
    pub fingerprint: u64,
}

pub struct Failure {
    pub seed: u64,
    pub message: String,
}

impl Failure {
    pub fn breaks(&self, property: Property) -> bool {
        self.message.starts_with(&format!("{property:?}:"))
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, message } = self;
        write!(
            formatter,
            "seed {seed} failed: {}\nreplay it: cargo run -p spider-sim -- replay {seed}",
            message.trim_end()
        )
    }
}

/// A panic in a replica is a failure too.
pub fn run(seed: u64) -> Result<Summary, Failure> {
    catch_unwind(|| simulate(seed)).map_err(|panic| {
        let text = panic.downcast_ref::<&str>().map(|text| text.to_string());
        Failure { seed, message: text.or_else(|| panic.downcast_ref::<String>().cloned()).unwrap_or_default() }
    })
}

fn simulate(seed: u64) -> Summary {
    let mut dice = Dice::new(seed);
    let config = Config::random(&mut dice);
    tracing::info!("{config:?}");
    let mut world = World::found(config.clone(), dice);
    let mut admin = Admin::default();
    for (region, shape) in config.groups.iter().enumerate() {
        admin.add_group(&mut world, region, *shape);
    }
    admin.set_z(config.z);
    let clients = employ_clients(&mut world, &mut admin);

    let mut recruits = Recruits { chance: world.dice.pick(&[0, 50, 100, 100]), hired: Vec::new(), groups_done: 0 };
    recruits.infiltrate(&mut world);
    if world.dice.percent(25) {
        recruits.hire_client(&mut world, &mut admin);
    }
    // Most runs get going first, so that the faults meet a system with data in it.
    if world.dice.percent(70) {
        world.until("the deployment is set up", |world| admin.work(world));
    }
    let nemesis = Nemesis::new(&mut world);
    world.employ(nemesis);
    let reshaping = if config.hosts_application() { 0 } else { world.dice.pick(&[0, 0, 2, 5]) };
    for _ in 0..world.dice.pick(&[30, 50, 100]) {
        world.run_for(ms(100));
        if admin.work(&mut world) && world.dice.percent(reshaping) {
            admin.reshape(&mut world);
            recruits.infiltrate(&mut world);
        }
    }

    tracing::info!("the faults end");
    world.dismiss_actors();
    world.heal();
    world.until("the admin's commands are done", |world| admin.work(world));
    for (name, id) in recruits.hired {
        let attacks = world.attacks(id);
        world.checkers.tally.add(name, attacks);
    }
    world.conclude(&clients)
}

fn employ_clients(world: &mut World, admin: &mut Admin) -> Vec<NodeId> {
    let mut clients = Vec::new();
    let count = world.dice.within(2..4);
    for _ in 0..count {
        // One region more than there are groups, so that some clients have no local group.
        let region = world.dice.index(world.config.groups.len() + 1);
        let client = admin.add_client(world, region, "");
        let (callers, longest_pause_ms) = (world.dice.pick(&[1, 1, 3]), world.dice.pick(&[200, 600, 1500]));
        world.employ(User::new(client, callers, longest_pause_ms));
        if world.dice.percent(25) {
            world.employ(Watcher::new(client));
        }
        if world.dice.percent(20) {
            world.employ(Tenant::new(client));
        }
        clients.push(client);
    }
    clients
}

struct Recruits {
    /// For each of a group's f places, in percent.
    chance: u64,
    hired: Vec<(&'static str, NodeId)>,
    /// The agreement group is the first.
    groups_done: usize,
}

impl Recruits {
    /// Puts up to f adversaries into each group that has not had its turn.
    fn infiltrate(&mut self, world: &mut World) {
        for group in self.groups_done..=world.groups.len() {
            let (members, faults) = world.group_of(if group == 0 { 0 } else { world.members(group - 1)[0] });
            let kinds = [if group == 0 { AGAINST_AGREEMENT } else { &[] }, AGAINST_ANY_GROUP].concat();
            let mut kind = world.dice.pick(&kinds);
            for _ in 0..faults {
                // The first places lead first, collect first, and weigh most.
                let places = if world.dice.percent(60) { faults } else { members.len() };
                let id = world.dice.pick(&members[..places]);
                if world.dice.percent(self.chance) && world.is_correct(id) {
                    self.hire(world, id, kind);
                }
                if world.dice.percent(50) {
                    kind = world.dice.pick(&kinds);
                }
            }
        }
        self.groups_done = world.groups.len() + 1;
    }

    fn hire_client(&mut self, world: &mut World, admin: &mut Admin) {
        let client = admin.add_client(world, 0, crate::operation::SCRATCH_PREFIX);
        let kind = world.dice.pick(AS_CLIENT);
        self.hire(world, client, kind);
        world.employ(Intruder { client });
    }

    fn hire(&mut self, world: &mut World, id: NodeId, (name, recruit): (&'static str, crate::adversaries::Recruit)) {
        tracing::info!("{} is an adversary: {name}", world.name(id));
        let adversary = recruit(&mut world.dice);
        world.corrupt(id, adversary);
        self.hired.push((name, id));
    }
}
