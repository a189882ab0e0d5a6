//! What goes into a batch, and what a follower accepts.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use spider_proto::{Batch, FirstBatch, Stamp};

use super::Agreement;
use super::abridging::{abridge, encode_batch};
use super::clock::AgreedClock;
use super::entry::Entry;
use super::ledger::Ledger;
use super::pool::{Pool, Source};
use crate::blackbox::{Candidate, Verdict};
use crate::crypto::Signer;
use crate::level::Rule;
use crate::limits::MAX_BATCH_ENTRIES;
use crate::outbox::{Offence, detach_message};
use crate::types::{Now, ReplicaIndex, Seq};

/// While a batch is in flight, the next one waits this long for company. In one region the first is usually delivered
/// sooner, so batches grow with the load. Across regions the pipeline fills instead.
pub const LINGER: Duration = Duration::from_millis(4);
/// Checkpoints that are not yet stable, at which voting stops. This is the paper's agreement window.
const MAX_UNSTABLE: usize = 4;
/// With stamps, an idle leader orders this many batches in a heartbeat, so that the end of a lease is soon noticed.
const BEATS: u32 = 3;

/// A well-formed batch.
#[derive(Default)]
pub struct Parsed {
    pub time_ms: u64,
    /// Set at a level with stamps.
    pub stamp_ms: Option<u64>,
    pub entries: Vec<Entry>,
}

pub fn parse_batch(batch: &Bytes, seq: Seq, ledger: &Ledger) -> Result<Parsed, Offence> {
    let stamp = ledger.level_at(seq).has(Rule::Stamps).then(|| Stamp::decode(batch.clone()));
    let stamp_ms = stamp.transpose().map_err(|_| Offence::Malformed)?.map(|stamp| stamp.elapsed_ms);
    let batch = match ledger.level_at(seq).has(Rule::Eras) {
        true => Batch::decode(batch.clone()),
        false => FirstBatch::decode(batch.clone()).map(Batch::from),
    };
    let batch = batch.ok().filter(|batch| batch.entries.len() <= MAX_BATCH_ENTRIES);
    let Batch { time_ms, entries } = batch.ok_or(Offence::Malformed)?;
    let entries = entries.into_iter().map(|entry| Entry::parse(entry, &ledger.genesis)).collect::<Result<_, _>>()?;
    Ok(Parsed { time_ms, stamp_ms, entries })
}

/// A follower's checks on a fresh proposal.
pub struct Judge<'a> {
    pub now: Duration,
    pub ledger: &'a Ledger,
    pub pool: &'a mut Pool,
    pub signer: &'a Signer,
    pub leader: ReplicaIndex,
    pub has_window: bool,
    pub clock: &'a AgreedClock,
    /// When this replica's clock reaches the stamp of a proposal that waits for it.
    pub due: Duration,
    /// Set if a proposal's timestamp was out of bounds.
    pub saw_bad_time: bool,
}

impl Judge<'_> {
    /// Whether a batch is valid does not depend on the registry, so correct replicas agree on it at any lag.
    pub fn judge(&mut self, candidate: Candidate<'_>) -> Verdict {
        let (ledger, genesis) = (self.ledger, &self.ledger.genesis);
        if !self.has_window {
            return Verdict::Later;
        }
        let Ok(batch) = parse_batch(candidate.batch, candidate.seq, ledger) else { return Verdict::Invalid };
        if candidate.arrived_ms.is_some_and(|arrived_ms| !self.is_timely(&batch, candidate.seq, arrived_ms)) {
            return Verdict::Later;
        }
        let entries = batch.entries;
        // Batches that were in flight when the history filled go through. Later ones come singly, and must relieve it.
        let is_restricted =
            ledger.is_full() && candidate.seq.0 > ledger.head.full_since + genesis.parameters().pipeline;
        let is_wanted = !entries.is_empty() || ledger.needs_filler(candidate.seq);
        let relieves = || is_wanted && entries.iter().all(|entry| ledger.relieves(entry));
        if is_restricted && !(candidate.seq == ledger.seq() + 1 && relieves()) {
            return Verdict::Later;
        }
        for entry in entries {
            // A proof is checked when it is delivered, against the members that its group has then.
            if self.pool.has_verified(&entry) || (matches!(entry, Entry::Proof(_)) && !is_restricted) {
                continue;
            }
            let Ok(entry) = entry.verify(genesis, &ledger.groups, self.signer) else { return Verdict::Invalid };
            // Kept, so that the channel's copies of it are not verified again.
            let source = Source::Replica(self.leader);
            if !self.pool.covers(entry.id())
                && ledger.is_pending(&entry)
                && self.pool.check_room(source, &entry).is_ok()
                && let Ok(copy) = Entry::parse(detach_message(&entry.to_wire()), genesis)
            {
                self.pool.insert(self.now, source, crate::crypto::Verified(copy));
            }
        }
        Verdict::Accept
    }

    fn is_timely(&mut self, batch: &Parsed, seq: Seq, arrived_ms: u64) -> bool {
        let Some(stamp_ms) = batch.stamp_ms else {
            let is_in_bounds = arrived_ms.abs_diff(batch.time_ms) <= self.ledger.genesis.parameters().clock_bound_ms;
            self.saw_bad_time |= !is_in_bounds;
            return is_in_bounds;
        };
        let wait = self.clock.wait_for(self.now, stamp_ms, seq == self.ledger.seq() + 1);
        if let Some(wait) = wait.filter(|wait| !wait.is_zero()) {
            self.due = self.due.min(self.now + wait.max(Duration::from_millis(1)));
        }
        wait == Some(Duration::ZERO)
    }
}

impl Agreement {
    pub(super) fn has_window(&self) -> bool {
        self.unstable.len() < MAX_UNSTABLE && self.checkpoints.is_usable()
    }

    /// Proposes what is waiting, or an empty batch when one is due.
    pub(super) fn propose(&mut self, now: Now) {
        while let Some(opening) = self.order.opening().filter(|_| self.has_window()) {
            let (ledger, since_last) =
                (&self.ledger, now.monotonic.saturating_sub(self.proposed_at.unwrap_or_default()));
            let must_fill = ledger.must_fill(opening.seq);
            if opening.in_flight > 0 && (ledger.is_full() || (since_last < LINGER && !must_fill)) {
                if !ledger.is_full() && self.pool.len() > 0 {
                    self.wake_at = self.wake_at.min(now.monotonic + LINGER - since_last);
                }
                return;
            }
            let entries = self.pool.take_batch(self.order.term(), |entry| ledger.may_order(entry));
            let has_stamp = ledger.level_at(opening.seq).has(Rule::Stamps);
            let beats = if has_stamp { BEATS } else { 1 };
            let heartbeat = Duration::from_millis(ledger.genesis.parameters().heartbeat_ms) / beats;
            let is_due = opening.in_flight == 0 && (self.proposed_at.is_none() || since_last >= heartbeat);
            let may_be_empty = if ledger.is_full() { ledger.needs_filler(opening.seq) } else { is_due || must_fill };
            if entries.is_empty() && !may_be_empty {
                return;
            }
            self.proposed_at = Some(now.monotonic);
            let batch = Batch { time_ms: now.wall_ms, entries };
            let stamp =
                has_stamp.then(|| Stamp { elapsed_ms: self.probes.stamp_ms(now.monotonic, opening.in_flight == 0) });
            let (whole, may_abridge) = (encode_batch(&batch, stamp), ledger.level_at(opening.seq).has(Rule::CarryOnce));
            let abridged = may_abridge.then(|| abridge(batch, stamp, ledger.genesis.large_bytes())).flatten();
            self.order.propose(opening, whole, abridged, &mut self.out);
        }
    }
}
