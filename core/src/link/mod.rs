//! The messages that wait to leave on one link, in a real network and in the simulator alike.
//!
//! The protocol repeats messages on timers that know nothing of a link's speed. A link loses nothing while it lasts,
//! so it leaves out the repetition of a message that is still on its way.

mod kinds;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use spider_proto::Message;

use self::kinds::{Subject, is_control, subject};
use crate::limits::{KIB, MIB};
use crate::types::Interval;

/// A commit window, and a few chunks beside it.
pub const REPLICA_QUEUE_BYTES: usize = 24 * MIB;
pub const CLIENT_QUEUE_BYTES: usize = 12 * MIB;
const CONTROL_QUEUE_BYTES: usize = 4 * MIB;
/// Up to this much bulk, messages keep the order in which they were sent.
const BACKLOG_BYTES: usize = 64 * KIB;
/// A smaller message is cheaper to send again than to remember.
const REMEMBERED_BYTES: usize = 512;
/// The longest that a message is taken to be on its way after it was written.
const LONGEST_FLIGHT: Duration = Duration::from_secs(4);

/// A link that moves this many bytes in one period, and completes no message, is *backed up* with a large one.
pub const SAMPLE_PERIOD: Duration = Duration::from_millis(500);
pub const BUSY_BYTES: u64 = 4096;

/// How long a message takes on the slowest link that is waited for, of 256 kbit/s.
pub fn crossing_time(bytes: usize) -> Duration {
    Duration::from_millis(bytes as u64 / 32)
}

/// How the writing goes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wire {
    pub written: u64,
    /// When a write last had to wait.
    pub backed_up_at: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pushed {
    Queued,
    OnItsWay,
    Full,
}

pub struct Queue {
    capacity: usize,
    delay: Duration,
    control: Lane,
    bulk: Lane,
    /// Until when each subject is on its way.
    under_way: BTreeMap<Subject, Duration>,
    /// Those that were taken and are not yet written: where on the wire each ends, and when it was due.
    unwritten: VecDeque<(u64, Duration, Subject)>,
    taken_to: u64,
    sweep: Interval,
}

#[derive(Default)]
struct Lane {
    waiting: VecDeque<Waiting>,
    bytes: usize,
}

struct Waiting {
    due: Duration,
    message: Message,
    bytes: usize,
    subject: Option<Subject>,
}

impl Queue {
    /// Every message waits for `delay` at least.
    pub fn new(capacity: usize, delay: Duration) -> Self {
        let (control, bulk, under_way, unwritten) = Default::default();
        Self { capacity, delay, control, bulk, under_way, unwritten, taken_to: 0, sweep: Interval::new(LONGEST_FLIGHT) }
    }

    pub fn push(&mut self, now: Duration, wire: Wire, message: Message, bytes: usize) -> Pushed {
        self.follow(now, wire);
        let subject = if bytes >= REMEMBERED_BYTES { subject(&message, bytes) } else { None };
        if subject.as_ref().and_then(|subject| self.under_way.get(subject)).is_some_and(|until| now < *until) {
            return Pushed::OnItsWay;
        }
        let (lane, capacity) = match is_control(&message) {
            true => (&mut self.control, CONTROL_QUEUE_BYTES),
            false => (&mut self.bulk, self.capacity),
        };
        if !lane.waiting.is_empty() && lane.bytes + weight(bytes) > capacity {
            return Pushed::Full;
        }
        self.under_way.extend(subject.clone().map(|subject| (subject, Duration::MAX)));
        lane.bytes += weight(bytes);
        lane.waiting.push_back(Waiting { due: now + self.delay, message, bytes, subject });
        Pushed::Queued
    }

    /// Buffers beyond this end's hold about as much as it does. So a message that was held up here is given as long
    /// again to arrive, and one that was not can be repeated at once.
    fn follow(&mut self, now: Duration, wire: Wire) {
        while let Some((_, due, subject)) = self.unwritten.pop_front_if(|(end, ..)| *end <= wire.written) {
            match wire.backed_up_at.saturating_sub(due) {
                Duration::ZERO => self.under_way.remove(&subject),
                held_up => self.under_way.insert(subject, wire.backed_up_at + held_up.min(LONGEST_FLIGHT)),
            };
        }
        if self.sweep.fire(now) {
            self.under_way.retain(|_, until| now < *until);
        }
    }

    /// When the first message may leave.
    pub fn due(&self) -> Option<Duration> {
        self.control.due().into_iter().chain(self.bulk.due()).min()
    }

    /// The next message to write, with its size.
    pub fn pop(&mut self, now: Duration, wire: Wire) -> Option<(Message, usize)> {
        let overtakes = |due| self.bulk.bytes > BACKLOG_BYTES && due <= now;
        let lane = match self.control.due() {
            Some(due) if Some(due) == self.due() || overtakes(due) => &mut self.control,
            _ => &mut self.bulk,
        };
        let Waiting { due, message, bytes, subject } = lane.waiting.pop_front()?;
        lane.bytes -= weight(bytes);
        self.taken_to = self.taken_to.max(wire.written) + bytes as u64;
        self.unwritten.extend(subject.map(|subject| (self.taken_to, due, subject)));
        Some((message, bytes))
    }

    pub fn bytes(&self) -> usize {
        self.control.bytes + self.bulk.bytes
    }
}

impl Lane {
    fn due(&self) -> Option<Duration> {
        self.waiting.front().map(|first| first.due)
    }
}

fn weight(bytes: usize) -> usize {
    bytes + size_of::<Waiting>()
}

#[cfg(test)]
mod tests {
    use spider_proto::{Chunk, message};

    use super::*;

    #[test]
    fn a_message_is_left_out_only_while_it_is_on_its_way() {
        let secs = Duration::from_secs;
        let mut queue = Queue::new(MIB, Duration::ZERO);
        let push = |queue: &mut Queue, now, name: &'static str, (written, backed_up_at)| {
            let chunk = message::Kind::Chunk(Chunk { digest: name.into(), data: None });
            queue.push(secs(now), Wire { written, backed_up_at: secs(backed_up_at) }, chunk.into(), 1000)
        };
        assert_eq!(push(&mut queue, 1, "a", (0, 0)), Pushed::Queued);
        assert_eq!(push(&mut queue, 1, "a", (0, 0)), Pushed::OnItsWay);
        queue.pop(secs(1), Wire::default());
        assert_eq!(push(&mut queue, 2, "a", (999, 2)), Pushed::OnItsWay);
        assert_eq!(push(&mut queue, 4, "a", (1000, 3)), Pushed::OnItsWay);
        assert_eq!(push(&mut queue, 5, "a", (1000, 3)), Pushed::Queued);
        queue.pop(secs(5), Wire { written: 1000, backed_up_at: secs(3) });
        assert_eq!(push(&mut queue, 5, "a", (2000, 3)), Pushed::Queued, "the link is fast again");
        assert_eq!(push(&mut queue, 5, "b", (2000, 3)), Pushed::Queued);
    }
}
