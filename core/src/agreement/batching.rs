//! What goes into a batch, what a follower accepts, and what it holds the leader to.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use spider_proto::{Batch, message};

use super::Agreement;
use super::entry::Entry;
use super::ledger::Ledger;
use super::pool::{Pool, Source};
use crate::crypto::{Signer, encode};
use crate::genesis::Genesis;
use crate::limits::{MAX_BATCH_BYTES, MAX_BATCH_ENTRIES};
use crate::outbox::{Offence, detach_message};
use crate::pbft::{Backlog, Candidate, Verdict};
use crate::types::{Now, ReplicaIndex};

/// While a batch is in flight, the next one waits this long for company. In one region the first is usually delivered
/// sooner, so batches grow with the load. Across regions the pipeline fills instead.
const LINGER: Duration = Duration::from_millis(4);
/// Checkpoints that are not yet stable, at which voting stops. This is the paper's agreement window.
const MAX_UNSTABLE: usize = 4;
const MAX_FORWARDED_AT_ONCE: usize = 64;

/// The timestamp and entries of a well-formed batch.
pub fn parse_batch(batch: &Bytes, genesis: &Genesis) -> Result<(u64, Vec<Entry>), Offence> {
    let batch = Batch::decode(batch.clone()).ok().filter(|batch| batch.entries.len() <= MAX_BATCH_ENTRIES);
    let Batch { time_ms, entries } = batch.ok_or(Offence::Malformed)?;
    Ok((time_ms, entries.into_iter().map(|entry| Entry::parse(entry, genesis)).collect::<Result<_, _>>()?))
}

/// A follower's checks on a fresh proposal.
pub struct Judge<'a> {
    pub now: Duration,
    pub ledger: &'a Ledger,
    pub pool: &'a mut Pool,
    pub signer: &'a Signer,
    pub leader: ReplicaIndex,
    pub has_window: bool,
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
        let Ok((time_ms, entries)) = parse_batch(candidate.batch, genesis) else { return Verdict::Invalid };
        if candidate.arrived_ms.is_some_and(|arrived| arrived.abs_diff(time_ms) > genesis.parameters().clock_bound_ms) {
            self.saw_bad_time = true;
            return Verdict::Later;
        }
        // Batches that were in flight when the history filled go through. Later ones come singly, and must relieve it.
        let is_restricted =
            ledger.is_full() && candidate.seq.0 > ledger.head.full_since + genesis.parameters().pipeline;
        let relieves = || !entries.is_empty() && entries.iter().all(|entry| ledger.relieves(entry));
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
}

impl Agreement {
    pub(super) fn has_window(&self) -> bool {
        self.unstable.len() < MAX_UNSTABLE && self.checkpoints.is_usable()
    }

    /// Proposes what is waiting, or an empty batch when one is due.
    pub(super) fn propose(&mut self, now: Now) {
        while let Some(opening) = self.pbft.opening().filter(|_| self.has_window()) {
            let (ledger, since_last) =
                (&self.ledger, now.monotonic.saturating_sub(self.proposed_at.unwrap_or_default()));
            let must_fill = opening.seq.0 <= ledger.head.fill_to;
            if opening.in_flight > 0 && (ledger.is_full() || (since_last < LINGER && !must_fill)) {
                if !ledger.is_full() && self.pool.len() > 0 {
                    self.wake_at = self.wake_at.min(now.monotonic + LINGER - since_last);
                }
                return;
            }
            let entries = self.pool.take_batch(self.pbft.term(), |entry| !ledger.is_full() || ledger.relieves(entry));
            let heartbeat = Duration::from_millis(ledger.genesis.parameters().heartbeat_ms);
            let is_due = opening.in_flight == 0 && (self.proposed_at.is_none() || since_last >= heartbeat);
            if entries.is_empty() && (ledger.is_full() || !(is_due || must_fill)) {
                return;
            }
            self.proposed_at = Some(now.monotonic);
            self.pbft.propose(opening, encode(&Batch { time_ms: now.wall_ms, entries }), &mut self.out);
        }
    }

    /// Shows the leader what has waited too long, before it is held against it.
    pub(super) fn review_pool(&mut self, now: Duration) -> Backlog {
        let ledger = &self.ledger;
        self.pool.purge(now, |entry| ledger.is_pending(entry));
        let leader = self.pbft.leader().filter(|leader| *leader != self.me);
        let leader = leader.map(|leader| ledger.genesis.agreement_keys()[leader]);
        let (mut oldest, mut forwarded, mut forwarded_bytes) = (None::<Duration>, 0, 0);
        for waiting in self.pool.iter_mut().filter(|waiting| !ledger.is_full() || ledger.relieves(&waiting.entry)) {
            oldest = Some(oldest.map_or(waiting.since, |oldest| oldest.min(waiting.since)));
            let has_room = forwarded < MAX_FORWARDED_AT_ONCE && forwarded_bytes < MAX_BATCH_BYTES / 8;
            if let Some(leader) = leader.filter(|_| has_room && waiting.forwarded + self.pbft.forward_after() <= now) {
                (forwarded, forwarded_bytes) = (forwarded + 1, forwarded_bytes + waiting.wire.encoded_len());
                waiting.forwarded = now;
                self.out.send(leader, message::Kind::Order(waiting.wire.clone()));
            }
        }
        oldest.map_or(if ledger.is_full() { Backlog::Paused } else { Backlog::Empty }, Backlog::Since)
    }
}
