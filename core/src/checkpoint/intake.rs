//! Taking in the chunks of a restore from the admin who runs it, and adopting them.
//!
//! The store has room for one transfer, and a certified checkpoint comes first: it is either older than the restore and
//! needed to get there, or it holds the same chunks.

use std::collections::VecDeque;

use bytes::Bytes;
use spider_proto::{Piece, RestoreNeeds};

use super::Checkpoints;
use crate::crypto::Digest;
use crate::limits::MAX_MESSAGE_BYTES;
use crate::outbox::{Fault, Offence};
use crate::storage::Store;
use crate::types::Seq;

const MAX_ASKED: usize = 8;

pub(super) struct Intake {
    manifest: Digest,
    /// In the manifest's order, and at first only the manifest.
    missing: VecDeque<Digest>,
    /// The pieces so far of one file.
    partial: Option<(Digest, Vec<u8>)>,
}

impl Intake {
    /// Gives the file that this piece completes.
    fn assemble(&mut self, digest: Digest, piece: Piece) -> Result<Option<Bytes>, Offence> {
        if piece.offset == 0 && piece.last {
            return Ok(Some(piece.data));
        }
        if piece.offset == 0 {
            self.partial = Some((digest, Vec::new()));
        }
        let continues = |(of, bytes): &&mut (Digest, Vec<u8>)| *of == digest && bytes.len() as u64 == piece.offset;
        let Some((_, bytes)) = self.partial.as_mut().filter(continues) else { return Ok(None) };
        if bytes.len() + piece.data.len() > MAX_MESSAGE_BYTES {
            return Err(Offence::OverLimit);
        }
        bytes.extend(&piece.data[..]);
        Ok(self.partial.take_if(|_| piece.last).map(|(_, bytes)| bytes.into()))
    }
}

impl Checkpoints {
    fn intake(&mut self, manifest: Digest) -> Option<&mut Intake> {
        let is_free = self.is_usable() && self.transfer.is_none();
        self.intake.take_if(|intake| !is_free || intake.manifest != manifest);
        is_free
            .then(|| self.intake.get_or_insert_with(|| Intake { manifest, missing: [manifest].into(), partial: None }))
    }

    /// Tells which restore takes chunks now. Those of the last one go, unless they were adopted.
    pub fn follow_restore(&mut self, manifest: Option<Digest>, store: &mut dyn Store) {
        if let Some(ended) = std::mem::replace(&mut self.restore, manifest).filter(|_| manifest.is_none()) {
            self.intake = None;
            store.cancel_transfer(&ended);
        }
    }

    /// What this replica lacks of the ordered restore with this manifest.
    pub fn restore_needs(&mut self, manifest: Digest) -> RestoreNeeds {
        let Some(Intake { missing, .. }) = self.intake(manifest) else { return RestoreNeeds::default() };
        RestoreNeeds {
            digests: missing.iter().take(MAX_ASKED).map(|digest| digest.to_bytes()).collect(),
            missing: (missing.front() != Some(&manifest)).then_some(missing.len() as u64),
            finished: false,
        }
    }

    pub fn on_piece(&mut self, manifest: Digest, piece: Piece, store: &mut dyn Store) -> Result<(), Fault> {
        let digest = Digest::parse(&piece.digest).ok_or(Offence::Malformed)?;
        let Some(intake) = self.intake(manifest).filter(|intake| intake.missing.contains(&digest)) else {
            return Ok(());
        };
        let Some(data) = intake.assemble(digest, piece)? else { return Ok(()) };
        if Digest::of(&data) != digest {
            return Err(Offence::WrongChunk.into());
        }
        if digest == manifest {
            intake.missing = store.begin_transfer(data)?.into();
        } else {
            store.add_chunk(digest, data)?;
            intake.missing.retain(|other| *other != digest);
        }
        Ok(())
    }

    /// Starts the checkpoint `seq`, in which the application's state is the restored one, if all its chunks are here.
    /// If not, they may yet come from the admin, or with a later checkpoint of those who had them.
    pub fn adopt(&mut self, manifest: Digest, seq: Seq, store: &mut dyn Store) -> bool {
        let is_complete = self.intake(manifest).is_some_and(|intake| intake.missing.is_empty());
        self.fetch((!is_complete).then_some(seq + 1));
        if is_complete {
            tracing::info!(seq = seq.0, "adopting the state of a backup");
            store.adopt_application(seq);
            (self.intake, self.installing, self.adopting) = (None, true, Some(seq));
        }
        is_complete
    }
}
