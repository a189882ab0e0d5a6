//! PBFT, behind the paper's black box: batches are proposed, delivered in order, and garbage-collected.
//! Nothing outside this module knows about views.
//!
//! One rule goes beyond the original: a replica votes on a slot only once it has delivered the slot one `pipeline`
//! earlier. A prepared certificate therefore proves that f+1 correct replicas have delivered all before its last
//! `pipeline` slots. That keeps a view change to a few certificates, however long ago the last checkpoint was, and it
//! bounds where a replica that lost its log can have voted.

mod catch_up;
mod journal;
mod new_view;
mod ordering;
mod recovery;
mod slot;
mod suspicion;
mod view_change;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Certificate, Signed, Standing, consensus};

use self::catch_up::CatchUp;
use self::journal::Journal;
use self::new_view::Plan;
use self::slot::{Payload, Prepared, Slot};
pub use self::suspicion::Backlog;
use self::suspicion::Suspicion;
use self::view_change::Ballots;
use crate::crypto::{PublicKey, Signer};
use crate::genesis::Genesis;
use crate::outbox::{Offence, Outbox};
use crate::storage::Result as StorageResult;
use crate::types::{Now, ReplicaIndex, Seq, View};

/// How far past its last delivery a replica takes note of votes.
const HORIZON: u64 = 1024;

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
    /// The wall clock when it arrived. `None` once f+1 replicas have prepared it, since a correct one then found its
    /// time in bounds.
    pub arrived_ms: Option<u64>,
}

/// The slot that the leader may fill next.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub seq: Seq,
    /// Earlier slots that are not yet delivered.
    pub in_flight: u64,
}

enum Phase {
    /// Waiting for the view's `NewView`. A replica that may not vote has no `ViewChange` of its own.
    Changing { view_change: Option<Signed> },
    /// View 0 has no `NewView`.
    Active { new_view: Option<Signed>, plan: Plan },
}

pub struct Pbft {
    genesis: Genesis,
    signer: Signer,
    me: ReplicaIndex,
    journal: Journal,
    /// This replica's epoch. `None` while it only listens, because it may have voted before and forgotten.
    epoch: Option<u64>,
    /// Every replica's epoch, as of the last delivery.
    epochs: Vec<u64>,
    /// Where each replica's epoch began.
    rejoined_at: Vec<Seq>,
    view: View,
    phase: Phase,
    /// The next slot to propose, while leading.
    next: Seq,
    delivered: Seq,
    stable: Seq,
    stable_certificate: Option<Certificate>,
    slots: BTreeMap<Seq, Slot>,
    /// The last `pipeline` slots that this replica prepared.
    prepared: BTreeMap<Seq, Prepared>,
    /// What was delivered since the checkpoint before the stable one, for replicas that missed it.
    decided: BTreeMap<Seq, Payload>,
    /// The last word of every replica.
    standings: Vec<Standing>,
    ballots: Ballots,
    suspicion: Suspicion,
    catch_up: CatchUp,
    view_changes: u64,
}

impl Pbft {
    pub fn handle(
        &mut self,
        now: Now,
        from: ReplicaIndex,
        message: consensus::Kind,
        out: &mut Outbox,
    ) -> Result<(), Offence> {
        use consensus::Kind;
        match message {
            Kind::Proposal(proposal) => self.on_proposal(now, from, &proposal),
            Kind::Prepare(prepare) => self.on_prepare(from, prepare),
            Kind::Commit(vote) => self.on_commit(from, &vote),
            Kind::Standing(standing) => {
                self.on_standing(now.monotonic, from, standing, out);
                Ok(())
            }
            Kind::Decided(decided) => self.on_decided(from, &decided),
            Kind::ViewChange(signed) => self.on_view_change(from, &signed, out),
            Kind::NewView(signed) => self.on_new_view(now.monotonic, &signed),
            Kind::FetchBatch(vote) => self.on_fetch_batch(from, &vote, out),
            Kind::FetchedBatch(fetched) => self.on_fetched_batch(from, &fetched),
        }
    }

    /// Casts every vote that has become possible. None may leave the replica before `sync`.
    pub fn advance(&mut self, now: Now, judge: &mut dyn FnMut(Candidate<'_>) -> Verdict, out: &mut Outbox) {
        self.announce_new_view(now.monotonic, out);
        self.propose_planned(out);
        self.vote(judge, out);
    }

    /// Runs the timers.
    pub fn tick(&mut self, now: Duration, backlog: Backlog, out: &mut Outbox) {
        self.watch_leader(now, backlog);
        self.follow_wishes(now, out);
        self.report_standing(now, out);
    }

    /// Makes every vote that was cast durable. Returns whether there was any.
    pub fn sync(&mut self) -> StorageResult<bool> {
        self.journal.sync_votes()
    }

    /// Makes every delivery durable too.
    pub fn sync_deliveries(&mut self) -> StorageResult<()> {
        self.journal.sync_all()
    }

    /// Forgets what a stable checkpoint covers. The host's state has reached it.
    pub fn gc(&mut self, seq: Seq, certificate: Certificate) -> StorageResult<()> {
        if seq <= self.stable {
            return Ok(());
        }
        self.decided = self.decided.split_off(&(self.stable + 1));
        (self.stable, self.stable_certificate) = (seq, Some(certificate));
        self.slots = self.slots.split_off(&(seq + 1));
        self.prepared = self.prepared.split_off(&(seq + 1));
        self.record_promise();
        self.journal.release(seq)
    }

    /// Goes on from the host's state at `seq`. After a restart or a repair, what followed it is delivered again.
    pub fn resume_at(&mut self, seq: Seq) {
        for (later, payload) in self.decided.split_off(&(seq + 1)) {
            self.slots.entry(later).or_default().learned = Some(payload);
        }
        self.delivered = seq;
    }

    /// The replica that orders, unless a change of leader is under way.
    pub fn leader(&self) -> Option<ReplicaIndex> {
        self.is_active().then(|| self.view_leader())
    }

    /// For people to read, and to tell one leader's term from the next. It has no other meaning outside.
    pub fn term(&self) -> u64 {
        self.view.0
    }

    pub fn view_changes(&self) -> u64 {
        self.view_changes
    }

    pub fn buffered_bytes(&self) -> usize {
        let proposed = self.slots.values().filter_map(|slot| slot.proposed.as_ref());
        proposed.map(|proposed| proposed.payload.batch.len()).sum()
    }

    pub fn is_voting(&self) -> bool {
        self.epoch.is_some()
    }

    fn is_active(&self) -> bool {
        matches!(self.phase, Phase::Active { .. })
    }

    fn view_leader(&self) -> ReplicaIndex {
        self.genesis.quorums().leader(self.view)
    }

    fn pipeline(&self) -> u64 {
        self.genesis.parameters().pipeline
    }

    fn key(&self, replica: ReplicaIndex) -> PublicKey {
        self.genesis.agreement_keys()[replica]
    }

    fn broadcast(&self, message: consensus::Kind, out: &mut Outbox) {
        out.broadcast(self.genesis.agreement_keys(), self.me, message);
    }
}
