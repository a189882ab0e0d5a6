//! The paper's agreement black box (appendix): batches are proposed, delivered in order, and garbage-collected.
//!
//! An instance serves one era. It is given its members, its first slot and in time its last, and never learns that
//! membership can change. `properties.rs` holds what any implementation must pass.

#[cfg(test)]
mod properties;

use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Certificate, Consensus};

use crate::crypto::Signer;
use crate::genesis::Genesis;
use crate::outbox::{Offence, Outbox};
use crate::storage::{Log, Result};
use crate::types::{Now, ReplicaIndex, Seq};

/// What an instance starts from.
pub struct Start {
    pub genesis: Genesis,
    pub signer: Signer,
    pub me: ReplicaIndex,
    /// This era's log, and what that held.
    pub log: Box<dyn Log>,
    pub records: Vec<Bytes>,
    /// This era's stable checkpoint, if it has one.
    pub stable: Option<(Seq, Certificate)>,
    /// The slot that the host's state is at.
    pub delivered: Seq,
}

/// What the host says of a fresh proposal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accept,
    /// Flow control forbids it for now.
    Later,
    Invalid,
}

/// A fresh proposal, for the host to judge.
pub struct Candidate<'a> {
    pub seq: Seq,
    pub batch: &'a Bytes,
    /// The wall clock when it arrived. `None` once a correct replica is known to have found its time in bounds.
    pub arrived_ms: Option<u64>,
}

/// The slot that the leader may fill next.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub seq: Seq,
    /// Earlier slots that are not yet delivered.
    pub in_flight: u64,
}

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

/// Beyond the paper's properties, it votes on a slot only once it has delivered the one a `pipeline` earlier. A raise, a
/// seal and a rejoin all rest on that. It may deliver an empty batch that nobody proposed.
pub trait BlackBox: Send {
    fn handle(
        &mut self,
        now: Now,
        from: ReplicaIndex,
        message: Consensus,
        out: &mut Outbox,
    ) -> std::result::Result<(), Offence>;

    /// What was sent to this member may have been lost.
    fn connected(&mut self, member: ReplicaIndex, out: &mut Outbox);

    fn disconnected(&mut self, now: Duration, member: ReplicaIndex);

    /// Set while this replica leads, and may propose.
    fn opening(&self) -> Option<Opening>;

    /// The paper's `order`. `abridged` is a shorter form, from which the other hosts can probably restore the batch.
    fn propose(&mut self, opening: Opening, batch: Bytes, abridged: Option<Bytes>, out: &mut Outbox);

    /// Has the abridged batches restored that have arrived. What comes back is checked, and what does not is fetched.
    fn restore(&mut self, _now: Duration, _restore: &dyn Fn(&Bytes) -> Option<Bytes>, _out: &mut Outbox) {}

    /// From this slot on, every member may take the shortcuts of level 2. The host says so before any vote there.
    fn allow_shortcuts(&mut self, _first: Seq) {}

    /// How long this replica's disk takes to sync.
    fn set_sync_time(&mut self, _time: Duration) {}

    /// When there is something to do that no message causes, and that is too soon for the next tick.
    fn wake_at(&self) -> Duration {
        Duration::MAX
    }

    /// Every slot that was decided with this replica's vote lies at or before this one. `None` while it only listens.
    fn voted_to(&self) -> Option<Seq> {
        None
    }

    /// Casts every vote that has become possible.
    fn advance(&mut self, now: Now, judge: &mut dyn FnMut(Candidate<'_>) -> Verdict, out: &mut Outbox);

    /// Runs the timers.
    fn tick(&mut self, now: Duration, backlog: Backlog, out: &mut Outbox);

    /// Makes every vote durable, and returns whether there was any. No message may leave before it.
    fn sync(&mut self) -> Result<bool>;

    /// Makes every delivery durable too.
    fn sync_deliveries(&mut self) -> Result<()>;

    /// The next batch, once it is decided. Call it only after `sync`, since this replica's own vote counts.
    fn deliver(&mut self, out: &mut Outbox) -> Option<(Seq, Bytes)>;

    /// A batch that it has delivered, for as long as it keeps that.
    fn decision(&self, seq: Seq) -> Option<Bytes>;

    /// Forgets what a stable checkpoint covers. The host's state has reached it.
    fn gc(&mut self, seq: Seq, certificate: Certificate) -> Result<()>;

    /// Goes on from the host's state at `seq`. After a restart or a repair, what followed it is delivered again.
    fn resume_at(&mut self, seq: Seq);

    /// Nothing is proposed, voted on or delivered after this slot.
    fn end_at(&mut self, last: Seq);

    /// Until then it only listens. The host vouches that it cannot have voted after the stable checkpoint.
    fn start_voting(&mut self, now: Duration, epoch: u64, out: &mut Outbox);

    fn is_voting(&self) -> bool;

    /// A member has lost its log, so what it promised in an earlier epoch no longer counts.
    fn set_epoch(&mut self, member: ReplicaIndex, epoch: u64, since: Seq);

    /// Stops proposing, and asks the others to move on if this replica leads.
    fn resign(&mut self);

    /// Whether another replica leads, or there is nobody to hand over to.
    fn has_resigned(&self) -> bool;

    /// The replica that orders, unless a change of leader is under way.
    fn leader(&self) -> Option<ReplicaIndex>;

    /// For people to read, and to tell one leader's term from the next. It has no other meaning outside.
    fn term(&self) -> u64;

    fn leader_changes(&self) -> u64;

    /// The last slot that f+1 other members, so a correct one, say they have delivered.
    fn group_delivered(&self) -> Option<Seq>;

    /// Whether the others are certain to have the next slot.
    fn is_behind(&self) -> bool;

    /// Whether nothing can have been decided that this replica has not delivered.
    fn is_at_rest(&self, now: Duration) -> bool;

    fn buffered_bytes(&self) -> usize;
}
