//! How long calls wait for company. A request costs the cluster as much as a hundred of the operations in it.

use std::time::Duration;

use super::queue::Queue;

/// While a request is open, the next one leaves this long after it.
const GAP: Duration = Duration::from_millis(3);
/// Fewer callers than this never wait for each other.
const CROWD: usize = 4;
/// From this many on, two requests at once are faster than one.
const LARGE_CROWD: usize = 32;
/// A crowd waits for this, and for the time that its callers take to come back.
const SHORTEST_WAIT: Duration = Duration::from_millis(1);
const WAIT_PER_CALLER: Duration = Duration::from_micros(40);
const LONGEST_WAIT: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(super) struct Pace {
    sent_at: Duration,
    answered_at: Duration,
    /// The calls that were under way then.
    callers: usize,
}

impl Pace {
    pub fn sent(&mut self, now: Duration) {
        self.sent_at = now;
    }

    pub fn answered(&mut self, now: Duration, callers: usize) {
        (self.answered_at, self.callers) = (now, callers);
    }

    /// When the queue is to be sent. The callers of a large request come back one by one, and the first would
    /// otherwise travel alone. They wait for the crowd or, if that is large, for half of it, so one half is ordered while
    /// the other gathers.
    pub fn due(&self, queue: &Queue, has_open: bool) -> Duration {
        let since = queue.since().unwrap_or_default();
        let is_crowded = self.callers >= CROWD && since < self.answered_at + LONGEST_WAIT;
        let company = if self.callers >= LARGE_CROWD { self.callers / 2 } else { self.callers };
        if queue.fills_a_request() || (is_crowded && queue.len() >= company) {
            Duration::ZERO
        } else if is_crowded {
            since + LONGEST_WAIT.min(SHORTEST_WAIT + WAIT_PER_CALLER * self.callers as u32)
        } else if has_open {
            self.sent_at + GAP
        } else {
            Duration::ZERO
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Ticket;
    use super::super::queue::Pending;
    use super::*;

    #[test]
    fn only_the_callers_of_a_crowd_wait_for_each_other() {
        let ms = Duration::from_millis;
        let due = |callers, queued, since: u64, has_open| {
            let pace = Pace { sent_at: ms(99), answered_at: ms(100), callers };
            let call = Pending { ticket: Ticket(0), operation: "x".into(), timeout: ms(5), deadline: ms(since + 5) };
            let mut queue = Queue::default();
            (0..queued).for_each(|_| queue.push(call.clone()));
            pace.due(&queue, has_open)
        };
        assert_eq!([due(1, 1, 100, false), due(3, 1, 100, false), due(3, 1, 100, true)], [ms(0), ms(0), ms(102)]);
        assert_eq!([due(25, 24, 101, false), due(25, 25, 101, false)], [103, 0].map(ms));
        assert_eq!([due(100, 49, 101, false), due(100, 50, 101, true), due(999, 1, 101, true)], [106, 0, 111].map(ms));
        assert_eq!(due(100, 1, 110, false), ms(0), "the crowd has gone");
    }
}
