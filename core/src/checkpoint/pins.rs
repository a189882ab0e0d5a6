//! The states that running backups read and replicas fetch, which outlive the checkpoints around them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use spider_proto::Certificate;

use super::{Checkpoints, LINGER};
use crate::crypto::{Digest, PublicKey};
use crate::storage::{CheckpointId, Result, Store};
use crate::types::Seq;

/// A backup renews its pin every second.
const PIN_LIFE: Duration = Duration::from_secs(60);
const MAX_PINS: usize = 8;
const MAX_PINS_PER_CLIENT: usize = 4;
/// Writing down where it stands holds a replica up, so one that is moving does so at most this often.
const STANDING_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Pins {
    /// Each client's manifests, with the time of their last renewal.
    renewed: BTreeMap<(PublicKey, Digest), Duration>,
    /// The last manifest that each replica has asked for, and since when. A flush fills the time in.
    fetched: BTreeMap<PublicKey, (Digest, Option<Duration>)>,
    /// The last standing state that was signed, while it is pinned.
    standing: Option<CheckpointId>,
    next_standing_at: Duration,
}

impl Pins {
    /// Room is made at the cost of the client with the most pins, so none can take another's only one.
    fn renew(&mut self, now: Duration, client: PublicKey, manifest: Digest) {
        self.renewed.insert((client, manifest), now);
        let share = |of: &PublicKey| self.renewed.keys().filter(|(holder, _)| holder == of).count();
        if self.renewed.len() > MAX_PINS || share(&client) > MAX_PINS_PER_CLIENT {
            let rank = |(pin, at): &(&(PublicKey, Digest), &Duration)| {
                (share(&pin.0), pin.0 == client, pin.1 != manifest, Reverse(**at))
            };
            let victim = self.renewed.iter().max_by_key(rank).map(|(pin, _)| *pin);
            victim.into_iter().for_each(|pin| _ = self.renewed.remove(&pin));
        }
    }

    /// Checkpoints can come so fast that all those which linger are gone within a few round trips.
    pub fn hold_for(&mut self, replica: PublicKey, manifest: Digest) {
        self.fetched.insert(replica, (manifest, None));
    }

    pub fn flush(&mut self, now: Duration, store: &mut dyn Store) {
        let is_new = self.fetched.values().any(|(_, since)| since.is_none());
        let let_go = self.fetched.extract_if(.., |_, (_, since)| *since.get_or_insert(now) + LINGER <= now).count();
        if self.renewed.extract_if(.., |_, at| *at + PIN_LIFE <= now).count() + let_go > 0 || is_new {
            self.apply(store);
        }
    }

    fn apply(&mut self, store: &mut dyn Store) {
        let fetched = self.fetched.values().map(|(manifest, _)| *manifest);
        let manifests: Vec<_> = self.renewed.keys().map(|(_, manifest)| *manifest).chain(fetched).collect();
        self.standing.take_if(|standing| !manifests.contains(&standing.digest));
        store.pin(&manifests);
    }
}

impl Checkpoints {
    pub fn pin(&mut self, now: Duration, client: PublicKey, manifest: Digest, store: &mut dyn Store) {
        self.pins.renew(now, client, manifest);
        self.pins.apply(store);
    }

    /// Signs the application's state as it is after batch `seq`, and pins it. Gives nothing while the store is busy.
    pub fn sign_standing(
        &mut self,
        now: Duration,
        client: PublicKey,
        seq: Seq,
        store: &mut dyn Store,
    ) -> Result<Option<Certificate>> {
        let id = match self.pins.standing {
            _ if !self.is_usable() || self.claims.is_none() => return Ok(None),
            Some(standing) if standing.seq == seq => standing,
            _ if now < self.pins.next_standing_at || store.backlog() > 0 => return Ok(None),
            _ => {
                self.pins.next_standing_at = now + STANDING_PAUSE;
                *self.pins.standing.insert(CheckpointId { seq, digest: store.preview(seq)? })
            }
        };
        self.pin(now, client, id.digest, store);
        Ok(self.claims.as_ref().and_then(|claims| claims.sign_standing(id, &self.signer)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_client_displaces_the_only_pin_of_another() {
        let (mut pins, backup) = (Pins::default(), (PublicKey([0; 32]), Digest([0; 32])));
        pins.renew(Duration::ZERO, backup.0, backup.1);
        for step in 1..200 {
            let client = PublicKey([1 + step / 16; 32]);
            pins.renew(Duration::from_millis(step.into()), client, Digest([step; 32]));
            let share = pins.renewed.keys().filter(|(holder, _)| *holder == client).count();
            assert!(pins.renewed.contains_key(&backup) && pins.renewed.len() <= MAX_PINS);
            assert!(share <= MAX_PINS_PER_CLIENT && (share > 0 || step / 16 >= 7), "{share} at step {step}");
        }
    }
}
