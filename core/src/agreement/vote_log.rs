//! The one log on disk, as a log for each era, and what it says of this replica's right to vote.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use spider_proto::{Record, record};

use crate::crypto::encode;
use crate::storage::{Log, Result, decode_stored};
use crate::types::Seq;

type Shared = Arc<Mutex<Box<dyn Log>>>;

pub struct VoteLog {
    log: Shared,
    /// What it held of the eras that have not been opened yet. After a restart the state can be behind the votes.
    records: BTreeMap<u64, Vec<Bytes>>,
    /// The first era in which this replica is known to have had the right.
    voted_since: Option<u64>,
    candidacy: Option<u64>,
    /// The newest era that was opened.
    opened: Option<u64>,
    /// The newest era whose votes went with a black box that is gone.
    forgotten: Option<u64>,
}

/// Marks each record with its era.
struct EraLog {
    log: Shared,
    mark: Bytes,
}

fn lock(log: &Shared) -> MutexGuard<'_, Box<dyn Log>> {
    log.lock().expect("one thread uses the log")
}

impl VoteLog {
    pub fn open(log: Box<dyn Log>, records: Vec<Bytes>) -> Result<Self> {
        let log = Arc::new(Mutex::new(log));
        let mut opened =
            Self { log, records: BTreeMap::new(), voted_since: None, candidacy: None, opened: None, forgotten: None };
        for bytes in records {
            let Record { kind, era } = decode_stored("a record of the log", bytes.clone())?;
            match kind {
                Some(record::Kind::Candidacy(nonce)) => opened.candidacy = Some(nonce),
                Some(record::Kind::Promise(_)) => opened.note_right(era),
                _ => {}
            }
            opened.records.entry(era).or_default().push(bytes);
        }
        Ok(opened)
    }

    /// An era's log, and the records that it held at the start.
    pub fn of_era(&mut self, era: u64) -> (Box<dyn Log>, Vec<Bytes>) {
        (self.forgotten, self.opened) = (self.opened, self.opened.max(Some(era)));
        self.records = self.records.split_off(&era);
        let log = EraLog { log: self.log.clone(), mark: encode(&Record { kind: None, era }) };
        (Box::new(log), self.records.remove(&era).unwrap_or_default())
    }

    pub fn note_right(&mut self, era: u64) {
        self.voted_since = Some(self.voted_since.map_or(era, |since| since.min(era)));
    }

    /// Whether this log is older than the era, so that it would hold any vote of this replica there. Either it has an
    /// earlier era's promise, or the era was sealed with its nonce.
    pub fn predates(&self, era: u64, sealed_nonce: u64) -> bool {
        let is_older = self.voted_since.is_some_and(|since| since < era) || self.candidacy == Some(sealed_nonce);
        is_older && self.forgotten < Some(era)
    }

    /// The nonce for a learner's `Ready`. It is synced, and stays for as long as the log does.
    pub fn candidacy(&mut self, fresh: u64) -> Result<u64> {
        if let Some(nonce) = self.candidacy {
            return Ok(nonce);
        }
        // Zero stands for a member that is no newcomer.
        let (nonce, mut log) = (fresh.max(1), lock(&self.log));
        log.append(Seq(0), encode(&Record { kind: Some(record::Kind::Candidacy(nonce)), era: 0 }));
        log.sync()?;
        Ok(*self.candidacy.insert(nonce))
    }
}

impl Log for EraLog {
    fn append(&mut self, until: Seq, record: Bytes) {
        let record = if self.mark.is_empty() { record } else { [&record[..], &self.mark].concat().into() };
        lock(&self.log).append(until, record);
    }

    fn sync(&mut self) -> Result<()> {
        lock(&self.log).sync()
    }

    fn release(&mut self, seq: Seq) -> Result<()> {
        lock(&self.log).release(seq)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::MemoryLog;

    #[test]
    fn an_era_that_is_opened_again_gives_no_right_to_vote() {
        let mut log = VoteLog::open(Box::<MemoryLog>::default(), Vec::new()).unwrap();
        log.note_right(0);
        let rights = [1, 2, 1, 2, 3].map(|era| {
            log.of_era(era);
            log.predates(era, 0)
        });
        assert_eq!(rights, [true, true, false, false, true]);
    }
}
