//! When to leave a view.
//!
//! A replica that suspects the leader only says so, and goes on voting. It leaves the view once f+1 replicas want to,
//! so one that was merely cut off is not left alone in a view of its own.

use std::time::Duration;

use spider_proto::Standing;

use super::{Pbft, Phase};
use crate::blackbox::{Backlog, BlackBox};
use crate::canary::Canary;
use crate::outbox::Outbox;
use crate::quorum::vouched;
use crate::types::{ReplicaIndex, Seq, View};

/// The timeout doubles with each view that delivers nothing, so no timeout is too short for an era to order its own
/// repair. This many make a millisecond last for weeks.
const MAX_DOUBLINGS: u32 = 31;
/// So many outlast a delivery.
const LASTING_DOUBLINGS: u32 = 3;
/// It halves after this many timeouts' worth of progress in one view.
const CALM_TIMEOUTS: u32 = 2;
/// A leader that orders other requests gets this many timeouts for the oldest one.
const CENSORSHIP_TIMEOUTS: u32 = 5;

#[derive(Debug)]
pub(super) struct Suspicion {
    pub suspects: bool,
    pub resigned: bool,
    doublings: u32,
    calm_since: Duration,
    /// The start of the view. Nothing that its leader does moves it.
    began: Duration,
    /// The leader's silence before this is excused.
    excused_until: Duration,
    /// The last delivery that was seen, and when.
    progress: (Seq, Duration),
    /// When a quorum had left the previous view.
    gathered_at: Option<Duration>,
    /// When this replica, as the next leader, first had enough ballots.
    pub ballots_at: Option<Duration>,
    /// When the link to each replica broke, while it is down.
    down_since: Vec<Option<Duration>>,
}

impl Suspicion {
    pub fn new(now: Duration, replicas: usize) -> Self {
        Self {
            suspects: false,
            resigned: false,
            doublings: 0,
            calm_since: now,
            began: now,
            excused_until: now,
            progress: (Seq(0), now),
            gathered_at: None,
            ballots_at: None,
            down_since: vec![None; replicas],
        }
    }

    /// `failed` tells that the last view never got going.
    pub fn restart(&mut self, now: Duration, failed: bool) {
        self.doublings = MAX_DOUBLINGS.min(self.doublings + u32::from(failed));
        (self.suspects, self.gathered_at, self.calm_since, self.excused_until) = (false, None, now, now);
        (self.began, self.ballots_at) = (now, None);
    }

    pub fn linked(&mut self, replica: ReplicaIndex) {
        self.down_since[replica] = None;
    }

    pub fn unlinked(&mut self, now: Duration, replica: ReplicaIndex) {
        self.down_since[replica].get_or_insert(now);
    }

    pub fn is_linked(&self, replica: ReplicaIndex) -> bool {
        self.down_since[replica].is_none()
    }

    /// Whether anything was delivered since the last restart of the timers.
    pub fn has_seen_progress(&self) -> bool {
        self.progress.1 > self.excused_until
    }
}

impl Pbft {
    pub(super) fn has_linked_quorum(&self) -> bool {
        let linked = (0..self.standings.len()).filter(|replica| self.suspicion.is_linked(*replica));
        self.genesis.quorums().is_quorum(linked)
    }

    pub(super) fn vouched_delivery(&self) -> Option<Seq> {
        let others = self.standings.iter().enumerate().filter(|(replica, _)| *replica != self.me);
        let heard = others.filter(|(replica, _)| self.catch_up.has_heard(*replica));
        vouched(heard.map(|(_, standing)| Seq(standing.delivered)), self.genesis.faults())
    }

    pub(super) fn watch_leader(&mut self, now: Duration, backlog: Backlog) {
        let parameters = self.genesis.parameters();
        let base = Duration::from_millis(parameters.view_timeout_ms);
        let heartbeat = Duration::from_millis(parameters.heartbeat_ms);
        let is_behind = self.is_behind();
        let has_gathered =
            self.genesis.quorums().is_quorum(self.replicas_where(|standing| standing.view >= self.view.0));
        let (is_active, leader) = (self.is_active(), self.view_leader());
        let watch = &mut self.suspicion;
        let timeout = base * (1 << watch.doublings);
        if watch.progress.0 != self.delivered {
            (watch.progress, watch.doublings) = ((self.delivered, now), watch.doublings.min(LASTING_DOUBLINGS));
            if is_active && watch.calm_since + CALM_TIMEOUTS * timeout <= now {
                (watch.doublings, watch.calm_since) = (watch.doublings.saturating_sub(1), now);
            }
        }
        if is_active && (is_behind || backlog.is_paused) {
            watch.excused_until = now;
        }
        if has_gathered {
            watch.gathered_at.get_or_insert(now);
        }
        let quiet_since = watch.excused_until.max(watch.progress.1);
        // A broken link is better evidence than silence, so it needs less patience.
        let down_since = watch.down_since[leader];
        let deadline = if is_active {
            // What waits here may have been ordered while this replica is behind. That delays the verdict, and no more.
            let began = if Canary::LagExcusesCensor.is_loose() { watch.excused_until } else { watch.began };
            let censored = backlog.oldest_since.map(|arrival| arrival.max(began) + CENSORSHIP_TIMEOUTS * timeout);
            // No limit on the pace may be so strict that nothing is ordered.
            let is_too_slow = backlog.is_too_slow && watch.progress.1 > watch.began;
            [
                Some(quiet_since + heartbeat + timeout),
                backlog.next_since.map(|arrival| arrival.max(quiet_since) + timeout),
                is_too_slow.then_some(now).or(censored).filter(|_| !is_behind),
                down_since.map(|since| since.max(quiet_since) + base / 4),
            ]
            .into_iter()
            .flatten()
            .min()
        } else {
            watch.gathered_at.map(|since| since + if down_since.is_some() { base / 4 } else { timeout })
        };
        watch.suspects = deadline.is_some_and(|deadline| deadline <= now) && !(is_active && leader == self.me);
    }

    fn replicas_where(&self, holds: impl Fn(&Standing) -> bool) -> impl Iterator<Item = ReplicaIndex> {
        let own = self.standing();
        (0..self.standings.len())
            .filter(move |&replica| holds(if replica == self.me { &own } else { &self.standings[replica] }))
    }

    pub(super) fn standing(&self) -> Standing {
        let declines = self.view_leader() == self.me && (self.suspicion.resigned || !self.is_voting());
        let wants_out = declines || (self.is_voting() && (self.suspicion.suspects || self.rests_on_old_epoch()));
        let wanted = self.view + u64::from(wants_out);
        Standing {
            view: self.view.0,
            active: self.is_active(),
            wanted: wanted.0,
            delivered: self.delivered.0,
            resend: false,
        }
    }

    /// A view whose `NewView` counts an epoch that has ended cannot be shown to a replica that missed it.
    fn rests_on_old_epoch(&self) -> bool {
        let Phase::Active { plan, .. } = &self.phase else { return false };
        plan.epochs.iter().any(|(replica, epoch)| *epoch < self.epochs[*replica])
    }

    /// Changes view when f+1 replicas want to, or the leader does.
    pub(super) fn follow_wishes(&mut self, now: Duration, out: &mut Outbox) {
        self.standings[self.me] = self.standing();
        let wishes = self.standings.iter().map(|standing| View(standing.wanted));
        let mut target = vouched(wishes, self.genesis.faults()).unwrap_or_default();
        let leader = self.view_leader();
        // A leader that only listens may be far behind, so it waits for the others to move.
        if self.standings[leader].wanted > self.view.0 && (leader != self.me || self.is_voting()) {
            target = target.max(self.view + 1);
        }
        if target > self.view {
            self.start_view_change(now, target, out);
        }
    }
}
