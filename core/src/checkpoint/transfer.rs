//! Fetching one certified checkpoint, chunk by chunk, from whoever has it.

use std::collections::BTreeSet;
use std::time::Duration;

use spider_proto::{Chunk, message};

use super::Certified;
use crate::crypto::{Digest, PublicKey, Verified};
use crate::fetch::Fetcher;
use crate::outbox::{Fault, Offence, Outbox};
use crate::storage::Store;

pub(super) struct Transfer {
    pub target: Verified<Certified>,
    /// At first only the manifest. The store keeps every verified chunk, so a new target or source loses none.
    missing: BTreeSet<Digest>,
    /// What the last target lacked. On a slow link some of it arrives ahead of the new manifest, and is worth keeping.
    left_over: BTreeSet<Digest>,
    fetcher: Fetcher,
    /// The time of the last flush, which is never more than a tick ago.
    now: Duration,
    is_gone: bool,
}

impl Transfer {
    pub fn new(target: Verified<Certified>) -> Self {
        let missing = BTreeSet::from([target.id.digest]);
        Self {
            target,
            missing,
            left_over: BTreeSet::new(),
            fetcher: Fetcher::default(),
            now: Duration::ZERO,
            is_gone: false,
        }
    }

    pub fn is_complete(&self) -> bool {
        self.missing.is_empty()
    }

    pub fn remaining(&self) -> usize {
        self.missing.len()
    }

    /// Newer checkpoints keep coming under load, so the target changes only when the sources have dropped it.
    pub fn retarget_if_gone(&mut self, newest: &Verified<Certified>) {
        if self.is_gone && !self.is_complete() && newest.id.seq > self.target.id.seq {
            self.fetcher.retarget(self.now);
            let missing = std::mem::replace(&mut self.missing, BTreeSet::from([newest.id.digest]));
            if !missing.contains(&self.target.id.digest) {
                self.left_over = missing;
            }
            (self.target, self.is_gone) = (newest.clone(), false);
        }
    }

    pub fn is_deserted(&self) -> bool {
        !self.is_complete() && self.fetcher.is_deserted(self.now)
    }

    pub fn backed_up(&mut self, now: Duration, source: &PublicKey) {
        self.fetcher.backed_up(now, source);
    }

    /// Returns the bytes that were of use.
    pub fn on_chunk(&mut self, from: PublicKey, chunk: Chunk, store: &mut dyn Store) -> Result<usize, Fault> {
        let digest = Digest::parse(&chunk.digest).ok_or(Offence::Malformed)?;
        if !self.missing.contains(&digest) && !self.left_over.contains(&digest) {
            return Ok(0);
        }
        let was_sent = chunk.data.is_some();
        let Some(data) = chunk.data.filter(|data| Digest::of(data) == digest) else {
            self.fetcher.refused(self.now, from, &digest);
            return if was_sent { Err(Offence::WrongChunk.into()) } else { Ok(0) };
        };
        let bytes = data.len();
        self.fetcher.delivered(self.now, from, &digest);
        if digest == self.target.id.digest {
            self.missing = store.begin_transfer(data)?.into_iter().collect();
            self.left_over.clear();
        } else {
            store.add_chunk(digest, data)?;
            self.missing.remove(&digest);
            self.left_over.remove(&digest);
        }
        Ok(bytes)
    }

    /// Keeps requests open. Each source comes with whether it is remote.
    pub fn request(&mut self, now: Duration, sources: &[(PublicKey, bool)], out: &mut Outbox) {
        for (source, digest) in self.fetcher.request(now, self.missing.iter().copied(), sources) {
            out.send(source, message::Kind::AskChunk(digest.to_bytes()));
        }
        (self.now, self.is_gone) = (now, self.fetcher.is_futile(now));
    }
}
