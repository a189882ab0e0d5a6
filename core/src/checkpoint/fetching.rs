//! When to fetch a checkpoint, and which.

use std::collections::BTreeSet;
use std::time::Duration;

use spider_proto::{Chunk, message};

use super::transfer::Transfer;
use super::{Certified, Checkpoints};
use crate::crypto::{PublicKey, Verified};
use crate::outbox::{Fault, Outbox};
use crate::storage::{CheckpointId, Store};
use crate::types::Seq;

/// A replica that makes no progress for this long, while its group has a later checkpoint, fetches that.
const STALL: Duration = Duration::from_secs(1);
/// The same when it has two, since its peers have dropped the batches by then.
const SHORT_STALL: Duration = Duration::from_millis(250);
/// Checkpoints that the store is still writing, at which the host waits for the disk.
const MAX_BACKLOG: usize = 3;

impl Checkpoints {
    /// Another group's word counts only then, so that no group can push a checkpoint on a healthy replica.
    pub(super) fn is_stranded(&self) -> bool {
        self.needed.is_some() || self.diverged
    }

    /// Whether to link to other groups, for a checkpoint or for a chunk that no member has.
    pub fn needs_other_groups(&self) -> bool {
        self.is_stranded() || self.unrepaired() > 0
    }

    pub fn is_fetching(&self) -> bool {
        self.transfer.is_some() || self.installing
    }

    /// Whether the host may go on to its next batch. A transfer that is complete needs the store to come to rest.
    pub fn leave_room(&self, store: &dyn Store) -> bool {
        store.backlog() < MAX_BACKLOG && !self.transfer.as_ref().is_some_and(Transfer::is_complete)
    }

    /// Whether nobody may ever sign this replica's checkpoints with it, because a member has skipped them for a later
    /// one of another group. Its window would stay shut.
    pub fn is_left_alone(&self, applied: Seq, store: &dyn Store) -> bool {
        let certified = self.newest_own().map_or(self.stable_seq(), |newest| newest.id.seq);
        self.claims.as_ref().is_some_and(|claims| claims.has_one_after(applied))
            && store.checkpoints().iter().filter(|id| id.seq > certified).count() >= 2
    }

    /// The paper's `fetch_cp`: get a checkpoint from `seq` on. `None` withdraws the need.
    pub fn fetch(&mut self, seq: Option<Seq>) {
        if self.needed.is_none() && seq.is_some() {
            self.ask_soon();
        }
        self.needed = seq;
    }

    pub fn on_chunk(&mut self, from: PublicKey, chunk: Chunk, store: &mut dyn Store) -> Result<(), Fault> {
        let repaired = self.repairs.on_chunk(from, &chunk, store);
        let fetched = self.transfer.as_mut().map_or(Ok(0), |transfer| transfer.on_chunk(from, chunk, store));
        self.counts.transferred_bytes += repaired?.max(fetched?) as u64;
        Ok(())
    }

    pub fn backed_up(&mut self, now: Duration, source: &PublicKey) {
        self.transfer.iter_mut().for_each(|transfer| transfer.backed_up(now, source));
    }

    /// Asks around, and fetches a checkpoint if the host, which is at `applied`, needs one.
    /// `others` are the replicas of other groups that may be asked.
    pub fn flush(
        &mut self,
        now: Duration,
        applied: Seq,
        others: &[PublicKey],
        store: &mut dyn Store,
        out: &mut Outbox,
    ) {
        self.pins.flush(now, store);
        self.repair(now, others, store, out);
        let Some(claims) = self.claims.as_ref().filter(|_| !self.installing) else { return };
        if !self.is_stranded() {
            self.foreign = Default::default();
        }
        let own = self.certified.values().next_back();
        if self.progress.0 != applied || own.is_none_or(|own| own.id.seq <= applied) {
            self.progress = (applied, now);
        }
        if self.ask.fire(now) {
            let ask = message::Kind::AskCheckpoint(if self.diverged { 0 } else { self.settled_seq().0 });
            claims.ask_members(ask.clone(), out);
            out.multicast(others, ask);
        }
        let is_far_behind = self.certified.range(applied + 1..).nth(1).is_some();
        let is_stalled = self.progress.1 + if is_far_behind { SHORT_STALL } else { STALL } <= now;
        // A diverged replica takes any checkpoint that it can go on from, even an earlier one than its own.
        let least =
            if self.diverged { Some(self.stable_seq()) } else { self.needed.max(is_stalled.then_some(applied + 1)) };
        let is_useful = |id: CheckpointId| self.diverged || id.seq > applied;
        self.transfer.take_if(|transfer| !is_useful(transfer.target.id));
        let is_enough =
            |one: &&Verified<Certified>| is_useful(one.id) && least.is_some_and(|least| one.id.seq >= least);
        let newest = self.foreign.vouched().chain(own).filter(|one| is_useful(one.id)).max_by_key(|one| one.id.seq);
        match (&mut self.transfer, own.filter(is_enough).or(newest.filter(is_enough)), newest) {
            (None, Some(target), _) => {
                tracing::info!(applied = applied.0, seq = target.id.seq.0, "fetching a checkpoint");
                (self.transfer, self.intake) = (Some(Transfer::new(target.clone())), None);
            }
            (Some(transfer), _, Some(newest)) => transfer.retarget_if_gone(newest),
            _ => {}
        }
        let Some(transfer) = &mut self.transfer else { return };
        if !transfer.is_complete() {
            let is_member = |key: &PublicKey| claims.signers.keys.contains(key);
            let may_ask =
                |key: &PublicKey| *key != self.signer.public_key() && (is_member(key) || others.contains(key));
            let holders = self.offers.iter().chain(self.signed.iter().filter(|(key, _)| may_ask(key)));
            let holders = holders.filter(|(_, seq)| **seq >= transfer.target.id.seq);
            let holders: BTreeSet<_> = holders.map(|(key, _)| *key).collect();
            let sources: Vec<_> = holders.into_iter().map(|key| (key, !is_member(&key))).collect();
            transfer.request(now, &sources, out);
            // That group may be gone, and would hide the earlier checkpoints of those who are not. They say it again.
            if transfer.target.group != claims.signers.group && transfer.is_deserted() {
                (self.transfer, self.foreign, self.offers) = Default::default();
            }
        } else if store.backlog() == 0 {
            self.certified.entry(transfer.target.id.seq).or_insert_with(|| transfer.target.clone());
            store.install(self.diverged);
            (self.transfer, self.installing) = (None, true);
        }
    }

    /// Why the replica's state is not current, if it is not.
    pub fn condition(&self) -> Option<String> {
        match &self.transfer {
            _ if self.diverged => Some("its state diverged from its group's, and it is repairing itself".into()),
            _ if self.installing => Some("installing a checkpoint".into()),
            Some(transfer) => Some(format!("fetching a checkpoint, {} chunks to go", transfer.remaining())),
            None if self.needed.is_some() && self.intake.is_some() => {
                Some("it lacks the data of a restore; if that was interrupted, run it again".into())
            }
            None => self.needed.map(|_| "it needs a checkpoint, and no replica that has one is reachable".into()),
        }
    }
}
