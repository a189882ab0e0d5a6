//! One seed: a random deployment under load, faults and attack, which is then healed and must make progress.

use std::fmt;
use std::panic::catch_unwind;

use crate::checkers::Property;
use crate::config::Config;
use crate::dice::{Dice, ms, secs};
use crate::nemesis::Nemesis;
use crate::recruits::{Recruits, hire_client};
use crate::tally::Tally;
use crate::workload::{Admin, Tenant, User, Watcher};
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

    let mut recruits = Recruits::new(&mut world);
    recruits.infiltrate(&mut world);
    if world.dice.percent(25) {
        let intruder = hire_client(&mut world, &mut admin);
        world.employ(intruder);
    }
    // Most runs get going first, so that the faults meet a system with data in it.
    if world.dice.percent(70) {
        world.until("the deployment is set up", |world| admin.work(world));
    }
    let nemesis = Nemesis::new(&mut world);
    world.employ(nemesis);
    let reshaping = if config.hosts_application() { 0 } else { world.dice.pick(&[0, 0, 2, 5]) };
    let span = secs(world.dice.pick(&[3, 5, 10]));
    world.end_faults_after(span);
    while !world.have_faults_ended() {
        world.run_for(ms(100));
        if admin.work(&mut world) && world.dice.percent(reshaping) {
            admin.reshape(&mut world);
            recruits.infiltrate(&mut world);
        }
    }

    world.until("the admin's commands are done", |world| admin.work(world));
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
