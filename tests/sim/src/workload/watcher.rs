//! A client that follows the changes of the registers, as a watch does.

use std::time::Duration;

use crate::dice::secs;
use crate::operation::{Answer, CallId, Operation};
use crate::world::{Actor, NodeId, World};

pub struct Watcher {
    client: NodeId,
    next: u64,
    open: Option<CallId>,
}

impl Watcher {
    pub fn new(client: NodeId) -> Self {
        Self { client, next: 2, open: None }
    }
}

impl Actor for Watcher {
    fn act(&mut self, world: &mut World) -> Duration {
        let pause = world.dice.millis(20..300);
        if let Some(call) = self.open {
            match world.outcome(call) {
                None => return pause,
                Some(Ok(Answer::Changes { next, .. })) => self.next = *next,
                // Its place was compacted, so it starts over from the present.
                Some(Ok(_)) => self.next = world.record(call).revision + 1,
                Some(Err(_)) => {}
            }
        }
        self.open = Some(world.call(self.client, Operation::Watch(self.next), secs(3)));
        pause
    }
}
