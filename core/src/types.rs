//! The protocol's numbers and names.

use std::fmt;
use std::ops::Add;
use std::time::Duration;

use bytes::{BufMut, Bytes};

use crate::crypto::PublicKey;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        /// Saturates, because peers choose some of these numbers.
        impl Add<u64> for $name {
            type Output = Self;

            fn add(self, steps: u64) -> Self {
                Self(self.0.saturating_add(steps))
            }
        }

        impl $name {
            pub fn back(self, steps: u64) -> Self {
                Self(self.0.saturating_sub(steps))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

number!(
    /// A PBFT view.
    View
);
number!(
    /// The sequence number of a batch. The first is 1.
    Seq
);
number!(
    /// A position in a subchannel. The first is 1.
    Position
);
number!(
    /// The number of a request within its session. The first is 1.
    Counter
);
number!(
    /// One incarnation of a group.
    GroupId
);

impl GroupId {
    pub const AGREEMENT: Self = Self(0);
}

/// A replica's place in its group.
pub type ReplicaIndex = usize;

/// The driver's two clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// Since any fixed moment. It never goes back, and drives every timer.
    pub monotonic: Duration,
    /// Since the Unix epoch. Only batch timestamps use it.
    pub wall_ms: u64,
}

/// Fires at most once a period.
#[derive(Debug)]
pub struct Interval {
    period: Duration,
    due: Duration,
}

impl Interval {
    /// The first firing is due at once.
    pub const fn new(period: Duration) -> Self {
        Self { period, due: Duration::ZERO }
    }

    pub fn fire(&mut self, now: Duration) -> bool {
        let due = now >= self.due;
        if due {
            self.due = now + self.period;
        }
        due
    }
}

/// One request subchannel of one identity, with its own counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId {
    pub client: PublicKey,
    /// Shared by the sessions of one running client, so that replicas know its connection.
    pub instance: u64,
    pub nonce: u64,
    /// A sequence number that had been ordered when the session opened. It tells a new session from a forgotten one.
    pub birth: Seq,
}

impl SessionId {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (client, rest) = bytes.split_first_chunk::<32>()?;
        let ([instance, nonce, birth], []) = rest.as_chunks::<8>() else { return None };
        Some(Self {
            client: PublicKey(*client),
            instance: u64::from_be_bytes(*instance),
            nonce: u64::from_be_bytes(*nonce),
            birth: Seq(u64::from_be_bytes(*birth)),
        })
    }

    pub fn to_bytes(self) -> Bytes {
        let mut bytes = Vec::with_capacity(56);
        bytes.put_slice(&self.client.0);
        bytes.put_u64(self.instance);
        bytes.put_u64(self.nonce);
        bytes.put_u64(self.birth.0);
        bytes.into()
    }
}
