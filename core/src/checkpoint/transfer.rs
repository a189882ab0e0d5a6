//! Fetching one certified checkpoint, chunk by chunk, from whoever has it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spider_proto::{Chunk, message};

use super::Certified;
use crate::crypto::{Digest, PublicKey, Verified};
use crate::outbox::{Fault, Offence, Outbox};
use crate::storage::Store;

const MAX_OPEN_REQUESTS: usize = 8;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Transfer {
    pub target: Verified<Certified>,
    /// At first only the manifest. The store keeps every verified chunk, so a new target or source loses none.
    missing: BTreeSet<Digest>,
    asked: BTreeMap<Digest, (PublicKey, Duration)>,
    /// How often each source was slow, lied, or lacked a chunk.
    strikes: BTreeMap<PublicKey, u64>,
    /// The sources that have failed this target.
    failed: BTreeSet<PublicKey>,
    every_source_failed: bool,
    /// When the source that just failed may be asked again.
    resting: BTreeMap<PublicKey, Option<Duration>>,
}

impl Transfer {
    pub fn new(target: Verified<Certified>) -> Self {
        let missing = BTreeSet::from([target.id.digest]);
        let (asked, strikes, failed, resting) = Default::default();
        Self { target, missing, asked, strikes, failed, every_source_failed: false, resting }
    }

    pub fn is_complete(&self) -> bool {
        self.missing.is_empty()
    }

    pub fn remaining(&self) -> usize {
        self.missing.len()
    }

    /// Newer checkpoints keep coming under load, so the target changes only when the sources have dropped it.
    pub fn retarget_if_gone(&mut self, newest: &Verified<Certified>) {
        if self.every_source_failed && !self.is_complete() && newest.id.seq > self.target.id.seq {
            *self = Self { strikes: std::mem::take(&mut self.strikes), ..Self::new(newest.clone()) };
        }
    }

    /// Returns the bytes that were of use.
    pub fn on_chunk(&mut self, from: PublicKey, chunk: Chunk, store: &mut dyn Store) -> Result<usize, Fault> {
        let digest = Digest::parse(&chunk.digest).ok_or(Offence::Malformed)?;
        if !self.missing.contains(&digest) {
            return Ok(0);
        }
        let was_sent = chunk.data.is_some();
        let Some(data) = chunk.data.filter(|data| Digest::of(data) == digest) else {
            if self.asked.get(&digest).is_some_and(|(source, _)| *source == from) {
                self.asked.remove(&digest);
                self.strike(from);
            }
            return if was_sent { Err(Offence::WrongChunk.into()) } else { Ok(0) };
        };
        let bytes = data.len();
        self.asked.remove(&digest);
        if digest == self.target.id.digest {
            self.missing = store.begin_transfer(data)?.into_iter().collect();
        } else {
            store.add_chunk(digest, data)?;
            self.missing.remove(&digest);
        }
        Ok(bytes)
    }

    fn strike(&mut self, source: PublicKey) {
        *self.strikes.entry(source).or_default() += 1;
        self.failed.insert(source);
        self.resting.insert(source, None);
    }

    /// Keeps requests open at the most reliable sources, near ones first. Each source comes with whether it is remote.
    pub fn request(&mut self, now: Duration, sources: &[(PublicKey, bool)], out: &mut Outbox) {
        let overdue: Vec<_> = self.asked.extract_if(.., |_, (_, since)| *since + REQUEST_TIMEOUT <= now).collect();
        overdue.into_iter().for_each(|(_, (source, _))| self.strike(source));
        self.resting.retain(|_, until| *until.get_or_insert(now + REQUEST_TIMEOUT / 8) > now);
        self.every_source_failed = sources.iter().all(|(source, _)| self.failed.contains(source));
        let unasked = self.missing.iter().filter(|digest| !self.asked.contains_key(digest)).copied();
        for digest in unasked.take(MAX_OPEN_REQUESTS - self.asked.len()).collect::<Vec<_>>() {
            let rank = |(source, is_remote): &&(PublicKey, bool)| {
                let open = self.asked.values().filter(|(asked, _)| asked == source).count();
                (self.failed.contains(source), self.strikes.get(source), *is_remote, open)
            };
            let rested = sources.iter().filter(|(source, _)| !self.resting.contains_key(source));
            let Some(&(source, _)) = rested.min_by_key(rank) else { return };
            self.asked.insert(digest, (source, now));
            out.send(source, message::Kind::AskChunk(digest.to_bytes()));
        }
    }
}
