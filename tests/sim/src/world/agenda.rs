//! Simulated time, and what is due in it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

/// Events at equal times come out in the order in which they were added.
pub struct Agenda<E> {
    now: Duration,
    added: u64,
    /// Nanoseconds, the order of adding, and the slot. Events stay out of the heap, because they are large.
    due: BinaryHeap<Reverse<(u64, u64, usize)>>,
    slots: Vec<Option<E>>,
    free: Vec<usize>,
}

impl<E> Agenda<E> {
    pub fn new() -> Self {
        Self { now: Duration::ZERO, added: 0, due: BinaryHeap::new(), slots: Vec::new(), free: Vec::new() }
    }

    pub fn now(&self) -> Duration {
        self.now
    }

    pub fn after(&mut self, delay: Duration, event: E) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(event);
        self.added += 1;
        self.due.push(Reverse(((self.now + delay).as_nanos() as u64, self.added, slot)));
    }

    /// Moves time to the next event, or to `deadline` if none comes by then.
    pub fn next(&mut self, deadline: Duration) -> Option<E> {
        match self.due.peek() {
            Some(&Reverse((at, _, slot))) if Duration::from_nanos(at) <= deadline => {
                self.due.pop();
                self.now = Duration::from_nanos(at);
                self.free.push(slot);
                self.slots[slot].take()
            }
            _ => {
                self.now = self.now.max(deadline);
                None
            }
        }
    }
}
