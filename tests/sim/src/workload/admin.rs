//! An admin who sets a deployment up and changes it, and repeats each command until it is done.

use std::collections::VecDeque;

use spider_core::client::CallError;
use spider_core::proto::command::Kind;
use spider_core::proto::{Access, Client, Empty, RefusalCode, RemoveClient, RemoveGroup, Rights, SetZ};

use crate::checkers::violation;
use crate::config::GroupShape;
use crate::dice::secs;
use crate::operation::{CallId, Operation};
use crate::world::{NodeId, World};

const MAX_GROUPS: usize = 3;

pub fn add_group(world: &World, group: usize) -> Kind {
    Kind::AddGroup(world.groups[group].entry.clone())
}

pub fn remove_group(world: &World, group: usize) -> Kind {
    let entry = &world.groups[group].entry;
    Kind::RemoveGroup(RemoveGroup { name: entry.name.clone(), incarnation: entry.incarnation, discard_data: false })
}

pub fn put_client(world: &World, client: NodeId, prefix: &'static str) -> Kind {
    Kind::PutClient(client_entry(world, client, prefix))
}

pub fn client_entry(world: &World, client: NodeId, prefix: &'static str) -> Client {
    Client {
        name: world.name(client).into(),
        key: world.key(client).to_bytes(),
        region: format!("region-{}", world.region(client)),
        rights: Some(Rights { access: vec![Access { prefix: prefix.into(), write: true }], ..Rights::default() }),
        ..Client::default()
    }
}

pub fn remove_client(world: &World, client: NodeId) -> Kind {
    Kind::RemoveClient(RemoveClient { name: world.name(client).into() })
}

pub fn set_z(z: Option<u32>) -> Kind {
    Kind::SetZ(SetZ { z })
}

#[derive(Default)]
pub struct Admin {
    /// Each command, with the group that it retires.
    tasks: VecDeque<(Kind, Option<usize>)>,
    open: Option<CallId>,
}

impl Admin {
    pub fn add_group(&mut self, world: &mut World, region: usize, shape: GroupShape) {
        let group = world.provide_group(region, shape);
        world.members(group).into_iter().for_each(|id| world.start(id));
        self.tasks.push_back((add_group(world, group), None));
    }

    pub fn add_client(&mut self, world: &mut World, region: usize, prefix: &'static str) -> NodeId {
        let client = world.provide_client(region);
        self.tasks.push_back((put_client(world, client, prefix), None));
        client
    }

    pub fn set_z(&mut self, z: Option<u32>) {
        self.tasks.extend(z.map(|_| (set_z(z), None)));
    }

    /// Picks a change at random. Call it only when no task is left.
    pub fn reshape(&mut self, world: &mut World) {
        let live: Vec<usize> = (0..world.groups.len()).filter(|&group| !world.groups[group].retired).collect();
        let is_free = |region: &usize| live.iter().all(|&group| world.region(world.members(group)[0]) != *region);
        let free: Vec<usize> = (0..MAX_GROUPS).filter(is_free).collect();
        match world.dice.index(8) {
            0 => self.tasks.push_back((Kind::Checkpoint(Empty {}), None)),
            1 => self.tasks.push_back((set_z(world.dice.pick(&[None, Some(0), Some(1), Some(5)])), None)),
            2..5 if !free.is_empty() => {
                let (region, shape) = (world.dice.pick(&free), GroupShape::random(&mut world.dice));
                self.add_group(world, region, shape);
            }
            _ if live.len() > 1 => {
                let group = world.dice.pick(&live);
                self.tasks.push_back((remove_group(world, group), Some(group)));
            }
            _ => {}
        }
    }

    /// Moves the work along, and tells whether all of it is done.
    pub fn work(&mut self, world: &mut World) -> bool {
        if let Some(call) = self.open {
            match world.outcome(call) {
                None => return false,
                Some(Ok(_)) => self.finish_task(world),
                // Only a removal can be refused, while the other groups are still copying.
                Some(Err(CallError::Refused(refusal)))
                    if ![RefusalCode::OnlyCopy, RefusalCode::SessionExpired].contains(&refusal.code()) =>
                {
                    violation!(Progress, "a valid command is refused: {}", refusal.message)
                }
                Some(Err(_)) if world.now() < world.record(call).started + secs(1) / 4 => return false,
                Some(Err(_)) => {}
            }
        }
        self.open =
            self.tasks.front().map(|(kind, _)| world.call(world.admin, Operation::Command(kind.clone()), secs(5)));
        self.open.is_none()
    }

    fn finish_task(&mut self, world: &mut World) {
        if let Some((_, Some(group))) = self.tasks.pop_front() {
            world.groups[group].retired = true;
            world.checkers.tally.add("groups removed", 1);
            // Otherwise it lingers, and must do no harm.
            if world.dice.percent(70) {
                world.members(group).into_iter().for_each(|id| world.kill(id));
            }
        }
    }
}
