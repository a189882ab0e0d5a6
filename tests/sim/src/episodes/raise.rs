//! Upgrading the machines one at a time, and raising the level.

use std::collections::BTreeMap;

use bytes::Bytes;
use spider_core::level::Level;
use spider_core::proto::command::Kind;
use spider_core::proto::{GroupSupport, RaiseLevel, Signature};

use crate::world::{NodeId, World};

pub fn upgrade_and_raise(world: &mut World, _client: NodeId) {
    let admin = world.admin;
    let mut groups = vec![(0, world.agreement())];
    for group in world.describe(admin).directory.unwrap_or_default().groups {
        groups.push((group.id, world.machines_of(&group.members)));
    }
    let mut support = Support { groups, statements: BTreeMap::new() };
    // Until a raise is ordered the releases behave alike, so it is soon enough to tell them apart now.
    let (share, force) = (world.dice.pick(&[0, 20, 50, 100]), world.dice.percent(40));
    for id in support.replicas() {
        if world.dice.percent(share) {
            world.set_release(id, Level::FIRST);
        }
    }
    support.try_too_early(world);

    // Force may leave one old machine in each group that can bear another fault.
    let must_go = |world: &mut World, id: NodeId| {
        let old = world.group_of(id).0.into_iter().filter(|&other| is_old(world, other)).count();
        is_old(world, id) && !(force && old == 1 && world.may_fail(id))
    };
    loop {
        support.collect(world);
        let Some(next) = support.replicas().into_iter().find(|&id| must_go(world, id)) else { break };
        upgrade(world, next);
    }
    world.carry_out(admin, Kind::RaiseLevel(support.command(force)));
    world.retry("the raise takes effect", |world| {
        (Level::new(world.describe(admin).level) == Level::NEWEST).then_some(())
    });
    world.level = Level::NEWEST;
    world.checkers.tally.add("raises", 1);

    let left_behind: Vec<_> = support.replicas().into_iter().filter(|&id| is_old(world, id)).collect();
    if !left_behind.is_empty() {
        let pause = world.dice.millis(0..1500);
        world.run_for(pause);
        left_behind.into_iter().for_each(|id| upgrade(world, id));
        world.checkers.tally.add("raises by force", 1);
    }
}

fn is_old(world: &World, id: NodeId) -> bool {
    world.release(id) < Level::NEWEST
}

fn upgrade(world: &mut World, id: NodeId) {
    world.stop(id);
    world.set_release(id, Level::NEWEST);
    world.start(id);
    let pause = world.dice.millis(0..100);
    world.run_for(pause);
    world.checkers.tally.add("upgrades", 1);
}

struct Support {
    /// Each group's id and members.
    groups: Vec<(u64, Vec<NodeId>)>,
    statements: BTreeMap<NodeId, Bytes>,
}

impl Support {
    fn replicas(&self) -> Vec<NodeId> {
        self.groups.iter().flat_map(|(_, members)| members.clone()).collect()
    }

    /// Waits for the statement of every upgraded replica.
    fn collect(&mut self, world: &mut World) {
        let mut missing = self.replicas();
        missing.retain(|id| !self.statements.contains_key(id) && !is_old(world, *id));
        world.until("every upgraded replica states its support", |world| {
            let stated = missing.iter().filter_map(|&id| Some((id, world.status(id)?.support)));
            self.statements.extend(stated.filter(|(_, statement)| !statement.is_empty()));
            missing.retain(|id| !self.statements.contains_key(id));
            missing.is_empty()
        });
    }

    fn command(&self, force: bool) -> RaiseLevel {
        let support = self.groups.iter().map(|(group, members)| {
            let signature = |(signer, id)| Some(Signature { signer, value: self.statements.get(id)?.clone() });
            GroupSupport { group: *group, signatures: (0..).zip(members).filter_map(signature).collect() }
        });
        RaiseLevel { level: Level::NEWEST.number(), support: support.collect(), force }
    }

    /// While statements are missing, a raise must be refused however the gaps are filled, and leave no trace.
    fn try_too_early(&mut self, world: &mut World) {
        self.collect(world);
        let lacks = |members: &[NodeId]| members.iter().filter(|id| !self.statements.contains_key(id)).count();
        let Some(place) = self.groups.iter().position(|(_, members)| lacks(members) > 0) else { return };
        let members = &self.groups[place].1;
        let mut command = self.command(lacks(members) > world.group_of(members[0]).1 && world.dice.percent(50));
        let signatures = &mut command.support[place].signatures;
        match (world.dice.index(4), signatures.first().cloned()) {
            (0, Some(one)) => signatures.resize(members.len(), one),
            (1, Some(one)) => {
                *signatures = (0..members.len() as u32).map(|signer| Signature { signer, ..one.clone() }).collect();
            }
            (2, _) => drop(command.support.remove(place)),
            _ => {}
        }
        world.expect_refusal(world.admin, Kind::RaiseLevel(command), None);
        world.checkers.levels.may_rise = false;
        world.checkers.tally.add("raises refused", 1);
    }
}
