//! Weak reads. One that asks for a revision not yet reached waits here, which is also how watches get their events.

use std::collections::BTreeMap;
use std::time::Duration;

use prost::Message;
use spider_proto::{Answer, Query, RefusalCode, message};

use super::Executor;
use crate::budget::Budget;
use crate::crypto::PublicKey;
use crate::limits::KIB;
use crate::node::Peer;
use crate::outbox::{Fault, Offence, Outbox, detach_message};
use crate::refusal::plain;
use crate::registry::standing;
use crate::request::within_limits;
use crate::storage::{Result, Store};

/// Clients repeat a read more often than this while they still want it.
const EXPIRY: Duration = Duration::from_secs(10);

struct Waiting {
    client: PublicKey,
    query: Query,
    until: Duration,
}

pub(super) struct Parked {
    waiting: BTreeMap<(Peer, u64), Waiting>,
    budget: Budget<()>,
}

impl Parked {
    pub fn new() -> Self {
        Self { waiting: BTreeMap::new(), budget: Budget::for_requests() }
    }

    fn take_where(&mut self, mut is_taken: impl FnMut(&(Peer, u64), &Waiting) -> bool) -> Vec<(Peer, Waiting)> {
        let taken: Vec<_> = self.waiting.extract_if(.., |id, waiting| is_taken(id, waiting)).collect();
        taken.iter().for_each(|(_, waiting)| self.budget.refund((), Some(waiting.client), charge(&waiting.query)));
        taken.into_iter().map(|((peer, _), waiting)| (peer, waiting)).collect()
    }

    fn insert(&mut self, peer: Peer, waiting: Waiting) -> std::result::Result<(), Offence> {
        if let Some(repeated) = self.waiting.get_mut(&(peer, waiting.query.id)) {
            repeated.until = waiting.until;
            return Ok(());
        }
        let bytes = charge(&waiting.query);
        while let Some(hog) = self.budget.hog((), waiting.client, bytes) {
            self.take_where(|_, other| other.client == hog);
        }
        if !self.budget.fits((), Some(waiting.client), bytes) {
            return Err(Offence::OverLimit);
        }
        self.budget.charge((), Some(waiting.client), bytes);
        self.waiting.insert((peer, waiting.query.id), waiting);
        Ok(())
    }
}

fn charge(query: &Query) -> usize {
    query.encoded_len() + size_of_val(&query.operations[..]) + KIB
}

impl Executor {
    pub fn on_query(
        &mut self,
        now: Duration,
        store: &dyn Store,
        (peer, client): (Peer, PublicKey),
        query: Query,
        out: &mut Outbox,
    ) -> std::result::Result<(), Fault> {
        if !within_limits(&query.operations) {
            return Err(Offence::Malformed.into());
        }
        let is_admitted = standing(self.client(&client)).is_ok();
        let is_due = query.floor <= self.revision && !self.has_just_restored();
        if out.has_room(peer) && (is_due || !is_admitted) {
            self.answer(store, (peer, client), &query, out)?;
        } else if is_admitted {
            self.parked.insert(peer, Waiting { client, query: detach_message(&query), until: now + EXPIRY })?;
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
        let answer = Answer { id: query.id, outcome: Some(outcome), time_ms, seq: self.head.seq };
        out.answer_bulk(peer, message::Kind::Answer(answer));
        Ok(())
    }

    pub(super) fn answer_parked(&mut self, store: &dyn Store, out: &mut Outbox) -> Result<()> {
        if self.has_just_restored() {
            return Ok(());
        }
        let revision = self.revision;
        for (peer, waiting) in self.parked.take_where(|_, waiting| waiting.query.floor <= revision) {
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
        self.parked.take_where(|_, waiting| waiting.until <= now);
        self.answer_parked(store, out)
    }

    pub fn forget(&mut self, gone: Peer) {
        self.parked.take_where(|(peer, _), _| *peer == gone);
    }
}
