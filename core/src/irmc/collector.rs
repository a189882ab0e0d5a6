//! IRMC-SC at a sender: exchanging signature shares and assembling certificates.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Share, Signature, channel};

use super::{Layout, MAX_SUBCHANNEL_BYTES};
use crate::canary::Canary;
use crate::crypto::{Digest, SIGNATURE_BYTES, Signer};
use crate::outbox::{Offence, Outbox, detach_message};
use crate::types::{Position, ReplicaIndex};

/// Shares of each other sender for messages that this one has not sent yet.
const MAX_EARLY_SHARES: usize = 1024;
const SHARE_RETRY: Duration = Duration::from_millis(400);

/// The shares for one message that this sender has sent. Its own comes first.
pub(super) struct Collection {
    digest: Digest,
    signatures: Vec<Signature>,
    needed: usize,
    retry_at: Duration,
}

impl Collection {
    pub fn is_certified(&self) -> bool {
        self.signatures.len() >= self.needed
    }

    pub fn certificate(&self) -> Option<Vec<Signature>> {
        self.is_certified().then(|| self.signatures.clone())
    }

    /// Whether it is time to ask the other senders again.
    pub fn is_overdue(&mut self, now: Duration) -> bool {
        let overdue = !self.is_certified() && self.retry_at <= now;
        if overdue {
            self.retry_at = now + SHARE_RETRY;
        }
        overdue
    }

    pub fn own_share(&self, subchannel: &Bytes, position: Position, retry: bool) -> channel::Kind {
        let (digest, signature) = (self.digest.to_bytes(), self.signatures[0].value.clone());
        channel::Kind::Share(Share { subchannel: subchannel.clone(), position: position.0, digest, signature, retry })
    }
}

#[derive(Default)]
struct EarlyShares {
    shares: BTreeMap<(Bytes, Position), Share>,
    arrivals: VecDeque<(Bytes, Position)>,
}

pub(super) struct Collector {
    me: ReplicaIndex,
    signer: Signer,
    early: Vec<EarlyShares>,
}

impl Collector {
    pub fn new(me: ReplicaIndex, signer: Signer, layout: &Layout) -> Self {
        Self {
            me,
            signer: signer.in_era(layout.era),
            early: layout.senders.keys.iter().map(|_| EarlyShares::default()).collect(),
        }
    }

    /// Signs a message, sends the share to the other senders, and adds theirs that came first.
    pub fn begin(
        &mut self,
        now: Duration,
        (subchannel, position): (&Bytes, Position),
        message: &[u8],
        layout: &Layout,
        out: &mut Outbox,
    ) -> Collection {
        let digest = Digest::of(message);
        let (domain, claim) = layout.claim(subchannel, position, digest);
        let signatures = vec![Signature { signer: self.me as u32, value: self.signer.sign(domain, &claim) }];
        let needed = layout.senders.faults + usize::from(!Canary::DeliverOnFCopies.is_loose());
        let mut collection = Collection { digest, signatures, needed, retry_at: now + SHARE_RETRY };
        out.broadcast(&layout.senders.keys, self.me, layout.wrap(collection.own_share(subchannel, position, false)));
        for sender in 0..self.early.len() {
            let Some(share) = self.early[sender].shares.remove(&(subchannel.clone(), position)) else { continue };
            if let Err(offence) = self.add(&mut collection, sender, &share, layout) {
                out.blame(layout.senders.keys[sender], offence);
            }
        }
        collection
    }

    /// Checks only as many signatures as the certificate needs.
    pub fn add(
        &self,
        collection: &mut Collection,
        from: ReplicaIndex,
        share: &Share,
        layout: &Layout,
    ) -> Result<(), Offence> {
        let is_known = collection.signatures.iter().any(|signature| signature.signer as usize == from);
        // A faulty client can give correct senders different requests, so another digest is no offence.
        if collection.is_certified() || is_known || share.digest != collection.digest.0[..] {
            return Ok(());
        }
        let (domain, claim) = layout.claim(&share.subchannel, Position(share.position), collection.digest);
        if !self.signer.verify(domain, &layout.senders.keys[from], &claim, &share.signature) {
            return Err(Offence::BadSignature);
        }
        collection.signatures.push(Signature { signer: from as u32, value: crate::outbox::detach(&share.signature) });
        Ok(())
    }

    /// Drops the early shares of messages that will never be sent.
    pub fn forget_passed(&mut self, is_passed: impl Fn(&[u8], Position) -> bool) {
        for EarlyShares { shares, arrivals } in &mut self.early {
            shares.retain(|(subchannel, position), _| !is_passed(subchannel, *position));
            arrivals.retain(|slot| shares.contains_key(slot));
        }
    }

    pub fn keep_early(&mut self, from: ReplicaIndex, share: &Share) -> Result<(), Offence> {
        if share.subchannel.len() > MAX_SUBCHANNEL_BYTES
            || share.digest.len() != size_of::<Digest>()
            || share.signature.len() != SIGNATURE_BYTES
        {
            return Err(Offence::Malformed);
        }
        let (early, share) = (&mut self.early[from], detach_message(share));
        let slot = (share.subchannel.clone(), Position(share.position));
        early.shares.insert(slot.clone(), share);
        early.arrivals.push_back(slot);
        if early.arrivals.len() > MAX_EARLY_SHARES
            && let Some(oldest) = early.arrivals.pop_front()
        {
            early.shares.remove(&oldest);
        }
        Ok(())
    }
}
