//! The workload's operations, and how they travel.
//!
//! Each starts with the number of its call, which the probe takes off before the key-value store sees it. A value is
//! the number of the call that wrote it. So every execution and every read can be traced to one call.

use bytes::{Buf, Bytes};
use prost::Message;
use spider_core::client::{Call, Freshness};
use spider_core::proto::command;
use spider_kv::messages::operation::Kind;
use spider_kv::messages::{self as kv, Cause, Changes, Compare, Delete, Grant, Position, Put, Range, Relation, Txn};

/// All that a faulty client has rights to.
pub const SCRATCH_PREFIX: &str = "scratch/";
pub const LEASE_SECONDS: u64 = 2;
pub const REGISTER_PREFIX: &str = "register/";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Register(u8),
    /// It is attached to the lease with this id.
    Leased(i64),
    Scratch,
    Large,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    Put(Key),
    /// A put with this many more bytes.
    PutLarge(Key, usize),
    /// A put, if the key holds this value.
    Swap(Key, Option<CallId>),
    Delete(Key),
    Get(Key),
    /// A read that is ordered as a write, so its result is kept for a retransmission.
    GetAsWrite(Key),
    WeakGet(Key),
    /// A weak read at a revision that the client has seen, as for a further page.
    GetAt(Key, u64),
    /// Waits for this revision, and reads the changes of the registers from it on.
    Watch(u64),
    Compact(u64),
    Grant(i64),
    KeepAlive(i64),
    Revoke(i64),
    Command(command::Kind),
}

/// A revision, and what a key holds from then on.
pub type Change = (u64, Key, Option<CallId>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// Whether the condition held, or there was something to delete. True for other writes.
    Wrote(bool),
    Value(Option<CallId>),
    /// All changes before the revision `next`.
    Changes {
        changes: Vec<Change>,
        next: u64,
    },
    Rejected(Cause),
    Command(Bytes),
}

impl Key {
    fn to_bytes(self) -> Bytes {
        match self {
            Self::Register(number) => [REGISTER_PREFIX.as_bytes(), &[number]].concat().into(),
            Self::Leased(lease) => format!("leased/{lease}").into(),
            Self::Scratch => SCRATCH_PREFIX.into(),
            Self::Large => "large".into(),
        }
    }
}

impl CallId {
    /// Splits off the number that an operation or a value starts with.
    pub fn split(bytes: &Bytes) -> Option<(Self, Bytes)> {
        let mut rest = bytes.clone();
        Some((Self(rest.try_get_u64().ok()?), rest))
    }

    fn value(self, padding: usize) -> Vec<u8> {
        let mut value = self.0.to_be_bytes().to_vec();
        value.resize(value.len() + padding, 0);
        value
    }
}

impl Operation {
    pub fn to_call(&self, id: CallId) -> Call {
        let put = |key: Key, padding| {
            Put::new(key.to_bytes(), id.value(padding)).lease(if let Key::Leased(lease) = key { lease } else { 0 })
        };
        let frame = |kind: Kind| Bytes::from([id.value(0), kind.to_bytes().into()].concat());
        Call::Write(frame(match *self {
            Self::Put(key) => Kind::Put(put(key, 0)),
            Self::PutLarge(key, padding) => Kind::Put(put(key, padding)),
            Self::Swap(key, expected) => {
                let holds = |value: CallId| Compare::value(key.to_bytes(), Relation::Equal, value.value(0));
                Kind::Txn(Txn::new().when(expected.map_or(Compare::absent(key.to_bytes()), holds)).then(put(key, 0)))
            }
            Self::Delete(key) => Kind::Delete(Delete::key(key.to_bytes())),
            Self::Compact(revision) => Kind::Compact(revision as i64),
            Self::Grant(id) => Kind::Grant(Grant { id, ttl_seconds: LEASE_SECONDS as i64 }),
            Self::KeepAlive(id) => Kind::KeepAlive(id),
            Self::Revoke(id) => Kind::Revoke(id),
            Self::GetAsWrite(key) => Kind::Range(Range::key(key.to_bytes())),
            Self::Get(key) => return Call::StrongRead(frame(Kind::Range(Range::key(key.to_bytes())))),
            Self::WeakGet(key) => {
                return Call::WeakRead(frame(Kind::Range(Range::key(key.to_bytes()))), Freshness::Monotonic);
            }
            Self::GetAt(key, revision) => {
                return Call::WeakRead(frame(Kind::Range(Range::key(key.to_bytes()))), Freshness::Exactly(revision));
            }
            Self::Watch(revision) => {
                let (key, end) = kv::prefix_range(REGISTER_PREFIX.into());
                let changes =
                    Changes { key, end, from: Some(Position::start_of(revision as i64)), ..Changes::default() };
                return Call::WeakRead(frame(Kind::Changes(changes)), Freshness::AtLeast(revision));
            }
            Self::Command(ref command) => return Call::Command(command.clone().into()),
        }))
    }

    pub fn is_write(&self) -> bool {
        !matches!(self, Self::Get(_) | Self::WeakGet(_) | Self::GetAt(..) | Self::Watch(_) | Self::Command(_))
    }

    /// What the operation left in a key, given its answer.
    pub fn effect(&self, id: CallId, answer: &Answer) -> Option<(Key, Option<CallId>)> {
        match *self {
            _ if *answer != Answer::Wrote(true) => None,
            Self::Put(key) | Self::PutLarge(key, _) | Self::Swap(key, _) => Some((key, Some(id))),
            Self::Delete(key) => Some((key, None)),
            _ => None,
        }
    }

    /// `None` if the store would never say this.
    pub fn read_answer(&self, result: &Bytes) -> Option<Answer> {
        use kv::outcome::Kind;
        if let Self::Command(_) = self {
            return Some(Answer::Command(result.clone()));
        }
        let value = |pair: &kv::KeyValue| CallId::split(&pair.value).map(|(id, _)| id);
        Some(match kv::Outcome::decode(result.clone()).ok()?.kind? {
            Kind::Put(_) | Kind::Done(_) | Kind::Lease(_) => Answer::Wrote(true),
            Kind::Txn(txn) => Answer::Wrote(txn.succeeded),
            Kind::Delete(delete) => Answer::Wrote(delete.deleted > 0),
            Kind::Range(range) => Answer::Value(range.pairs.first().and_then(value)),
            Kind::Changes(changes) => {
                let change = |event: &kv::Event| {
                    Some((event.revision() as u64, Key::Register(*event.key().last()?), value(event.pair.as_ref()?)))
                };
                let next = changes.next?.revision as u64;
                Answer::Changes { changes: changes.events.iter().map(change).collect::<Option<_>>()?, next }
            }
            Kind::Rejection(rejection) => Answer::Rejected(rejection.cause()),
            Kind::Leases(_) | Kind::Usage(_) => return None,
        })
    }
}
