//! The log, as PBFT uses it.

use spider_proto::{Record, record};

use crate::canary::Canary;
use crate::crypto::encode;
use crate::storage::{Log, Result};
use crate::types::Seq;

pub(super) struct Journal {
    log: Box<dyn Log>,
    holds_unsynced_vote: bool,
}

impl Journal {
    pub fn new(log: Box<dyn Log>) -> Self {
        Self { log, holds_unsynced_vote: false }
    }

    /// A decision is a fact whether or not this replica remembers it, so it waits for the sync of the next vote.
    pub fn record(&mut self, until: Seq, record: record::Kind) {
        self.holds_unsynced_vote |= !matches!(record, record::Kind::Decided(_));
        self.log.append(until, encode(&Record { kind: Some(record), ..Record::default() }));
    }

    /// Returns whether there was any.
    pub fn sync_votes(&mut self) -> Result<bool> {
        let is_needed = self.holds_unsynced_vote && !Canary::VoteBeforeSync.is_loose();
        if is_needed { self.sync_all().map(|()| true) } else { Ok(false) }
    }

    pub fn sync_all(&mut self) -> Result<()> {
        self.log.sync()?;
        self.holds_unsynced_vote = false;
        Ok(())
    }

    pub fn release(&mut self, seq: Seq) -> Result<()> {
        self.sync_all()?;
        self.log.release(seq)
    }
}
