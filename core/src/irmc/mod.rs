//! Inter-regional message channels (paper, sections 3.2 and 4, and the appendix's pseudocode).
//!
//! A channel delivers a message once f+1 senders have sent it at the same position of the same subchannel. With
//! receiver-side collection (IRMC-RC) every sender sends every receiver its copy or, for a large message, a voucher. With
//! sender-side collection (IRMC-SC) the senders exchange signatures, and each receiver gets one certified copy from its collector.
//!
//! The paper assumes reliable links. Here receivers say what they still lack, and senders resend from there.

mod carriage;
mod collector;
mod incoming;
mod outgoing;
mod receiver;
mod selection;
mod sender;
mod slot;
#[cfg(test)]
mod tests;

use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Channel, ChannelKind, Group, SendClaim, channel, message};

pub use self::receiver::{Received, Receiver};
pub use self::sender::{Sender, Sent};
use crate::budget::{Budget, REQUEST_BYTES_PER_IDENTITY, REQUEST_BYTES_PER_SOURCE};
use crate::crypto::{Digest, Domain, PublicKey, encode};
use crate::genesis::Genesis;
use crate::limits::{MAX_EXECUTE_BYTES, MAX_SIGNED_REQUEST_BYTES};
use crate::quorum::execution_faults;
use crate::registry::member_keys;
use crate::types::{GroupId, Position, ReplicaIndex};

/// The commit channel's only subchannel. A request subchannel is named by its session.
pub const COMMITS: &[u8] = b"";

const FIRST: Position = Position(1);
const MAX_SUBCHANNEL_BYTES: usize = 64;
/// What a buffered message costs beside its bytes.
const MESSAGE_OVERHEAD: usize = 256;
/// How often a receiver repeats its window and its choice of collector, in case they were lost.
const REPEAT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Purpose {
    Requests,
    Commits,
}

/// The size of each subchannel's window.
#[derive(Clone, Copy, Debug)]
struct Capacity {
    positions: u64,
    bytes: usize,
}

#[derive(Clone, Debug)]
struct Side {
    keys: Vec<PublicKey>,
    faults: usize,
}

impl Side {
    fn index_of(&self, key: &PublicKey) -> Option<ReplicaIndex> {
        self.keys.iter().position(|member| member == key)
    }
}

/// What both ends of one channel agree on.
#[derive(Clone, Debug)]
pub struct Layout {
    purpose: Purpose,
    /// Of its end in the agreement group.
    era: u64,
    group: GroupId,
    kind: ChannelKind,
    senders: Side,
    receivers: Side,
    capacity: Capacity,
    large_bytes: usize,
}

impl Layout {
    /// From an execution group to the agreement group.
    pub fn requests(genesis: &Genesis, group: &Group) -> Self {
        let capacity = Capacity { positions: 2, bytes: 2 * (MAX_SIGNED_REQUEST_BYTES + 2 * MESSAGE_OVERHEAD) };
        let commits = Self::commits(genesis, group);
        Self { purpose: Purpose::Requests, senders: commits.receivers, receivers: commits.senders, capacity, ..commits }
    }

    /// From the agreement group to an execution group. The window holds two checkpoint intervals and a largest batch,
    /// so a receiver always reaches its next checkpoint, and need not wait for it to become stable.
    pub fn commits(genesis: &Genesis, group: &Group) -> Self {
        let era = genesis.definition();
        let positions = 2 * era.window_batches + 1;
        let bytes = 2 * era.window_bytes as usize + MAX_EXECUTE_BYTES + positions as usize * MESSAGE_OVERHEAD;
        Self {
            purpose: Purpose::Commits,
            era: era.number,
            group: GroupId(group.id),
            kind: group.channel(),
            senders: Side { keys: genesis.agreement_keys().to_vec(), faults: genesis.faults() },
            receivers: Side { keys: member_keys(group), faults: execution_faults(group.members.len()) },
            capacity: Capacity { positions, bytes },
            large_bytes: genesis.large_bytes(),
        }
    }

    fn is_collected(&self) -> bool {
        self.kind == ChannelKind::SenderCollected
    }

    /// Spreads the receivers over the senders, as collectors or as carriers.
    fn first_collector(&self, receiver: ReplicaIndex) -> ReplicaIndex {
        receiver % self.senders.keys.len()
    }

    /// What each sender may hold at a receiver.
    fn budget(&self) -> Budget<ReplicaIndex> {
        match self.purpose {
            // Twice what a correct sender has open, since its copies outlive their use by a moment.
            Purpose::Requests => Budget::new(2 * REQUEST_BYTES_PER_SOURCE, 2 * REQUEST_BYTES_PER_IDENTITY),
            Purpose::Commits => Budget::new(self.capacity.bytes + incoming::SUBCHANNEL_OVERHEAD, 0),
        }
    }

    fn wrap(&self, kind: channel::Kind) -> message::Kind {
        let channel = Channel { group: self.group.0, kind: Some(kind) };
        match self.purpose {
            Purpose::Requests => message::Kind::RequestChannel(channel),
            Purpose::Commits => message::Kind::CommitChannel(channel),
        }
    }

    /// What a sender signs to vouch for a message.
    fn claim(&self, subchannel: &Bytes, position: Position, digest: Digest) -> (Domain, Bytes) {
        let domain = match self.purpose {
            Purpose::Requests => Domain::RequestShare,
            Purpose::Commits => Domain::CommitShare,
        };
        let (group, subchannel) = (self.group.0, subchannel.clone());
        (domain, encode(&SendClaim { group, subchannel, position: position.0, digest: digest.to_bytes() }))
    }
}

fn weight(message: &[u8]) -> usize {
    message.len() + MESSAGE_OVERHEAD
}

/// The identity that a request subchannel belongs to.
fn owner(subchannel: &[u8]) -> Option<PublicKey> {
    subchannel.first_chunk().copied().map(PublicKey)
}
