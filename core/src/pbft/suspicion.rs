//! When to leave a view.
//!
//! A replica that suspects the leader only says so, and goes on voting. It leaves the view once f+1 replicas want to,
//! so one that was merely cut off is not left alone in a view of its own.

use std::time::Duration;

use spider_proto::Standing;

use super::{Pbft, Phase};
use crate::canary::Canary;
use crate::outbox::Outbox;
use crate::quorum::vouched;
use crate::types::{ReplicaIndex, Seq, View};

/// The timeout doubles with each view change, at most this often.
const MAX_DOUBLINGS: u32 = 3;
/// It halves after this many timeouts' worth of progress in one view.
const CALM_TIMEOUTS: u32 = 2;
/// A leader that orders other requests gets this many timeouts for the oldest one.
const CENSORSHIP_TIMEOUTS: u32 = 5;

/// What the host is waiting for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backlog {
    /// The arrival of the oldest entry that could be ordered now, and of the oldest of all.
    pub next_since: Option<Duration>,
    pub oldest_since: Option<Duration>,
    /// Flow control forbids ordering anything that is waiting, so the leader's silence is no fault.
    pub is_paused: bool,
    /// The leader is far slower than the group can be.
    pub is_too_slow: bool,
}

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

    pub fn is_linked(&self, replica: ReplicaIndex) -> bool {
        self.down_since[replica].is_none()
    }

    /// Whether anything was delivered since the last restart of the timers.
    pub fn has_seen_progress(&self) -> bool {
        self.progress.1 > self.excused_until
    }
}

impl Pbft {
    pub fn connected(&mut self, replica: ReplicaIndex, out: &mut Outbox) {
        self.suspicion.down_since[replica] = None;
        self.catch_up.report_soon();
        self.repeat_proposals(replica, out);
    }

    pub fn disconnected(&mut self, now: Duration, replica: ReplicaIndex) {
        self.suspicion.down_since[replica].get_or_insert(now);
    }

    /// Stops proposing, and asks the others to move on if this replica leads.
    /// With too few of them left, it stays the leader for when they return.
    pub fn resign(&mut self) {
        self.suspicion.resigned = self.has_linked_quorum();
    }

    /// Whether another replica leads, or there is nobody to hand over to.
    pub fn has_resigned(&self) -> bool {
        !(self.suspicion.resigned && self.has_linked_quorum())
            || (self.view_leader() != self.me && (self.is_active() || !self.is_voting()))
    }

    fn has_linked_quorum(&self) -> bool {
        let linked = (0..self.standings.len()).filter(|replica| self.suspicion.is_linked(*replica));
        self.genesis.quorums().is_quorum(linked)
    }

    /// The last sequence number that f+1 other replicas, so a correct one, say they have delivered.
    pub fn group_delivered(&self) -> Option<Seq> {
        let others = self.standings.iter().enumerate().filter(|(replica, _)| *replica != self.me);
        let heard = others.filter(|(replica, _)| self.catch_up.has_heard(*replica));
        vouched(heard.map(|(_, standing)| Seq(standing.delivered)), self.genesis.faults())
    }

    /// Only from this far behind is it certain that f+1 correct replicas can supply the next slot. So at least f+1 correct
    /// ones are never behind, whatever the leader does.
    pub fn is_behind(&self) -> bool {
        self.group_delivered() > Some(self.delivered + self.pipeline())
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
            watch.progress = (self.delivered, now);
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
            [
                Some(quiet_since + heartbeat + timeout),
                backlog.next_since.map(|arrival| arrival.max(quiet_since) + timeout),
                backlog.is_too_slow.then_some(now).or(censored).filter(|_| !is_behind),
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
