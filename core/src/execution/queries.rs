//! Reads that are not ordered. One that asks for a revision not yet reached waits, which is also how watches get their
//! events. A strong one first waits for the barrier.

use std::time::Duration;

use spider_proto::{Answer, Outcome, Query, RefusalCode, Results, StrongQuery, message, outcome};

use super::Executor;
use super::parked::{Gate, Waiting};
use crate::crypto::PublicKey;
use crate::node::Peer;
use crate::outbox::{Fault, Offence, Outbox, detach_message};
use crate::refusal::plain;
use crate::registry::standing;
use crate::request::{digest_of, within_limits};
use crate::storage::{Result, Store};

/// Clients repeat a read more often than this while they still want it.
const EXPIRY: Duration = Duration::from_secs(10);

impl Executor {
    pub fn on_query(
        &mut self,
        now: Duration,
        store: &dyn Store,
        from: (Peer, PublicKey),
        query: Query,
        out: &mut Outbox,
    ) -> std::result::Result<(), Fault> {
        self.take_query(now, store, from, (query, None), out)
    }

    /// `next_question` is the barrier's, if there is one.
    pub(super) fn on_strong_query(
        &mut self,
        now: Duration,
        store: &dyn Store,
        (peer, client): (Peer, PublicKey),
        (StrongQuery { query, instance }, next_question): (StrongQuery, Option<u64>),
        out: &mut Outbox,
    ) -> std::result::Result<(), Fault> {
        let query = query.ok_or(Offence::Malformed)?;
        // Only the barrier could tell that the client is still unknown, and strangers get no room to wait for it.
        if let Some(question) = next_question.filter(|_| standing(self.client(&client)).is_ok()) {
            let gate = self.parked.gate(peer, instance, query.id, question);
            return self.take_query(now, store, (peer, client), (query, Some(gate)), out);
        }
        if out.has_room(peer) {
            let outcome = Some(plain(RefusalCode::RevisionGone).into());
            out.answer_bulk(peer, message::Kind::Answer(Answer { id: query.id, outcome, ..Answer::default() }));
        }
        Ok(())
    }

    fn take_query(
        &mut self,
        now: Duration,
        store: &dyn Store,
        (peer, client): (Peer, PublicKey),
        (query, gate): (Query, Option<Gate>),
        out: &mut Outbox,
    ) -> std::result::Result<(), Fault> {
        if !within_limits(&query.operations) {
            return Err(Offence::Malformed.into());
        }
        let is_admitted = standing(self.client(&client)).is_ok();
        let is_due = query.floor <= self.revision && !self.has_just_restored() && self.parked.is_open(gate);
        if out.has_room(peer) && (is_due || !is_admitted) {
            self.answer(store, (peer, client), &query, out)?;
        } else if is_admitted {
            self.parked.insert(peer, Waiting { client, query: detach_message(&query), gate, until: now + EXPIRY })?;
        }
        Ok(())
    }

    fn answer(
        &self,
        store: &dyn Store,
        (peer, client): (Peer, PublicKey),
        query: &Query,
        out: &mut Outbox,
    ) -> Result<()> {
        let revision = if query.pinned { query.floor } else { self.revision };
        let outcome = match standing(self.client(&client)) {
            Ok(_) if self.is_restoring() => plain(RefusalCode::Restoring).into(),
            Ok(client) => {
                self.read(store, revision, client.rights.as_ref().unwrap_or(&Default::default()), &query.operations)?
            }
            Err(refusal) => refusal.into(),
        };
        // An earlier revision stopped being current at a time that is not kept.
        let time_ms = if revision == self.revision { self.head.time_ms } else { 0 };
        let (outcome, digest) = match outcome.kind {
            Some(outcome::Kind::Results(results)) if query.digest_only => {
                (Results { revision: results.revision, results: Vec::new() }.into(), digest_of(&results).to_bytes())
            }
            kind => (Outcome { kind }, Default::default()),
        };
        let answer = Answer { id: query.id, outcome: Some(outcome), time_ms, seq: self.head.seq, digest };
        out.answer_bulk(peer, message::Kind::Answer(answer));
        Ok(())
    }

    pub(super) fn answer_parked(&mut self, store: &dyn Store, out: &mut Outbox) -> Result<()> {
        if self.has_just_restored() {
            return Ok(());
        }
        for (peer, waiting) in self.parked.take_due(self.revision) {
            if out.has_room(peer) {
                self.answer(store, (peer, waiting.client), &waiting.query, out)?;
            } else {
                // If it no longer fits, its client repeats it.
                self.parked.insert(peer, waiting).ok();
            }
        }
        Ok(())
    }

    /// Answers the reads that an earlier flush had no room for, and drops those that were given up.
    pub fn flush(&mut self, now: Duration, store: &dyn Store, out: &mut Outbox) -> Result<()> {
        self.parked.expire(now);
        self.answer_parked(store, out)
    }

    pub fn forget(&mut self, gone: Peer) {
        self.parked.forget(gone);
    }
}
