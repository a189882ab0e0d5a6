//! One seed: a random deployment under load, faults and attack, which is then healed and must make progress.

use std::fmt;
use std::panic::catch_unwind;

use spider_core::level::{Level, Rule};
use spider_core::proto::{Basis, Empty, command};

use crate::checkers::Property;
use crate::config::Config;
use crate::dice::{Dice, ms, secs};
use crate::episodes;
use crate::nemesis::Nemesis;
use crate::operation::{Key, Operation};
use crate::plot::Plot;
use crate::recruits::{Recruits, hire_client};
use crate::tally::Tally;
use crate::workload::{Admin, Tenant, User, Watcher};
use crate::world::{Actor, NodeId, World};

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
    let (plot, mut dice) = (Plot::of(seed), Dice::new(seed));
    let mut run = Run::new(plot, plot.config(&mut dice), dice);
    run.time_the_start();
    run.world.employ_all(std::mem::take(&mut run.load));
    run.begin_faults();
    if plot == Plot::Restore {
        run = run.start_over();
    }
    run.play();
    run.time_the_end();
    let Run { mut world, clients, .. } = run;
    match plot {
        Plot::HomeAway => episodes::read_while_home_is_away(&mut world, clients[0]),
        Plot::TimedLease if world.level.has(Rule::Stamps) => episodes::time_a_lease(&mut world, clients[0]),
        _ => {}
    }
    world.conclude(&clients)
}

struct Run {
    plot: Plot,
    world: World,
    admin: Admin,
    recruits: Recruits,
    clients: Vec<NodeId>,
    /// What the clients do, until they are set to work.
    load: Vec<Box<dyn Actor>>,
    has_leases: bool,
}

impl Run {
    fn new(plot: Plot, config: Config, dice: Dice) -> Self {
        tracing::info!(?plot, "{config:?}");
        let (mut world, admin) = (World::found(config, dice), Admin::default());
        let (recruits, has_leases) = (Recruits::new(&mut world), matches!(plot, Plot::TimedLease | Plot::Restore));
        let mut run = Self { plot, world, admin, recruits, clients: Vec::new(), load: Vec::new(), has_leases };
        run.populate();
        run
    }

    /// Starts groups, clients and adversaries, which the admin then has to register.
    fn populate(&mut self) {
        for (region, shape) in self.world.config.groups.clone().into_iter().enumerate() {
            self.admin.add_group(&mut self.world, region, shape);
        }
        self.admin.set_z(self.world.config.z);
        (0..self.world.dice.within(2..4)).for_each(|_| self.add_client());
        self.recruits.infiltrate(&mut self.world);
        if self.world.dice.percent(25) {
            self.load.push(Box::new(hire_client(&mut self.world, &mut self.admin)));
        }
    }

    fn add_client(&mut self) {
        // One region more than there are groups, so that some clients have no local group.
        let region = self.world.dice.index(self.world.config.groups.len() + 1);
        let client = self.admin.add_client(&mut self.world, region, "");
        let dice = &mut self.world.dice;
        let longest_pause_ms = if self.plot == Plot::Outage { 8000 } else { dice.pick(&[200, 600, 1500]) };
        self.load.push(Box::new(User::new(client, dice.pick(&[1, 1, 3]), longest_pause_ms)));
        if dice.percent(25) {
            self.load.push(Box::new(Watcher::new(client)));
        }
        if dice.percent(20) {
            self.load.push(Box::new(Tenant::new(client)));
            self.has_leases = true;
        }
        self.clients.push(client);
    }

    fn finish_commands(&mut self) {
        self.world.until("the admin's commands are done", |world| self.admin.work(world));
    }

    fn has_faulty_orderer(&self) -> bool {
        self.world.agreement().into_iter().any(|id| !self.world.is_correct(id))
    }

    /// Only some runs do this, so that others meet their faulty leader under load and faults.
    fn time_the_start(&mut self) {
        if self.has_faulty_orderer() && self.world.dice.percent(50) {
            let admin = self.world.admin;
            self.world.expect_prompt(admin, &vec![Operation::Command(command::Kind::Describe(Empty {})); 5], true);
        }
    }

    fn time_the_end(&mut self) {
        let (is_attacked, world) = (self.has_faulty_orderer(), &mut self.world);
        world.until_settled();
        let (client, key) = (world.dice.pick(&self.clients), Key::Register(1));
        world.expect_prompt(client, &[Operation::Get(key), Operation::Put(key), Operation::WeakGet(key)], false);
        // It takes seconds, so it is mostly kept for the adversary that it is about.
        if world.tally().get("rejoiner") > 0 || world.dice.percent(if is_attacked { 10 } else { 2 }) {
            world.expect_a_lasting_leader();
        }
    }

    fn begin_faults(&mut self) {
        // Most runs get going first, so that the faults meet a system with data in it.
        if self.world.dice.percent(70) {
            self.finish_commands();
        }
        let world = &mut self.world;
        let mut span = secs(world.dice.pick(&[2, 2, 3, 3, 4, 8]));
        if self.plot == Plot::Eras {
            span *= 2;
        }
        let mut nemesis = Nemesis::new(world);
        if self.has_leases {
            nemesis.keep_clocks_steady();
        }
        if self.plot == Plot::Outage {
            let outage = world.dice.millis(120_000..200_000);
            nemesis.stay_away_for(outage);
            span += outage;
        }
        world.employ(nemesis);
        world.end_faults_after(span);
    }

    /// Takes a backup, gives up the cluster or its groups, and restores under fresh faults.
    fn start_over(mut self) -> Self {
        self.finish_commands();
        let world = &mut self.world;
        let (pause, basis) = (world.dice.millis(0..2000), world.dice.pick(&[Basis::Ordered, Basis::Stable]));
        world.run_for(pause);
        if world.dice.percent(15) {
            episodes::change_era(world, self.clients[0]);
        }
        let backup = episodes::take_backup(world, basis);
        let is_in_place = !world.config.hosts_application() && world.dice.percent(40);
        let mut next = if is_in_place { self.with_new_groups() } else { self.with_new_cluster() };
        next.begin_faults();
        next.finish_commands();
        episodes::restore(&mut next.world, &backup, next.clients[0], std::mem::take(&mut next.load));
        next
    }

    fn with_new_cluster(mut self) -> Self {
        let mut config = self.plot.config(&mut self.world.dice);
        config.level = config.level.max(self.world.level);
        let mut next = Self::new(self.plot, config, Dice::new(self.world.dice.any()));
        next.world.succeed(self.world);
        next
    }

    fn with_new_groups(mut self) -> Self {
        episodes::discard_the_data(&mut self.world);
        self.clients.clear();
        self.populate();
        self
    }

    /// Lets the admin work until the faults have ended, and all that the plot asks for is done.
    fn play(&mut self) {
        let mut due = self.episodes();
        let needs_its_groups = matches!(self.plot, Plot::FullHistory | Plot::Hogs);
        let reshaping = if self.world.config.hosts_application() { 0 } else { self.world.dice.pick(&[0, 0, 2, 5]) };
        while !self.world.have_faults_ended() {
            let world = &mut self.world;
            world.run_for(ms(100));
            if !self.admin.work(world) {
            } else if let Some(episode) = due.pop_if(|_| world.dice.percent(15)) {
                episode(world, self.clients[0]);
            } else if world.dice.percent(reshaping) && (!needs_its_groups || due.is_empty()) {
                self.admin.reshape(world);
                self.recruits.infiltrate(world);
            }
        }
        self.finish_commands();
        due.into_iter().rev().for_each(|episode| episode(&mut self.world, self.clients[0]));
        self.until_removed_groups_stop();
    }

    fn until_removed_groups_stop(&mut self) {
        let world = &mut self.world;
        let mut lingering = world.machines();
        lingering.retain(|&id| world.is_retired(id) && world.is_correct(id) && world.is_up(id));
        for id in lingering {
            let what = format!("{} learns that its group was removed", world.name(id));
            world.until(&what, |world| world.status(id).is_none_or(|status| !status.serving));
            world.checkers.tally.add("removed replicas that stop", 1);
        }
    }

    /// The last comes first.
    fn episodes(&mut self) -> Vec<episodes::Episode> {
        let mut due: Vec<episodes::Episode> = match self.plot {
            Plot::Backups => vec![episodes::take_any_backup; 2],
            Plot::RegionAdmin => vec![episodes::manage_a_region],
            Plot::Relocation => vec![episodes::relocate],
            Plot::FullHistory => vec![episodes::fill_and_relieve_the_history],
            Plot::FullRegistry => vec![episodes::fill_the_registry],
            Plot::Hogs => vec![episodes::flood_from_many_clients],
            Plot::LargeResults => vec![episodes::leave_large_results],
            Plot::Eras => vec![episodes::change_era; self.world.dice.pick(&[1, 2, 2, 3])],
            _ => Vec::new(),
        };
        if self.plot.bears_eras() && self.world.dice.percent(12) {
            due.insert(self.world.dice.index(due.len() + 1), episodes::change_era);
        }
        if self.world.level < Level::NEWEST && self.world.dice.percent(60) {
            let place = if self.plot == Plot::Eras { due.len() } else { self.world.dice.index(due.len() + 1) };
            due.insert(place, episodes::upgrade_and_raise);
        }
        due
    }
}
