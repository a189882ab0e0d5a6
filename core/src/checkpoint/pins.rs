//! The states that running backups read, which outlive the checkpoints around them.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_proto::Certificate;

use super::Checkpoints;
use crate::crypto::Digest;
use crate::storage::{Result, Store};
use crate::types::Seq;

/// A backup renews its pin every second.
const PIN_LIFE: Duration = Duration::from_secs(60);
const MAX_PINS: usize = 8;
/// Writing down where it stands holds a replica up, so one that is moving does so at most this often.
const STANDING_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Pins {
    /// Manifests, with the time of their last renewal.
    renewed: BTreeMap<Digest, Duration>,
    /// The last standing state that was signed, and when.
    standing: Option<(Seq, Digest, Duration)>,
}

impl Pins {
    pub fn renew(&mut self, now: Duration, manifest: Digest, store: &mut dyn Store) {
        self.renewed.insert(manifest, now);
        if self.renewed.len() > MAX_PINS {
            let stalest = self.renewed.iter().filter(|(other, _)| **other != manifest).min_by_key(|(_, at)| **at);
            stalest.map(|(digest, _)| *digest).into_iter().for_each(|digest| _ = self.renewed.remove(&digest));
        }
        self.apply(store);
    }

    pub fn expire(&mut self, now: Duration, store: &mut dyn Store) {
        if self.renewed.extract_if(.., |_, at| *at + PIN_LIFE <= now).count() > 0 {
            self.apply(store);
        }
    }

    fn apply(&mut self, store: &mut dyn Store) {
        self.standing.take_if(|(_, digest, _)| !self.renewed.contains_key(digest));
        store.pin(&self.renewed.keys().copied().collect::<Vec<_>>());
    }
}

impl Checkpoints {
    pub fn pin(&mut self, now: Duration, manifest: Digest, store: &mut dyn Store) {
        self.pins.renew(now, manifest, store);
    }

    /// Signs the application's state as it is after batch `seq`, and pins it. Gives nothing while the store is busy.
    pub fn sign_standing(&mut self, now: Duration, seq: Seq, store: &mut dyn Store) -> Result<Option<Certificate>> {
        let Some(claims) = self.claims.as_ref().filter(|_| self.is_usable()) else { return Ok(None) };
        let digest = match self.pins.standing {
            Some((signed, digest, _)) if signed == seq => digest,
            Some((_, _, at)) if now < at + STANDING_PAUSE => return Ok(None),
            _ if store.backlog() > 0 => return Ok(None),
            _ => self.pins.standing.insert((seq, store.preview(seq)?, now)).1,
        };
        self.pins.renew(now, digest, store);
        Ok(Some(claims.sign_standing(crate::storage::CheckpointId { seq, digest }, &self.signer)))
    }
}
