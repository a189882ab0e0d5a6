//! The commands of a restore.

use bytes::Bytes;
use spider_proto::{Client, Refusal, RefusalCode, Restore, step};

use super::ledger::{Ledger, Verdicts};
use crate::crypto::{Digest, encode};
use crate::level::Rule;
use crate::outbox::detach;
use crate::refusal::plain;
use crate::registry::check_manages;
use crate::types::Seq;

impl Ledger {
    /// Clients are refused up to the end of the batch that ends the restore, since the state changes only after it.
    pub(super) fn check_not_restoring(&self) -> Result<(), Refusal> {
        let is_open = |restore: &Restore| restore.ended_seq == 0 || restore.ended_seq > self.head.seq;
        if self.head.restore.as_ref().is_some_and(is_open) { Err(plain(RefusalCode::Restoring)) } else { Ok(()) }
    }

    /// The first batch from which a group can go on by the history alone. That does not hold the data of a restore,
    /// which is first in the checkpoint after its end.
    pub(super) fn replayable_from(&self, history_start: Seq) -> Seq {
        let ended = self.head.restore.as_ref().map(|restore| restore.ended_seq).filter(|seq| *seq != 0);
        let ended = ended.filter(|_| self.level().has(Rule::RestoredCopy));
        ended.map_or(history_start, |seq| history_start.max(Seq(seq) + 2))
    }

    /// Until a restore has ended, another can take its place.
    ///
    /// Only execution replicas know whether a write changed anything. So the admin may name a batch after which they
    /// have shown it an empty store, and then only later writes count.
    pub(super) fn begin_restore(
        &mut self,
        by: &Client,
        digest: &[u8],
        untouched_at: Option<u64>,
        verdicts: &mut Verdicts,
    ) -> Result<Bytes, Refusal> {
        check_manages(by, "")?;
        if let Some(same) = self.head.restore.as_ref().filter(|restore| restore.digest == digest) {
            return Ok(encode(same));
        }
        let digest =
            Digest::parse(digest).ok_or_else(|| Refusal::new(RefusalCode::Invalid, "a digest has 32 bytes"))?;
        self.check_no_change()?;
        // Level 1 keeps no record of when it was written to.
        let last_write = self.head.written_seq.max(self.head.raise.map_or(0, |raise| raise.after_seq));
        if self.head.written && !untouched_at.is_some_and(|seq| (last_write..=self.head.seq).contains(&seq)) {
            return Err(plain(RefusalCode::NotEmpty));
        }
        if !self.holds_data() {
            let message = "the cluster has no active execution group to restore into; add one first";
            return Err(Refusal::new(RefusalCode::NotFound, message));
        }
        self.head.written = false;
        Ok(self.announce(Restore { digest: digest.to_bytes(), ..Restore::default() }, verdicts))
    }

    pub(super) fn end_restore(
        &mut self,
        by: &Client,
        end: &Restore,
        verdicts: &mut Verdicts,
    ) -> Result<Bytes, Refusal> {
        check_manages(by, "")?;
        let Some(begun) = self.head.restore.clone().filter(|restore| restore.digest == end.digest) else {
            let message = "the restore of this backup has not begun, or another has taken its place";
            return Err(Refusal::new(RefusalCode::NotFound, message));
        };
        if begun.ended_seq != 0 {
            return Ok(encode(&begun));
        }
        let ended_seq = self.head.seq + 1;
        self.note_write();
        verdicts.execute.checkpoint = true;
        // The next batch runs the application's hook, and ends in the checkpoint that stragglers fetch.
        self.head.fill_to = self.head.fill_to.max(ended_seq + 1);
        Ok(self.announce(Restore { ended_seq, options: detach(&end.options), ..begun }, verdicts))
    }

    pub(super) fn cancel_restore(&mut self, by: &Client, verdicts: &mut Verdicts) -> Result<(), Refusal> {
        check_manages(by, "")?;
        if self.head.restore.as_ref().is_some_and(|restore| restore.ended_seq != 0) {
            return Err(Refusal::new(RefusalCode::NotEmpty, "the restore has ended, so it cannot be cancelled"));
        }
        if self.head.restore.take().is_some() {
            verdicts.push(step::Kind::Restore(Restore::default()));
        }
        Ok(())
    }

    pub(super) fn note_write(&mut self) {
        self.head.written = true;
        if self.level().has(Rule::LaterCommands) {
            self.head.written_seq = self.head.seq + 1;
        }
    }

    fn announce(&mut self, restore: Restore, verdicts: &mut Verdicts) -> Bytes {
        verdicts.push(step::Kind::Restore(restore.clone()));
        encode(self.head.restore.insert(restore))
    }
}
