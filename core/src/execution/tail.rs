//! The batches since the last checkpoint.
//!
//! After a restart the agreement group sends them again, so they normally cost no write. They are stored when it may not
//! be there to do so: when this replica stops, and when home falls silent.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{self as proto, Execute};

use crate::crypto::encode;
use crate::storage::{Result, Store, decode_stored};
use crate::types::Seq;

const NOTE: &str = "tail";

#[derive(Default)]
pub struct Tail {
    /// What has run, each with its sequence number.
    ran: VecDeque<(Seq, Bytes)>,
    /// What was stored before this start, and has not run yet.
    to_replay: VecDeque<(Execute, Bytes)>,
    /// The last batch of the note, if there is one.
    stored: Option<Seq>,
    /// When the last batch ran.
    pub ran_at: Duration,
}

impl Tail {
    pub fn load(store: &dyn Store) -> Result<Self> {
        let stored: proto::Tail = decode_stored("the last batches", store.note(NOTE)?.unwrap_or_default())?;
        let decode = |bytes: Bytes| Ok((decode_stored::<Execute>("a stored batch", bytes.clone())?, bytes));
        let to_replay: VecDeque<_> = stored.executes.into_iter().map(decode).collect::<Result<_>>()?;
        Ok(Self {
            ran: VecDeque::new(),
            stored: to_replay.back().map(|(last, _)| Seq(last.seq)),
            to_replay,
            ran_at: Duration::ZERO,
        })
    }

    pub fn is_replaying(&self) -> bool {
        !self.to_replay.is_empty()
    }

    /// The stored batch that can follow `seq`. Those that cannot are dropped.
    pub fn replay(&mut self, seq: Seq) -> Option<(Execute, Bytes)> {
        let follows =
            |execute: &Execute| execute.seq > seq.0 && (execute.reset || (seq.0 > 0 && execute.seq == seq.0 + 1));
        std::iter::from_fn(|| self.to_replay.pop_front()).find(|(execute, _)| follows(execute))
    }

    pub fn push(&mut self, now: Duration, seq: Seq, execute: Bytes) {
        self.ran_at = now;
        self.ran.push_back((seq, execute));
    }

    /// The state was replaced, so what ran before does not lead to it.
    pub fn restart(&mut self) {
        self.ran.clear();
    }

    /// Drops what the store's newest checkpoint covers.
    pub fn trim(&mut self, store: &mut dyn Store) -> Result<()> {
        let saved = store.checkpoints().last().map_or(Seq(0), |newest| newest.seq);
        self.ran.retain(|(seq, _)| *seq > saved);
        match self.stored.take_if(|last| *last <= saved) {
            Some(_) => store.set_note(NOTE, Bytes::new()),
            None => Ok(()),
        }
    }

    pub fn is_stored(&self) -> bool {
        self.ran.back().map(|(last, _)| *last) <= self.stored
    }

    pub fn store(&mut self, store: &mut dyn Store) -> Result<()> {
        let Some(&(last, _)) = self.ran.back().filter(|_| !self.is_stored()) else { return Ok(()) };
        let executes = self.ran.iter().map(|(_, execute)| execute.clone()).collect();
        store.set_note(NOTE, encode(&proto::Tail { executes }))?;
        self.stored = Some(last);
        Ok(())
    }
}
