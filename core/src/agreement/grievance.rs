//! Time that a leader owes, and how much is forgiven when every leader turns out slow.

use std::time::Duration;

/// Each step of lenience doubles what a leader is allowed.
const MAX_LENIENCE: u32 = 10;
/// In limits: how long a leader must have met the next stricter measure, and after how long that is tried anyway.
const PROBATION: u32 = 5;
const AMNESTY: u32 = 1800;

#[derive(Debug)]
pub struct Grievance {
    limit: Duration,
    debt: Duration,
    lenience: u32,
    /// The debt under the next stricter measure, and since when that has been below half the limit.
    stricter: (Duration, Duration),
    relaxed_at: Duration,
    /// When a leader last left for being too slow, and whether that was the one before this.
    deposed_at: Option<Duration>,
    follows_deposed: bool,
}

impl Grievance {
    pub fn new(limit: Duration) -> Self {
        let zero = Duration::ZERO;
        let (stricter, deposed_at) = ((zero, zero), None);
        Self { limit, debt: zero, lenience: 0, stricter, relaxed_at: zero, deposed_at, follows_deposed: false }
    }

    pub fn is_over(&self) -> bool {
        self.debt >= self.limit
    }

    /// What a leader is allowed, as a multiple of the strictest measure.
    pub fn factor(&self) -> u32 {
        1 << self.lenience
    }

    /// `account` gives what the leader has come to owe and what it has paid off, under a factor.
    pub fn update(&mut self, now: Duration, account: impl Fn(u32) -> (Duration, Duration)) {
        // The debt may pass the limit, so that the followers' complaints overlap.
        let settle = |debt: Duration, (owed, paid)| (debt + owed).saturating_sub(paid).min(self.limit * 3 / 2);
        self.debt = settle(self.debt, account(self.factor()));
        if self.lenience == 0 {
            return;
        }
        // It must be met with room to spare, or leaders that barely miss it would be deposed in turn for ever.
        let (owed, paid) = account(self.factor() / 2);
        self.stricter.0 = settle(self.stricter.0, (owed * 3 / 2, paid));
        if self.stricter.0 >= self.limit / 2 {
            self.stricter.1 = now;
        }
        if self.stricter.1 + PROBATION * self.limit <= now || self.relaxed_at + AMNESTY * self.limit <= now {
            (self.lenience, self.stricter, self.relaxed_at) = (self.lenience - 1, (Duration::ZERO, now), now);
        }
    }

    /// Time in which no leader was judged shows nothing about the stricter measure.
    pub fn restart_probation(&mut self, now: Duration) {
        self.stricter.1 = now;
    }

    /// One slow leader proves nothing about the group, and must not buy its successors or itself more time. Two in a
    /// row suggest that the measure is too strict.
    pub fn new_leader(&mut self, now: Duration) {
        let was_slow = self.debt >= self.limit / 2;
        let is_second = std::mem::replace(&mut self.follows_deposed, was_slow);
        if was_slow {
            if is_second || self.deposed_at.is_some_and(|at| now < at + PROBATION * self.limit) {
                (self.lenience, self.relaxed_at) = (MAX_LENIENCE.min(self.lenience + 2), now);
            }
            self.deposed_at = Some(now);
        }
        (self.debt, self.stricter) = (Duration::ZERO, (Duration::ZERO, now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs leaders that need this factor for so many seconds, and counts those that are deposed.
    fn depositions(grievance: &mut Grievance, seconds: std::ops::Range<u64>, needed: u32) -> usize {
        let (second, none) = (Duration::from_secs(1), Duration::ZERO);
        let deposes = |now: &Duration| {
            grievance.update(*now, |factor| if factor < needed { (second, none) } else { (none, second) });
            grievance.is_over().then(|| grievance.new_leader(*now)).is_some()
        };
        seconds.map(Duration::from_secs).filter(deposes).count()
    }

    #[test]
    fn a_slow_group_settles_on_a_leader_and_is_held_to_its_pace_once_it_is_fast_again() {
        let mut grievance = Grievance::new(Duration::from_secs(2));
        assert_eq!((depositions(&mut grievance, 0..2, 8), grievance.factor()), (1, 1));
        assert_eq!((depositions(&mut grievance, 2..1000, 8), grievance.factor()), (2, 8));
        assert_eq!((depositions(&mut grievance, 1000..1040, 1), grievance.factor()), (0, 1));
    }
}
