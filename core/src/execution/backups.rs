//! An executor's part in backups and restores, in an execution replica and in Spider-0E alike.
//!
//! A restore takes effect in two steps. The batch that ends it is followed by a checkpoint that adopts the backup's
//! state, and the next batch starts with the application's `restored`. So a replica that starts from that checkpoint
//! does the same as one that made it.

use std::time::Duration;

use spider_proto::RestoreNeeds;
use spider_proto::message::Kind;

use super::Executor;
use crate::checkpoint::Checkpoints;
use crate::crypto::{Digest, PublicKey};
use crate::node::Peer;
use crate::outbox::{Fault, Offence, Outbox};
use crate::registry::{check_manages, reads_everything, standing};
use crate::storage::Store;
use crate::types::Seq;

impl Executor {
    /// Whether a restore has begun and not ended.
    pub(super) fn is_restoring(&self) -> bool {
        self.head.restore.as_ref().is_some_and(|restore| restore.ended_seq == 0)
    }

    /// Whether the last batch ended a restore. The state is not fit to be read until the next.
    pub(super) fn has_just_restored(&self) -> bool {
        self.head.restore.as_ref().is_some_and(|restore| restore.ended_seq == self.head.seq)
    }

    /// The manifest whose chunks this replica takes.
    fn wanted(&self) -> Option<Digest> {
        let restore = self.head.restore.as_ref().filter(|_| self.is_restoring() || self.awaits_adoption)?;
        Digest::parse(&restore.digest)
    }

    /// Starts the checkpoint of a marked batch, or leaves it to `is_ready` if the batch ended a restore.
    pub fn checkpoint(&self, store: &mut dyn Store) {
        if !self.awaits_adoption {
            store.checkpoint(self.seq());
        }
    }

    /// Whether the next batch may run. It first starts an adoption that has become possible.
    pub fn is_ready(&mut self, checkpoints: &mut Checkpoints, store: &mut dyn Store) -> bool {
        checkpoints.follow_restore(self.wanted(), store);
        if let Some(manifest) = self.wanted().filter(|_| self.awaits_adoption) {
            self.awaits_adoption = !checkpoints.adopt(manifest, self.seq(), store);
        }
        !self.awaits_adoption && checkpoints.is_usable()
    }

    /// Takes any message of a client that is not a request, a query or a greeting.
    pub fn on_backup_message(
        &self,
        now: Duration,
        (peer, key): (Peer, PublicKey),
        message: Kind,
        (checkpoints, store): (&mut Checkpoints, &mut dyn Store),
        out: &mut Outbox,
    ) -> Result<(), Fault> {
        let client = standing(self.client(&key)).ok().filter(|client| reads_everything(client));
        let is_admin = check_manages(client.ok_or(Offence::Unexpected)?, "").is_ok();
        let needs = match message {
            Kind::AskCheckpoint(known) => {
                checkpoints.on_ask_checkpoint(peer, Seq(known), out);
                None
            }
            Kind::AskChunk(digest) => return checkpoints.on_ask_chunk(peer, &digest, store, out),
            Kind::Pin(manifest) => {
                checkpoints.pin(now, key, Digest::parse(&manifest).ok_or(Offence::Malformed)?, store);
                None
            }
            Kind::AskStanding(_) => {
                if !self.is_restoring()
                    && !self.has_just_restored()
                    && out.has_room(peer)
                    && let Some(share) = checkpoints.sign_standing(now, key, self.seq(), store)?
                {
                    out.answer_bulk(peer, Kind::Standing(share));
                }
                None
            }
            Kind::OfferRestore(offered) if is_admin => {
                self.head.restore.as_ref().filter(|restore| restore.digest == offered).map(|_| match self.wanted() {
                    Some(manifest) => checkpoints.restore_needs(manifest),
                    None => RestoreNeeds { finished: !self.has_just_restored(), ..RestoreNeeds::default() },
                })
            }
            Kind::Piece(piece) if is_admin => {
                let (Some(manifest), is_last) = (self.wanted(), piece.last) else { return Ok(()) };
                checkpoints.on_piece(manifest, piece, store)?;
                is_last.then(|| checkpoints.restore_needs(manifest))
            }
            _ => return Err(Offence::Unexpected.into()),
        };
        if let Some(needs) = needs.filter(|_| out.has_room(peer)) {
            out.answer_bulk(peer, Kind::RestoreNeeds(needs));
        }
        Ok(())
    }
}
