//! What a replica has to say, and what it holds against its peers.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_proto::{self as proto, Member, Message};

use crate::crypto::PublicKey;
use crate::limits::{KIB, MIB};
use crate::node::{Envelope, Peer, Stage};
use crate::storage::StorageError;

/// Large answers to small questions, per flush: for one peer, and for all clients together.
const BULK_PER_PEER: usize = 12 * MIB;
const BULK_FOR_CLIENTS: usize = 32 * MIB;
/// Replies to ordered requests, per flush: for one identity, and for all together. A small one needs only the first.
const REPLIES_PER_IDENTITY: usize = 8 * MIB;
const REPLIES_IN_ALL: usize = 32 * MIB;
const SMALL_REPLY_BYTES: usize = 16 * KIB;
const MAX_TIMINGS: usize = 4096;

/// Why a peer's message was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Offence {
    Malformed,
    BadSignature,
    Equivocation,
    InvalidBatch,
    InvalidViewChange,
    WrongCheckpoint,
    WrongChunk,
    WrongCopy,
    WrongReply,
    /// Not from a peer that may send it, as far as this replica knows.
    Unexpected,
    OverLimit,
    BadTimestamp,
}

impl Offence {
    fn reason(self) -> &'static str {
        match self {
            Self::Malformed => "malformed message",
            Self::BadSignature => "bad signature",
            Self::Equivocation => "two proposals for one slot",
            Self::InvalidBatch => "invalid batch",
            Self::InvalidViewChange => "invalid view change",
            Self::WrongCheckpoint => "wrong checkpoint digest",
            Self::WrongChunk => "wrong chunk",
            Self::WrongCopy => "wrong channel message",
            Self::WrongReply => "wrong reply",
            Self::Unexpected => "unexpected message",
            Self::OverLimit => "over a limit",
            Self::BadTimestamp => "timestamp out of bounds",
        }
    }

    /// Lag, load and clock drift explain the others.
    fn is_lie(self) -> bool {
        !matches!(self, Self::Unexpected | Self::OverLimit | Self::BadTimestamp)
    }
}

/// Why a message was not handled: its sender's fault, or our disk's.
#[derive(Debug)]
pub enum Fault {
    Peer(Offence),
    Disk(StorageError),
}

impl From<Offence> for Fault {
    fn from(offence: Offence) -> Self {
        Self::Peer(offence)
    }
}

impl From<StorageError> for Fault {
    fn from(error: StorageError) -> Self {
        Self::Disk(error)
    }
}

/// Counts of offences. All clients share one row, so strangers cannot grow it.
#[derive(Debug, Default)]
pub struct Offences(BTreeMap<(Option<PublicKey>, Offence), u64>);

impl Offences {
    pub fn count(&mut self, replica: Option<PublicKey>, offence: Offence) {
        let count = self.0.entry((replica, offence)).or_default();
        *count += 1;
        // Logging thins out, so that a flood cannot fill the disk.
        if count.is_power_of_two() && offence.is_lie() {
            tracing::warn!(?replica, reason = offence.reason(), count, "refused a message");
        } else if count.is_power_of_two() {
            tracing::debug!(?replica, reason = offence.reason(), count, "refused a message");
        }
    }

    /// Keeps the counts from growing with every era.
    pub fn retain(&mut self, is_known: impl Fn(&PublicKey) -> bool) {
        self.0.retain(|(replica, _), _| replica.as_ref().is_none_or(&is_known));
    }

    pub fn report<'a>(&self, members: impl Iterator<Item = &'a Member> + Clone) -> Vec<proto::Offence> {
        let row = |(&(replica, offence), &count): (&(Option<PublicKey>, Offence), &u64)| {
            let peer = match replica {
                Some(key) => members.clone().find(|member| member.key == key.0[..])?.name.clone(),
                None => "client".into(),
            };
            let lie = offence.is_lie() && replica.is_some();
            Some(proto::Offence { peer, reason: offence.reason().into(), count, lie })
        };
        self.0.iter().filter_map(row).collect()
    }
}

#[derive(Debug, Default)]
pub struct Outbox {
    envelopes: Vec<Envelope>,
    bulk: BTreeMap<Peer, usize>,
    client_bulk: usize,
    replied: (BTreeMap<PublicKey, usize>, usize),
    timings: Vec<(Stage, Duration)>,
    pub offences: Offences,
    /// What messages say from now on.
    pub era: u64,
}

impl Outbox {
    pub fn send(&mut self, replica: PublicKey, message: impl Into<Message>) {
        self.answer(Peer::Replica(replica), message);
    }

    pub fn answer(&mut self, to: Peer, message: impl Into<Message>) {
        self.envelopes.push(Envelope { to, message: Message { era: self.era, ..message.into() } });
    }

    pub fn multicast(&mut self, group: &[PublicKey], message: impl Into<Message>) {
        self.broadcast(group, None, message);
    }

    /// Sends to all of `group` but the replica at `except`.
    pub fn broadcast(&mut self, group: &[PublicKey], except: impl Into<Option<usize>>, message: impl Into<Message>) {
        let (except, message) = (except.into(), message.into());
        for (_, &replica) in group.iter().enumerate().filter(|(index, _)| Some(*index) != except) {
            self.send(replica, message.clone());
        }
    }

    /// Whether this flush has room for another large answer to `peer`.
    pub fn has_room(&self, peer: Peer) -> bool {
        let shared_room = matches!(peer, Peer::Replica(_)) || self.client_bulk < BULK_FOR_CLIENTS;
        shared_room && self.bulk.get(&peer).is_none_or(|bytes| *bytes < BULK_PER_PEER)
    }

    /// Answers, and counts it against `has_room`.
    pub fn answer_bulk(&mut self, to: Peer, message: impl Into<Message>) {
        let message = message.into();
        let bytes = prost::Message::encoded_len(&message) + size_of::<Envelope>();
        *self.bulk.entry(to).or_default() += bytes;
        if matches!(to, Peer::Client { .. }) {
            self.client_bulk += bytes;
        }
        self.answer(to, message);
    }

    /// Replies have room of their own, which no weak read uses up. One that finds none is dropped, and asked for again.
    pub fn reply(&mut self, to: Peer, reply: proto::Reply) {
        let (Peer::Client { key, .. } | Peer::Replica(key)) = to;
        let bytes = prost::Message::encoded_len(&reply) + size_of::<Envelope>();
        let (own, all) = (self.replied.0.entry(key).or_default(), &mut self.replied.1);
        if *own < REPLIES_PER_IDENTITY && (bytes <= SMALL_REPLY_BYTES || *all < REPLIES_IN_ALL) {
            (*own, *all) = (*own + bytes, *all + bytes);
            self.answer(to, proto::message::Kind::Reply(reply));
        }
    }

    pub fn blame(&mut self, replica: PublicKey, offence: Offence) {
        self.offences.count(Some(replica), offence);
    }

    /// Counts a peer's fault, and passes on the disk's.
    pub fn settle(&mut self, from: Peer, handled: Result<(), Fault>) -> Result<(), StorageError> {
        match (handled, from) {
            (Ok(()), _) => {}
            (Err(Fault::Peer(offence)), Peer::Replica(key)) => self.blame(key, offence),
            (Err(Fault::Peer(offence)), Peer::Client { .. }) => self.offences.count(None, offence),
            (Err(Fault::Disk(error)), _) => return Err(error),
        }
        Ok(())
    }

    pub fn time(&mut self, stage: Stage, taken: Duration) {
        if self.timings.len() < MAX_TIMINGS {
            self.timings.push((stage, taken));
        }
    }

    pub fn take_timings(&mut self) -> Vec<(Stage, Duration)> {
        std::mem::take(&mut self.timings)
    }

    pub fn take(&mut self) -> Vec<Envelope> {
        self.bulk.clear();
        (self.client_bulk, self.replied) = Default::default();
        std::mem::take(&mut self.envelopes)
    }
}

/// A decoded field shares its message's buffer, which a peer can pad. What is kept is copied, so limits mean what
/// they say.
pub fn detach(bytes: &[u8]) -> bytes::Bytes {
    bytes::Bytes::copy_from_slice(bytes)
}

/// As [`detach`], for a whole message.
pub fn detach_message<M: prost::Message + Default>(message: &M) -> M {
    M::decode(crate::crypto::encode(message)).expect("a message decodes from its own encoding")
}
