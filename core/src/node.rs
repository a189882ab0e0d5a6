//! How a driver runs a replica: messages in, one flush, messages out.

use std::collections::BTreeSet;
use std::time::Duration;

use spider_proto::{Member, Message, ReplicaStatus};

use crate::crypto::PublicKey;
use crate::genesis::Genesis;
use crate::level::Level;
use crate::storage::Result;
use crate::types::Now;

/// A driver flushes at least this often.
pub const TICK: Duration = Duration::from_millis(50);

/// The other end of a link, whose key TLS has proved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Peer {
    Replica(PublicKey),
    /// An identity can have many connections. The driver numbers them.
    Client {
        key: PublicKey,
        connection: u64,
    },
}

/// A message to send. Links may drop any message: the protocol resends.
#[derive(Clone, Debug, PartialEq)]
pub struct Envelope {
    pub to: Peer,
    pub message: Message,
}

/// The replicas that this one talks to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Links {
    /// Grows with every change.
    pub version: u64,
    /// The driver keeps a link to each. Where an agreement replica has no address here, the config's is used.
    pub dial: Vec<Member>,
    /// Every replica whose link is accepted. Links to others are closed.
    pub known: Vec<Member>,
}

/// A part of a write's way, timed on one replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Stage {
    /// On an execution replica, from forwarding a request to executing it.
    RoundTrip,
    /// On an agreement replica, from receiving a request to delivering it.
    Ordering,
}

pub trait Replica: Send {
    /// Takes in a message. Nothing is sent before the next `flush`.
    fn handle(&mut self, now: Now, from: Peer, message: Message) -> Result<()>;
    fn connected(&mut self, now: Now, peer: Peer);
    fn disconnected(&mut self, now: Now, peer: Peer);
    /// Bytes are moving on the link to this replica, and for a while no message has been complete.
    fn backed_up(&mut self, _now: Now, _replica: PublicKey) {}

    /// Runs timers, syncs the log once for all that is waiting, and only then gives out messages. Call it after each
    /// group of inputs, when the store has finished something, and at `wake_at`.
    fn flush(&mut self, now: Now) -> Result<Vec<Envelope>>;
    /// The monotonic time of the next flush that no input causes. At most a [`TICK`] after the last.
    fn wake_at(&self) -> Duration;

    fn links(&self) -> &Links;
    /// Whether the registry has this client, so that a driver can keep strangers from using up its connections.
    fn knows_client(&self, key: &PublicKey) -> bool;
    fn status(&self, now: Now) -> Result<ReplicaStatus>;
    /// The stage timings since the last call. Only the first few thousand are kept.
    fn take_timings(&mut self) -> Vec<(Stage, Duration)>;

    /// The driver keeps no link to a replica whose release does not run this level.
    fn required_level(&self) -> Level {
        Level::FIRST
    }

    /// The cluster as of the newest era that it knows. The driver trades that with replicas that refuse a link.
    fn genesis(&self) -> Option<&Genesis> {
        None
    }

    /// Whether it has left the agreement group, and is no longer needed. The driver then stops for good.
    fn is_retired(&self) -> bool {
        false
    }

    /// Whether it has done its job, as a mender does. The driver then drops it, and opens the disk anew.
    fn is_finished(&self) -> bool {
        false
    }

    /// Starts to hand over whatever others depend on. Keep driving until `has_resigned`, or a short deadline.
    fn resign(&mut self, _now: Now) {}
    fn has_resigned(&self) -> bool {
        true
    }
}

impl Links {
    pub fn known_keys(&self) -> BTreeSet<PublicKey> {
        self.known.iter().filter_map(|member| PublicKey::parse(&member.key)).collect()
    }
}
