//! Elapsed time without wall clocks.
//!
//! A batch carries a stamp, and the ledger's time is the highest stamp so far. A replica votes for a stamp only once
//! its own clock has reached it, and each delivery sets that clock to within a margin of the ledger's time. So no
//! leader can save time up and spend it at once: between two decisions, time gains at most the margin on real time.

use std::time::Duration;

use spider_proto::{AgreementHead, Parameters};

/// A clock loses one part in this many, so that it is not fast even on a quartz that is 0.02% off.
const DRIFT: u32 = 5000;

/// How far faulty leaders can put stamps ahead of real time. A decision that takes longer slows time down.
fn margin_ms(parameters: &Parameters) -> u64 {
    parameters.view_timeout_ms.div_ceil(4)
}

/// At level 1, one timestamp can be a clock bound behind the slowest correct clock, and a later one a bound ahead of
/// the fastest. Those two clocks are up to a third bound apart.
pub fn wall_allowance_ms(parameters: &Parameters) -> u64 {
    3 * parameters.clock_bound_ms
}

/// The elapsed time that the application is told from level 2 on, and its allowance.
///
/// After a raise from level 1, that time falls behind the ledger's by the old allowance, and the allowance shrinks in
/// step. So a deadline keeps the allowance that it started with, in any application.
pub fn for_application(head: &AgreementHead, first: &Parameters, parameters: &Parameters) -> (u64, u64) {
    let raise = head.raise.filter(|raise| raise.after_seq > 0);
    let (raised_at, owed) = raise.map_or((0, 0), |raise| (raise.after_elapsed_ms, wall_allowance_ms(first)));
    let elapsed_ms = head.elapsed_ms.saturating_sub(owed).max(raised_at);
    (elapsed_ms, elapsed_ms + owed + margin_ms(parameters) - head.elapsed_ms)
}

/// One replica's clock, or the leader's estimate of it.
#[derive(Clone, Copy, Debug)]
pub struct AgreedClock {
    margin: Duration,
    heartbeat: Duration,
    /// The ledger's time.
    agreed: Duration,
    /// What it read at a monotonic time.
    reading: (Duration, Duration),
}

impl AgreedClock {
    pub fn new(now: Duration, elapsed_ms: u64, parameters: &Parameters) -> Self {
        let [margin, heartbeat, agreed] =
            [margin_ms(parameters), parameters.heartbeat_ms, elapsed_ms].map(Duration::from_millis);
        Self { margin, heartbeat, agreed, reading: (agreed, now) }
    }

    /// The same clock, had it read this just now.
    pub fn reported(self, now: Duration, clock_ms: u64) -> Self {
        Self { reading: (Duration::from_millis(clock_ms).clamp(self.agreed, self.stop()), now), ..self }
    }

    /// It stops here, so that an outage expires nothing.
    fn stop(&self) -> Duration {
        self.agreed + self.heartbeat + self.margin
    }

    fn read(&self, now: Duration) -> Duration {
        let passed = now.saturating_sub(self.reading.1);
        (self.reading.0 + passed - passed / DRIFT).min(self.stop())
    }

    pub fn read_ms(&self, now: Duration) -> u64 {
        self.read(now).as_millis() as u64
    }

    pub fn delivered(&mut self, now: Duration, elapsed_ms: u64) {
        let (was, agreed) = (self.read(now), Duration::from_millis(elapsed_ms));
        (self.agreed, self.reading) = (agreed, (was.clamp(agreed, agreed + self.margin), now));
    }

    /// The highest stamp that it can reach without a delivery. A slot behind others that are undecided gets less, or a
    /// leader could have it decided early and held back.
    fn ceiling(&self, is_next: bool) -> Duration {
        if is_next { self.stop() } else { self.agreed + self.margin }
    }

    /// The highest stamp that it allows now.
    pub fn limit_ms(&self, now: Duration, is_next: bool) -> u64 {
        self.read(now).min(self.ceiling(is_next)).as_millis() as u64
    }

    /// How long until it allows this stamp, if it does so without a delivery.
    pub fn wait_for(&self, now: Duration, stamp_ms: u64, is_next: bool) -> Option<Duration> {
        let stamp = Duration::from_millis(stamp_ms);
        (stamp <= self.ceiling(is_next)).then(|| stamp.saturating_sub(self.read(now)))
    }
}

#[cfg(test)]
mod tests {
    use spider_proto::Raise;

    use super::*;
    use crate::genesis::Genesis;

    #[test]
    fn a_clock_saves_up_no_more_than_the_margin() {
        let (ms, parameters) = (Duration::from_millis, Genesis::default_parameters());
        let mut clock = AgreedClock::new(ms(0), 5000, &parameters);
        assert_eq!([clock.limit_ms(ms(60_000), true), clock.limit_ms(ms(60_000), false)], [6250, 5250]);
        clock.delivered(ms(60_000), 5001);
        assert_eq!(clock.read_ms(ms(60_000)), 5251);
        assert_eq!(clock.wait_for(ms(60_000), 5300, true), Some(ms(49)));
        assert_eq!(clock.wait_for(ms(60_000), 5300, false), None);
        assert_eq!(clock.wait_for(ms(60_000), u64::MAX, true), None);
    }

    #[test]
    fn deadlines_from_before_a_raise_keep_their_allowance_and_later_ones_get_the_margin() {
        let raise = Some(Raise { level: 2, after_seq: 9, after_elapsed_ms: 10_000 });
        let first = Genesis::default_parameters();
        let at =
            |elapsed_ms| for_application(&AgreementHead { elapsed_ms, raise, ..Default::default() }, &first, &first);
        assert_eq!([at(10_000), at(12_000), at(20_000)], [(10_000, 3250), (10_000, 1250), (17_000, 250)]);
    }
}
