//! What an agreement replica learns of the others beside their votes: their clocks, and how fast they answer.

use std::time::Duration;

use spider_proto::{Probe, message};

use super::clock::AgreedClock;
use crate::genesis::Genesis;
use crate::level::{Level, Rule};
use crate::outbox::Outbox;
use crate::quorum::vouched;
use crate::types::{Interval, Now, ReplicaIndex};

const PERIOD: Duration = Duration::from_millis(250);
/// The first release answers no probe, and counts each as unexpected. One that is upgraded sends its own. Stamps need
/// the answers, so a level with stamps never waits this long.
const PERIOD_FOR_THE_SILENT: Duration = Duration::from_secs(10);

struct Other {
    clock: Option<AgreedClock>,
    /// How far its wall clock is ahead of this replica's.
    wall_offset_ms: Option<i64>,
    level: Level,
    round_trip: Option<Duration>,
    /// The first probe that it has not answered, and the last that it was sent.
    unanswered: Option<Duration>,
    asked: Option<Duration>,
}

pub struct Probes {
    genesis: Genesis,
    /// Unset for a learner, which only keeps its clock.
    me: Option<ReplicaIndex>,
    pub clock: AgreedClock,
    others: Vec<Other>,
    /// How long this replica takes to sync a vote, and when the flush that is being timed began.
    pub sync: Duration,
    timing: Option<Duration>,
    time_sync: Interval,
}

/// Follows about the last four samples.
fn smooth(mean: Duration, sample: Duration) -> Duration {
    (3 * mean + sample) / 4
}

impl Probes {
    pub fn new(now: Duration, genesis: Genesis, me: Option<ReplicaIndex>, elapsed_ms: u64) -> Self {
        let other = |_| Other {
            clock: None,
            wall_offset_ms: None,
            level: Level::FIRST,
            round_trip: None,
            unanswered: None,
            asked: None,
        };
        Self {
            clock: AgreedClock::new(now, elapsed_ms, genesis.parameters()),
            others: (0..genesis.quorums().size()).map(other).collect(),
            genesis,
            me,
            sync: Duration::ZERO,
            timing: None,
            time_sync: Interval::new(PERIOD),
        }
    }

    /// Sets the clock anew, for a state that was fetched.
    pub fn restart_clock(&mut self, now: Duration, elapsed_ms: u64) {
        self.clock = AgreedClock::new(now, elapsed_ms, self.genesis.parameters());
        self.delivered(now, elapsed_ms);
    }

    pub fn delivered(&mut self, now: Duration, elapsed_ms: u64) {
        let clocks = self.others.iter_mut().flat_map(|other| &mut other.clock).chain([&mut self.clock]);
        clocks.for_each(|clock| clock.delivered(now, elapsed_ms));
    }

    /// What this replica's clock and those of a quorum have reached, so that no vote has to wait.
    pub fn stamp_ms(&self, now: Duration, is_next: bool) -> u64 {
        let own = self.clock.limit_ms(now, is_next);
        let limit = |replica: ReplicaIndex| match self.others[replica].clock {
            _ if Some(replica) == self.me => own,
            clock => clock.map_or(0, |clock| clock.limit_ms(now, is_next).min(own)),
        };
        let (limits, quorums) = ((0..self.others.len()).map(limit).collect::<Vec<_>>(), self.genesis.quorums());
        let is_reached =
            |stamp: &u64| quorums.is_quorum((0..limits.len()).filter(|replica| limits[*replica] >= *stamp));
        limits.iter().copied().filter(is_reached).max().unwrap_or(0)
    }

    pub fn connected(&mut self, replica: ReplicaIndex) {
        self.others[replica].asked = None;
    }

    pub fn disconnected(&mut self, replica: ReplicaIndex) {
        self.others[replica].wall_offset_ms = None;
    }

    fn probe(&self, now: Now, level: Level, nonce: u64, is_answer: bool) -> message::Kind {
        let (clock_ms, level) = (self.clock.read_ms(now.monotonic), level.number());
        message::Kind::Probe(Probe { clock_ms, wall_ms: now.wall_ms, level, nonce, is_answer })
    }

    pub fn flush(&mut self, now: Now, level: Level, out: &mut Outbox) {
        for replica in (0..self.others.len()).filter(|replica| self.me.is_some_and(|me| me != *replica)) {
            let other = &mut self.others[replica];
            let period = if other.clock.is_some() || level.has(Rule::Stamps) { PERIOD } else { PERIOD_FOR_THE_SILENT };
            if other.asked.is_none_or(|asked| asked + period <= now.monotonic) {
                other.asked = Some(now.monotonic);
                other.unanswered.get_or_insert(now.monotonic);
                let probe = self.probe(now, level, now.monotonic.as_micros() as u64, false);
                out.send(self.genesis.agreement_keys()[replica], probe);
            }
        }
    }

    pub fn handle(&mut self, now: Now, from: ReplicaIndex, probe: Probe, level: Level, out: &mut Outbox) {
        let other = &mut self.others[from];
        other.clock = Some(self.clock.reported(now.monotonic, probe.clock_ms));
        other.wall_offset_ms = Some(probe.wall_ms.wrapping_sub(now.wall_ms).cast_signed());
        other.level = Level::new(probe.level);
        if !probe.is_answer {
            out.send(self.genesis.agreement_keys()[from], self.probe(now, level, probe.nonce, true));
        } else if let Some(sample) = now.monotonic.checked_sub(Duration::from_micros(probe.nonce)) {
            (other.round_trip, other.unanswered) = (Some(smooth(other.round_trip.unwrap_or(sample), sample)), None);
        }
    }

    /// Returns whether to time this flush, which has synced a vote. The next must then follow at once.
    pub fn times_sync(&mut self, now: Duration) -> bool {
        self.timing = self.time_sync.fire(now).then_some(now);
        self.timing.is_some()
    }

    pub fn begin_flush(&mut self, now: Duration) {
        if let Some(began) = self.timing.take() {
            self.sync = smooth(self.sync, now.saturating_sub(began));
        }
    }

    /// A round trip within the group and a sync. The round trip lies between those of correct members, so the leader
    /// has no say in it. `None` while more than f members have never answered.
    pub fn step(&self, now: Duration) -> Option<Duration> {
        let round_trip = |other: &Other| {
            let overdue = other.unanswered.map_or(Duration::ZERO, |since| now.saturating_sub(since));
            other.round_trip.map_or(Duration::MAX, |mean| mean.max(overdue))
        };
        let others = self.others.iter().enumerate().filter(|(replica, _)| Some(*replica) != self.me);
        let round_trip = vouched(others.map(|(_, other)| round_trip(other)), self.genesis.faults())?;
        (round_trip < Duration::MAX).then(|| round_trip + self.sync)
    }

    /// The highest level that a correct member knows to be ordered.
    pub fn level(&self) -> Level {
        vouched(self.others.iter().map(|other| other.level), self.genesis.faults()).unwrap_or(Level::FIRST)
    }

    /// How far this replica's wall clock is ahead of the group's middle one.
    pub fn skew_ms(&self) -> i64 {
        let mut offsets: Vec<i64> = self.others.iter().filter_map(|other| other.wall_offset_ms).chain([0]).collect();
        offsets.sort_unstable();
        // With fewer, a liar's could be the middle one.
        if offsets.len() > 2 * self.genesis.faults() { offsets[offsets.len() / 2].saturating_neg() } else { 0 }
    }
}
