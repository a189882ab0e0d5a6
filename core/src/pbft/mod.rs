//! PBFT, as the black box. Nothing outside this module knows about views.
//!
//! One rule goes beyond the original: a replica votes on a slot only once it has delivered the slot one `pipeline`
//! earlier. A prepared certificate therefore proves that f+1 correct replicas have delivered all before its last
//! `pipeline` slots. That keeps a view change to a few certificates, however long ago the last checkpoint was, and it
//! bounds where a replica that lost its log can have voted.

mod abridged;
mod catch_up;
mod interface;
mod journal;
mod new_view;
mod one_round;
mod ordering;
mod plan;
mod recovery;
mod slot;
mod suspicion;
mod view_change;

use std::collections::BTreeMap;
use std::time::Duration;

use spider_proto::{Certificate, Signed, Standing, consensus};

use self::abridged::Abridged;
use self::catch_up::CatchUp;
use self::journal::Journal;
use self::one_round::OneRound;
use self::plan::Plan;
use self::slot::{Payload, Prepared, Slot};
use self::suspicion::Suspicion;
use self::view_change::Ballots;
use crate::blackbox::{BlackBox, Start};
use crate::crypto::{PublicKey, Signer};
use crate::genesis::Genesis;
use crate::outbox::Outbox;
use crate::storage::Result as StorageResult;
use crate::types::{ReplicaIndex, Seq, View};

/// How far past its last delivery a replica takes note of votes.
const HORIZON: u64 = 1024;

enum Phase {
    /// Waiting for the view's `NewView`. A replica that may not vote has no `ViewChange` of its own.
    Changing { view_change: Option<Signed> },
    /// View 0 has no `NewView`.
    Active { new_view: Option<Signed>, plan: Plan },
}

struct Pbft {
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
    /// What it had delivered before a repair took the host's state back.
    once_delivered: Seq,
    last: Seq,
    /// Until the first stable checkpoint, the slot before this instance's first.
    stable: Seq,
    stable_certificate: Option<Certificate>,
    slots: BTreeMap<Seq, Slot>,
    abridged: BTreeMap<Seq, Abridged>,
    one_round: OneRound,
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

pub fn open(start: Start, now: Duration, out: &mut Outbox) -> StorageResult<Box<dyn BlackBox>> {
    let Start { genesis, signer, me, log, records, stable, delivered } = start;
    let mut pbft = Pbft::new(genesis, signer, me, log, delivered, now);
    pbft.recover(stable, records, out)?;
    Ok(Box::new(pbft))
}

impl Pbft {
    /// The last slot that may be voted on now.
    fn reach(&self) -> Seq {
        self.last.min(self.delivered + self.pipeline())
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

#[cfg(all(test, feature = "canary"))]
mod tests;
