//! A client that holds one lease after another: it keeps each alive for a while, then revokes it or sees it end.

use std::time::Duration;

use spider_kv::messages::Cause;

use crate::dice::secs;
use crate::operation::{Answer, CallId, Key, Operation};
use crate::world::{Actor, NodeId, World};

pub struct Tenant {
    client: NodeId,
    lease: i64,
    open: Option<CallId>,
}

impl Tenant {
    pub fn new(client: NodeId) -> Self {
        Self { client, lease: (client as i64) << 32, open: None }
    }

    fn next_lease(&mut self) -> Operation {
        self.lease += 1;
        Operation::Grant(self.lease)
    }

    fn after(&mut self, world: &mut World, last: CallId) -> Option<Operation> {
        let (call, key) = (world.record(last).clone(), Key::Leased(self.lease));
        Some(match (call.operation, call.outcome?) {
            (Operation::Grant(_), Ok(Answer::Wrote(_))) => Operation::Put(key),
            (Operation::Put(_) | Operation::KeepAlive(_), Ok(Answer::Wrote(_))) => match world.dice.index(10) {
                0 => Operation::Revoke(self.lease),
                1..5 => Operation::Get(key),
                _ => Operation::KeepAlive(self.lease),
            },
            (Operation::Get(_), Ok(Answer::Value(None))) | (_, Ok(Answer::Rejected(Cause::LeaseNotFound))) => {
                world.checkers.tally.add("leases seen to end", 1);
                self.next_lease()
            }
            (again @ Operation::Get(_), _) | (again @ Operation::KeepAlive(_), Err(_)) => again,
            _ => self.next_lease(),
        })
    }
}

impl Actor for Tenant {
    fn act(&mut self, world: &mut World) -> Duration {
        let next = match self.open {
            Some(call) => self.after(world, call),
            None => Some(self.next_lease()),
        };
        if let Some(operation) = next {
            self.open = Some(world.call(self.client, operation, secs(3)));
        }
        world.dice.millis(50..400)
    }
}
