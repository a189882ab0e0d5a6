//! What the senders have sent for one position: whole copies, and vouchers.

use std::cell::OnceCell;

use bytes::Bytes;
use spider_proto::Voucher;

use super::{MESSAGE_OVERHEAD, weight};
use crate::canary::Canary;
use crate::crypto::Digest;
use crate::limits::MAX_EXECUTE_BYTES;
use crate::outbox::detach;
use crate::types::ReplicaIndex;

/// What a voucher says of a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Summary {
    digest: Digest,
    pub length: usize,
}

impl Summary {
    pub fn parse(voucher: &Voucher) -> Option<Self> {
        let length = usize::try_from(voucher.length).ok().filter(|length| *length <= MAX_EXECUTE_BYTES)?;
        Some(Self { digest: Digest::parse(&voucher.digest)?, length })
    }
}

/// A message, which is hashed once at most.
#[derive(Clone)]
pub(super) struct Content {
    pub message: Bytes,
    digest: OnceCell<Digest>,
}

impl Content {
    pub fn new(message: Bytes) -> Self {
        Self { message, digest: OnceCell::new() }
    }

    fn digest(&self) -> Digest {
        *self.digest.get_or_init(|| Digest::of_payload(&self.message))
    }

    pub fn voucher(&self) -> Voucher {
        Voucher { digest: self.digest().to_bytes(), length: self.message.len() as u64 }
    }

    pub fn fits(&self, summary: &Summary) -> bool {
        summary.length == self.message.len()
            && (summary.digest == self.digest() || Canary::VouchersMatchAnything.is_loose())
    }
}

/// One content for a position, and who has sent it whole.
pub(super) struct Version {
    content: Content,
    senders: Vec<ReplicaIndex>,
}

/// Each sender has one word here: its copy or, until that comes, its first voucher.
#[derive(Default)]
pub(super) struct Slot {
    versions: Vec<Version>,
    vouchers: Vec<(ReplicaIndex, Summary)>,
    pub delivered: Option<Content>,
}

impl Slot {
    pub fn has_copy_of(&self, sender: ReplicaIndex) -> bool {
        self.versions.iter().any(|version| version.senders.contains(&sender))
    }

    pub fn has_voucher_of(&self, sender: ReplicaIndex) -> bool {
        self.vouchers.iter().any(|(voucher, _)| *voucher == sender)
    }

    /// Keeps each distinct content once. Returns what the sender was charged for a voucher that this replaces.
    pub fn add_copy(&mut self, sender: ReplicaIndex, message: &[u8]) -> usize {
        let refund = self.withdraw(sender);
        match self.versions.iter_mut().find(|version| version.content.message == message) {
            Some(version) => version.senders.push(sender),
            None => self.versions.push(Version { content: Content::new(detach(message)), senders: vec![sender] }),
        }
        refund
    }

    pub fn add_voucher(&mut self, sender: ReplicaIndex, summary: Summary) {
        self.vouchers.push((sender, summary));
    }

    /// Delivers a content that `needed` senders stand behind. Returns the others, with what they were charged.
    pub fn deliver(&mut self, needed: usize) -> Option<Vec<(ReplicaIndex, usize)>> {
        let backers =
            |version: &Version| self.vouchers.iter().filter(|(_, summary)| version.content.fits(summary)).count();
        let is_backed =
            |version: &&Version| version.senders.len() >= needed || version.senders.len() + backers(version) >= needed;
        let content = self.versions.iter().find(is_backed)?.content.clone();
        let vouchers = self.vouchers.extract_if(.., |(_, summary)| !content.fits(summary));
        let mut outvoted: Vec<_> = vouchers.map(|(sender, _)| (sender, MESSAGE_OVERHEAD)).collect();
        for version in self.versions.extract_if(.., |version| version.content.message != content.message) {
            outvoted.extend(version.senders.iter().map(|sender| (*sender, weight(&version.content.message))));
        }
        self.delivered = Some(content);
        Some(outvoted)
    }

    /// More than `faults` senders who vouch for one message that is not here.
    pub fn vouchers_of_missing(&self, faults: usize) -> Option<Vec<ReplicaIndex>> {
        let of = |wanted: Summary| self.vouchers.iter().filter(move |(_, summary)| *summary == wanted);
        let (_, missing) =
            self.vouchers.iter().find(|(_, one)| self.delivered.is_none() && of(*one).count() > faults)?;
        Some(of(*missing).map(|(sender, _)| *sender).collect())
    }

    /// What each sender was charged for this slot.
    pub fn charges(&self) -> impl Iterator<Item = (ReplicaIndex, usize)> {
        let copies = self
            .versions
            .iter()
            .flat_map(|version| version.senders.iter().map(|&sender| (sender, weight(&version.content.message))));
        copies.chain(self.vouchers.iter().map(|(sender, _)| (*sender, MESSAGE_OVERHEAD)))
    }

    /// The bytes that this sender has sent, or vouches for.
    pub fn bytes_of(&self, sender: ReplicaIndex) -> usize {
        let vouched = self.vouchers.iter().filter(|(of, _)| *of == sender).map(|(_, summary)| summary.length);
        self.charges().filter(|(of, _)| *of == sender).map(|(_, bytes)| bytes).chain(vouched).sum()
    }

    /// Forgets one sender's word. Returns what it was charged for that.
    pub fn withdraw(&mut self, sender: ReplicaIndex) -> usize {
        let bytes = self.charges().filter(|(of, _)| *of == sender).map(|(_, bytes)| bytes).sum();
        self.vouchers.retain(|(of, _)| *of != sender);
        self.versions.iter_mut().for_each(|version| version.senders.retain(|other| *other != sender));
        self.versions.retain(|version| !version.senders.is_empty());
        bytes
    }

    /// Drops a message once no sender of its bytes pays for it. Returns whether anything is left.
    pub fn shed(&mut self) -> bool {
        self.delivered.take_if(|_| self.versions.is_empty());
        !self.versions.is_empty() || !self.vouchers.is_empty()
    }

    pub fn forget_senders(&mut self) {
        (self.versions, self.vouchers) = Default::default();
    }
}
