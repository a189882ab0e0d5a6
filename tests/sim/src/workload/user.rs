//! Clients that read and write a few registers.

use std::time::Duration;

use crate::dice::secs;
use crate::operation::{Answer, CallId, Key, Operation};
use crate::world::{Actor, NodeId, World};

pub const REGISTERS: u8 = 3;

pub struct User {
    client: NodeId,
    /// Each caller's last call.
    calls: Vec<Option<CallId>>,
    longest_pause_ms: u64,
    /// The last that it saw of each register, so that some swaps succeed.
    believed: [Option<CallId>; REGISTERS as usize],
    revision: u64,
}

impl User {
    pub fn new(client: NodeId, callers: usize, longest_pause_ms: u64) -> Self {
        Self { client, calls: vec![None; callers], longest_pause_ms, believed: Default::default(), revision: 0 }
    }

    fn learn(&mut self, world: &World, id: CallId) {
        let call = world.record(id);
        self.revision = self.revision.max(call.revision);
        let seen = match (&call.operation, &call.outcome) {
            (Operation::Get(key) | Operation::WeakGet(key), Some(Ok(Answer::Value(value)))) => Some((*key, *value)),
            (operation, Some(Ok(answer))) => operation.effect(id, answer),
            _ => None,
        };
        if let Some((Key::Register(number), value)) = seen {
            self.believed[number as usize] = value;
        }
    }

    fn choose(&self, world: &mut World) -> Operation {
        let number = world.dice.index(REGISTERS.into());
        let key = Key::Register(number as u8);
        match world.dice.index(100) {
            0..25 => Operation::Put(key),
            25..40 => Operation::Swap(key, self.believed[number]),
            40..45 => Operation::Delete(key),
            45..49 => Operation::PutLarge(Key::Scratch, world.dice.index(3000)),
            49..52 => Operation::Compact(self.revision.saturating_sub(world.dice.within(0..4))),
            52..72 => Operation::Get(key),
            72..77 if self.revision > 0 => Operation::GetAt(key, self.revision),
            _ => Operation::WeakGet(key),
        }
    }
}

impl Actor for User {
    fn act(&mut self, world: &mut World) -> Duration {
        for caller in 0..self.calls.len() {
            match self.calls[caller] {
                Some(call) if world.outcome(call).is_none() => continue,
                Some(call) => self.learn(world, call),
                None => {}
            }
            let (operation, timeout) =
                (self.choose(world), world.dice.pick(&[secs(1) / 10, secs(1), secs(5), secs(5)]));
            self.calls[caller] = Some(world.call(self.client, operation, timeout));
        }
        world.dice.millis(1..self.longest_pause_ms)
    }
}

/// Feeds a faulty client. It also writes to registers, to which it has no right.
pub struct Intruder {
    pub client: NodeId,
}

impl Actor for Intruder {
    fn act(&mut self, world: &mut World) -> Duration {
        let key = world.dice.pick(&[Key::Scratch, Key::Register(0)]);
        let operation = world.dice.pick(&[Operation::Put, Operation::Put, Operation::Get, Operation::WeakGet])(key);
        world.call(self.client, operation, secs(1) / 2);
        world.dice.millis(50..600)
    }
}
