//! What a follower holds the leader to: every request in good time, and time itself.
//!
//! As in Prime, good time is measured against round trips within the group, which the leader cannot stretch. A request
//! counts only from when this replica has shown it to the leader, or a faulty client could have any leader deposed.

use std::time::Duration;

use spider_proto::{Parameters, message};

use super::Agreement;
use super::batching::LINGER;
use super::grievance::Grievance;
use crate::blackbox::Backlog;
use crate::canary::Canary;
use crate::crypto::PublicKey;
use crate::level::Rule;
use crate::limits::KIB;
use crate::node::TICK;

/// An entry may wait for a batch in flight and then for its own, each of which takes under two steps. It has waited
/// for half of these when the leader is shown it.
const STEPS: usize = 3;
/// So much of what waits earns the leader another step.
const ENTRIES_PER_STEP: usize = 64;
const BYTES_PER_STEP: usize = 128 * KIB;
/// Time in which nothing is overdue pays off a third as much, so a leader can be late a quarter of the time.
const REPAYMENT: u32 = 3;

pub struct Pace {
    requests: Grievance,
    time: Grievance,
    term: u64,
    /// When it was last judged, and the ledger's time then.
    judged: (Duration, u64),
    /// Since when the history has been full, and when the pool was last reviewed.
    full_since: Option<Duration>,
    reviewed: Duration,
}

impl Pace {
    pub fn new(now: Duration, parameters: &Parameters) -> Self {
        let [timeout, heartbeat] = [parameters.view_timeout_ms, parameters.heartbeat_ms].map(Duration::from_millis);
        let (requests, time) = (Grievance::new(2 * timeout), Grievance::new(2 * timeout + heartbeat));
        Self { requests, time, term: 0, judged: (now, 0), full_since: None, reviewed: now }
    }
}

impl Agreement {
    fn other_leader(&self) -> Option<PublicKey> {
        let leader = self.order.leader().filter(|leader| Some(*leader) != self.me)?;
        Some(self.ledger.genesis.agreement_keys()[leader])
    }

    /// Shows the leader the entries that have waited for `age`, unless it was shown them within `again`.
    fn show_leader(&mut self, now: Duration, age: Duration, again: Duration) {
        let (Some(leader), ledger) = (self.other_leader(), &self.ledger) else { return };
        for entry in self.pool.show(now, self.order.term(), (age, again), |entry| ledger.may_order(entry)) {
            self.out.send(leader, message::Kind::Order(entry));
        }
    }

    /// Drops what no longer waits, and finds what has waited longest.
    pub(super) fn review_pool(&mut self, now: Duration) -> Backlog {
        let (ledger, pace) = (&self.ledger, &mut self.pace);
        let timeout = Duration::from_millis(ledger.genesis.parameters().view_timeout_ms);
        self.pool.purge(now, timeout, |entry| ledger.is_pending(entry));
        // A leader can fill the history and relieve it in turns. So only a stop that lasts keeps requests from ageing.
        pace.full_since = ledger.is_full().then(|| pace.full_since.unwrap_or(now));
        let passed = now.saturating_sub(std::mem::replace(&mut pace.reviewed, now));
        if pace.full_since.is_some_and(|since| since + timeout <= now) {
            self.pool.excuse(now, passed, |entry| !ledger.relieves(entry));
        }
        let next_since = self.pool.iter().filter(|waiting| ledger.may_order(&waiting.entry)).map(|one| one.since).min();
        let backlog = Backlog {
            next_since,
            oldest_since: self.pool.iter().map(|waiting| waiting.since).min(),
            is_paused: ledger.is_full() && next_since.is_none() && !ledger.needs_filler(ledger.seq() + 1),
            is_too_slow: self.backlog.is_too_slow,
        };
        self.show_leader(now, timeout / 3, timeout / 3);
        backlog
    }

    /// How long the leader may take over an entry that it has been shown, by the strictest measure.
    fn good_time(&self, now: Duration) -> Option<Duration> {
        let steps = STEPS + self.pool.len() / ENTRIES_PER_STEP + self.pool.payload_bytes() / BYTES_PER_STEP;
        // A faulty follower can make each of the two batches wait a sync's time for its accept.
        let holds = if self.ledger.level().has(Rule::OneRound) { 2 * self.probes.sync } else { Duration::ZERO };
        Some(LINGER + self.probes.step(now)? * steps as u32 + holds)
    }

    pub(super) fn judge_pace(&mut self, now: Duration) {
        let (term, elapsed_ms) = (self.order.term(), self.ledger.head.elapsed_ms);
        let (since, was_ms) = std::mem::replace(&mut self.pace.judged, (now, elapsed_ms));
        if std::mem::replace(&mut self.pace.term, term) != term {
            self.pace.requests.new_leader(now);
            self.pace.time.new_leader(now);
        }
        if self.other_leader().is_none() {
            self.pace.requests.restart_probation(now);
            self.pace.time.restart_probation(now);
        }
        // The debts rest while this replica cannot tell, and nothing that the leader does clears them.
        let can_tell = self.other_leader().is_some() && self.has_window() && !self.order.is_behind();
        let can_tell = can_tell && !self.ledger.is_full();
        // A longer gap between two flushes is this replica's own.
        let passed = if can_tell { now.saturating_sub(since).min(2 * TICK) } else { Duration::ZERO };
        if self.ledger.level().has(Rule::Stamps) {
            let gain = Duration::from_millis(elapsed_ms.saturating_sub(was_ms));
            self.pace.time.update(now, |factor| (passed, gain.saturating_mul(2 * factor)));
        }
        let waited = can_tell.then(|| self.press_oldest(now)).flatten();
        let current = self.pace.requests.factor();
        self.pace.requests.update(now, |factor| {
            // Under a stricter measure the leader would have been shown the entry earlier.
            let overdue = |(waited, good): (Duration, Duration)| {
                (waited + good * (current - factor) / 2).saturating_sub(good * factor)
            };
            let late = waited.map_or(Duration::ZERO, overdue).min(passed);
            (late, (passed - late) / REPAYMENT)
        });
        let is_too_slow = self.pace.requests.is_over() || self.pace.time.is_over();
        self.backlog.is_too_slow = is_too_slow && !Canary::LagExcusesCensor.is_loose();
    }

    /// Shows the leader the oldest entries once they are slow. Returns how long ago it was shown the very oldest, and
    /// how long it may take.
    fn press_oldest(&mut self, now: Duration) -> Option<(Duration, Duration)> {
        let oldest = self.pool.iter().next()?;
        let (since, shown, good) = (oldest.since, oldest.shown_in(self.order.term()), self.good_time(now)?);
        let (age, allowed) = (good * self.pace.requests.factor() / 2, good * self.pace.requests.factor());
        if since + age <= now {
            self.show_leader(now, age, Duration::MAX);
        }
        // Lateness is seen only by a flush that finds the entry still here.
        let next_look = shown.map_or((since + age).max(now + age), |shown| (shown + allowed).max(now + age / 2));
        self.wake_at = self.wake_at.min(if since + age > now { since + age } else { next_look });
        Some((now.saturating_sub(shown?), good))
    }
}
