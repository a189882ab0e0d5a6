//! One machine, and the process on it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spider_core::client::{Client, Ticket};
use spider_core::crypto::{Digest, Signer};
use spider_core::genesis::Genesis;
use spider_core::level::Level;
use spider_core::node::{Peer, Replica};
use spider_core::types::ReplicaIndex;

use super::installation::first_address;
use super::probes::Probe;
use super::volume::Volume;
use super::{Clock, NodeId, Packet};
use crate::adversaries::Adversary;
use crate::operation::CallId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// With its place in the first era that it is meant for.
    Agreement(ReplicaIndex),
    /// `group` is a place in `World::groups`.
    Execution {
        group: usize,
        index: ReplicaIndex,
    },
    Client,
}

pub(super) enum Process {
    Replica(Box<dyn Replica>),
    Client(Box<Client>, BTreeMap<Ticket, CallId>),
}

/// What a frozen process finds when it runs again.
#[allow(clippy::large_enum_variant, reason = "most are messages")]
pub(super) enum Input {
    Message(u64, Packet),
    Disconnected(Peer),
}

pub(super) struct Node {
    pub name: String,
    pub role: Role,
    pub region: usize,
    pub signer: Signer,
    pub clock: Clock,
    /// The newest level that its release runs.
    pub release: Level,
    pub addresses: Vec<String>,
    pub is_scrapped: bool,
    /// An agreement replica of which nothing more is expected.
    pub has_left: bool,
    /// What its config holds, unless that is era 0.
    pub configured: Option<Genesis>,
    pub volume: Volume,
    pub probe: Probe,
    /// Whether it still has the permission to start a history.
    pub first_start: bool,

    pub process: Option<Process>,
    /// Grows with every start and stop.
    pub life: u64,
    pub frozen: Option<Vec<Input>>,
    pub has_resigned: bool,
    pub flush_at: Option<Duration>,
    /// When the agenda looks at `flush_at`, the latest first.
    pub alarms: Vec<Duration>,
    /// Flushes in a row after which the process asked for another at once.
    pub spins: u32,
    /// The power fails once it has sent this many more messages.
    pub fuse: Option<u64>,

    /// This machine's ends of its connections.
    pub connections: BTreeMap<NodeId, u64>,
    /// With the level that it requires of its peers.
    pub links_version: Option<(u64, Level)>,
    pub dials: BTreeSet<NodeId>,
    pub accepts: BTreeSet<NodeId>,

    pub adversary: Option<Box<dyn Adversary>>,
    pub attacks: u64,
    /// Set while it rebuilds after the loss of its volume: the stable checkpoint that it had before.
    pub rebuilding: Option<u64>,
    /// The newest stable checkpoint that it was seen to have.
    pub checkpoint_seq: u64,
    /// The manifests of all that it has saved or installed.
    pub saved: Vec<Digest>,
    /// Their sequence numbers, on any of its volumes.
    pub ever_saved: BTreeSet<u64>,
}

impl Node {
    pub fn new(name: String, role: Role, region: usize, signer: Signer, volume: Volume) -> Self {
        Self {
            addresses: vec![first_address(&name)],
            name,
            role,
            region,
            signer,
            clock: Clock::default(),
            release: Level::NEWEST,
            is_scrapped: false,
            has_left: false,
            configured: None,
            volume,
            probe: Probe::default(),
            first_start: true,
            process: None,
            life: 0,
            frozen: None,
            has_resigned: false,
            flush_at: None,
            alarms: Vec::new(),
            spins: 0,
            fuse: None,
            connections: BTreeMap::new(),
            links_version: None,
            dials: BTreeSet::new(),
            accepts: BTreeSet::new(),
            adversary: None,
            attacks: 0,
            rebuilding: None,
            checkpoint_seq: 0,
            saved: Vec::new(),
            ever_saved: BTreeSet::new(),
        }
    }

    pub fn is_awake(&self) -> bool {
        self.process.is_some() && self.frozen.is_none()
    }

    /// As of the newest era that the process knows.
    pub fn chain(&self) -> Option<&Genesis> {
        match self.process.as_ref()? {
            Process::Replica(replica) => replica.genesis(),
            Process::Client(client, _) => Some(client.genesis()),
        }
    }

    pub fn needs_seeds(&self) -> bool {
        matches!(&self.process, Some(Process::Client(client, _)) if client.directory().is_none())
    }

    /// How others see this machine on a connection.
    pub fn as_peer(&self, connection: u64) -> Peer {
        let key = self.signer.public_key();
        if self.role == Role::Client { Peer::Client { key, connection } } else { Peer::Replica(key) }
    }
}
