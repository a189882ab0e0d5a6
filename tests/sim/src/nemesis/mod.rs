//! Bad luck: faults at random, within what the protocol promises to survive.

mod clocks;
mod loss;

use std::time::Duration;

use crate::dice::{Dice, ms};
use crate::world::{Actor, DiskFault, NodeId, Role, Weather, World};

#[derive(Clone, Copy, Debug)]
enum Fault {
    PowerCut,
    PowerCutWhileSending,
    Blackout,
    Kill,
    Resign,
    Freeze,
    Wipe,
    Rot,
    UnreadDamage,
    DamagedIndex,
    BrokenDisk,
    Divergence,
    Partition,
    RegionCutOff,
    OneWayLoss,
    SelectiveLoss,
    ConnectionReset,
    Storm,
    SlowLinks,
    ClockStep,
}

#[derive(Clone, Copy)]
enum Remedy {
    Start(NodeId),
    Restart(NodeId),
    Thaw(NodeId),
    MendDisk(NodeId),
    Reconnect,
    Calm,
    SetClock(NodeId),
}

pub struct Nemesis {
    /// Each run has only some kinds of fault, so that rare combinations are not drowned out by common ones.
    faults: Vec<Fault>,
    climate: Weather,
    longest_pause_ms: u64,
    longest_fault_ms: u64,
    has_steady_clocks: bool,
    /// For how long it will once leave the world with whatever is wrong then.
    absence: Option<Duration>,
    next_fault: Duration,
    remedies: Vec<(Duration, Remedy)>,
}

impl Nemesis {
    pub fn new(world: &mut World) -> Self {
        use Fault::*;
        let dice = &mut world.dice;
        let mut faults = vec![PowerCut, PowerCutWhileSending, Blackout, Kill, Resign, Freeze, Wipe, Rot, BrokenDisk];
        faults.extend([
            UnreadDamage,
            DamagedIndex,
            Partition,
            RegionCutOff,
            OneWayLoss,
            SelectiveLoss,
            SelectiveLoss,
            ConnectionReset,
            Storm,
            SlowLinks,
            ClockStep,
            Divergence,
        ]);
        let share = dice.pick(&[15, 40, 100]);
        faults.retain(|_| dice.percent(share));
        let climate = Weather {
            loss: dice.pick(&[0, 0, 0, 1, 5]),
            duplication: dice.pick(&[0, 0, 2, 10]),
            lateness: dice.pick(&[0, 5, 50]),
            longest_delay_ms: dice.pick(&[3, 30, 200]),
        };
        let (longest_pause_ms, longest_fault_ms) = (dice.pick(&[400, 1500, 4000]), dice.pick(&[300, 1500, 5000]));
        world.set_weather(climate);
        Self {
            faults,
            climate,
            longest_pause_ms,
            longest_fault_ms,
            has_steady_clocks: false,
            absence: None,
            next_fault: world.now(),
            remedies: Vec::new(),
        }
    }

    /// From level 2, leases rest on the agreement replicas' monotonic clocks, which must be within 0.02% of true time.
    pub fn keep_clocks_steady(&mut self) {
        self.has_steady_clocks = true;
    }

    pub fn stay_away_for(&mut self, absence: Duration) {
        self.faults.extend([
            Fault::Kill,
            Fault::Freeze,
            Fault::Blackout,
            Fault::Partition,
            Fault::RegionCutOff,
            Fault::SlowLinks,
        ]);
        self.absence = Some(absence);
    }

    fn strike(&mut self, world: &mut World, fault: Fault) {
        let (machines, replicas, agreement) = (world.machines(), world.replicas(), world.agreement());
        let victim = match world.dice.index(10) {
            0..3 => world.leader(),
            3..5 => world.dice.pick(&agreement),
            _ => world.dice.pick(&replicas),
        };
        let now = world.now();
        let mut later =
            |dice: &mut Dice, remedy| self.remedies.push((now + dice.millis(1..self.longest_fault_ms), remedy));
        match fault {
            Fault::PowerCut => {
                world.cut_power(victim);
                later(&mut world.dice, Remedy::Start(victim));
            }
            Fault::PowerCutWhileSending => {
                let messages = world.dice.within(1..12);
                world.cut_power_after(victim, messages);
                later(&mut world.dice, Remedy::Restart(victim));
            }
            Fault::Blackout => {
                for id in if world.dice.percent(50) { replicas } else { world.group_of(victim).0 } {
                    world.cut_power(id);
                    later(&mut world.dice, Remedy::Start(id));
                }
            }
            Fault::Kill => {
                let victim = world.dice.pick(&machines);
                world.kill(victim);
                later(&mut world.dice, Remedy::Start(victim));
            }
            Fault::Resign => {
                world.resign(victim);
                later(&mut world.dice, Remedy::Restart(victim));
            }
            Fault::Freeze => {
                for id in if world.dice.percent(25) { world.group_of(victim).0 } else { vec![victim] } {
                    world.freeze(id);
                    later(&mut world.dice, Remedy::Thaw(id));
                }
            }
            Fault::Wipe | Fault::Rot if !world.may_fail(victim) => return,
            Fault::Wipe => {
                world.wipe(victim);
                later(&mut world.dice, Remedy::Start(victim));
            }
            Fault::Rot => {
                world.rot(victim);
                later(&mut world.dice, Remedy::Start(victim));
            }
            Fault::UnreadDamage => {
                let count = world.dice.pick(&[1, 3, 20]);
                world.rot_chunks(victim, count);
            }
            Fault::DamagedIndex => {
                let group = if world.dice.percent(50) { world.group_of(victim).0 } else { vec![victim] };
                group.into_iter().for_each(|id| world.damage_index(id));
            }
            Fault::BrokenDisk => {
                let after = world.dice.within(0..20);
                let fault = world.dice.pick(&[DiskFault::Full, DiskFault::FailingSyncs, DiskFault::DiesAfter(after)]);
                world.break_disk(victim, fault);
                later(&mut world.dice, Remedy::MendDisk(victim));
            }
            Fault::Divergence => {
                let executes = world.config.hosts_application() || !matches!(world.role(victim), Role::Agreement(_));
                if !executes || !world.may_fail(victim) {
                    return;
                }
                world.diverge(victim);
                world.checkers.tally.add("replicas that diverge", 1);
            }
            Fault::Partition => {
                let share = world.dice.pick(&[0, 30, 50]);
                let side: Vec<_> =
                    machines.into_iter().filter(|&id| id == victim || world.dice.percent(share)).collect();
                world.partition(&side);
                later(&mut world.dice, Remedy::Reconnect);
            }
            Fault::RegionCutOff => {
                let side: Vec<_> =
                    machines.into_iter().filter(|&id| world.region(id) == world.region(victim)).collect();
                world.partition(&side);
                later(&mut world.dice, Remedy::Reconnect);
            }
            Fault::OneWayLoss => {
                let (outbound, share) = (world.dice.percent(50), world.dice.pick(&[30, 70, 100]));
                tracing::info!(node = world.name(victim), outbound, share, "one-way loss");
                for other in machines {
                    if world.dice.percent(share) {
                        let (from, to) = if outbound { (victim, other) } else { (other, victim) };
                        world.mute(from, to);
                    }
                }
                later(&mut world.dice, Remedy::Reconnect);
            }
            Fault::SelectiveLoss => {
                loss::lose_selectively(world);
                later(&mut world.dice, Remedy::Reconnect);
            }
            Fault::ConnectionReset => machines.into_iter().for_each(|other| world.reset_connection(victim, other)),
            Fault::SlowLinks => {
                let is_whole_region = world.dice.percent(50);
                let is_behind =
                    |id: &NodeId| *id == victim || (is_whole_region && world.region(*id) == world.region(victim));
                let side: Vec<_> = machines.into_iter().filter(is_behind).collect();
                let bytes_per_second = world.dice.pick(&[2000, 20_000, 500_000]);
                world.throttle(&side, bytes_per_second);
                world.checkers.tally.add("slow links", 1);
                later(&mut world.dice, Remedy::Reconnect);
            }
            Fault::Storm => {
                let (loss, longest_delay_ms) = (world.dice.pick(&[0, 10, 40]), world.dice.pick(&[100, 1000, 4000]));
                world.set_weather(Weather { loss, duplication: 10, lateness: 30, longest_delay_ms });
                later(&mut world.dice, Remedy::Calm);
            }
            Fault::ClockStep => {
                for id in clocks::step(world, victim) {
                    later(&mut world.dice, Remedy::SetClock(id));
                }
            }
        }
        world.checkers.tally.add("faults", 1);
    }

    fn start_with_drift(&self, world: &mut World, id: NodeId) {
        if world.is_up(id) {
            return;
        }
        if self.has_steady_clocks && matches!(world.role(id), Role::Agreement(_)) {
            world.clock(id).drift = world.dice.within(0..401) as i64 - 200;
        } else {
            world.clock(id).rate = world.dice.within(900..1100);
        }
        world.start(id);
    }

    fn cure(&self, world: &mut World, remedy: Remedy) {
        match remedy {
            Remedy::Start(id) => self.start_with_drift(world, id),
            Remedy::Restart(id) => {
                world.cut_power(id);
                self.start_with_drift(world, id);
            }
            Remedy::Thaw(id) => world.thaw(id),
            Remedy::MendDisk(id) => world.mend_disk(id),
            Remedy::Reconnect => world.reconnect(),
            Remedy::Calm => world.set_weather(self.climate),
            Remedy::SetClock(id) => world.clock(id).offset_ms = 0,
        }
    }
}

impl Actor for Nemesis {
    fn act(&mut self, world: &mut World) -> Duration {
        let now = world.now();
        for (_, remedy) in self.remedies.extract_if(.., |(due, _)| *due <= now).collect::<Vec<_>>() {
            self.cure(world, remedy);
        }
        if now >= self.next_fault {
            self.next_fault = now + world.dice.millis(1..self.longest_pause_ms);
            if let Some(fault) = world.dice.pick_any(&self.faults) {
                self.strike(world, fault);
            }
            if let Some(absence) = self.absence.take_if(|_| !self.remedies.is_empty() && world.dice.percent(60)) {
                world.checkers.tally.add("faults that last minutes", 1);
                return absence;
            }
        }
        clocks::drift(world);
        ms(20) + world.dice.millis(0..10)
    }
}
