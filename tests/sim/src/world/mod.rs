//! A whole deployment on one thread: machines, network and time.

mod agenda;
mod calls;
mod clock;
mod faults;
mod network;
mod node;
mod probes;
mod process;
mod roster;
mod volume;

use std::collections::BTreeMap;
use std::time::Duration;

use agenda::Agenda;
pub use clock::Clock;
use network::Network;
pub use network::{Fate, Packet, Weather};
use node::Node;
pub use node::Role;
pub(crate) use probes::{Execution, Observation};
pub use roster::Group;
use spider_core::crypto::PublicKey;
use spider_core::genesis::Genesis;
pub use volume::DiskFault;
pub(crate) use volume::open_unobserved;

use crate::checkers::{Checkers, violation};
use crate::config::Config;
use crate::dice::{Dice, ms};

/// A machine. The agreement replicas come first, in their group's order.
pub type NodeId = usize;

/// Something that acts on the world from outside: a user, an admin, or bad luck.
pub trait Actor {
    /// Returns how long until it acts again.
    fn act(&mut self, world: &mut World) -> Duration;
}

#[allow(clippy::large_enum_variant, reason = "most are messages")]
enum Event {
    Arrive(u64, Packet),
    Closed {
        node: NodeId,
        peer: NodeId,
        connection: u64,
    },
    Relink,
    Flush(NodeId),
    /// Starts a process again after a storage error, unless it has been stopped or started since.
    Reopen {
        node: NodeId,
        life: u64,
    },
    Act(usize),
}

pub struct World {
    pub config: Config,
    pub genesis: Genesis,
    pub dice: Dice,
    /// Every execution group whose machines exist, whether or not the registry has it.
    pub groups: Vec<Group>,
    /// The client that holds the genesis's admin key.
    pub admin: NodeId,
    agenda: Agenda<Event>,
    network: Network,
    nodes: Vec<Node>,
    by_key: BTreeMap<PublicKey, NodeId>,
    faulty_keys: Vec<PublicKey>,
    actors: Vec<Option<Box<dyn Actor>>>,
    pub(crate) checkers: Checkers,
}

impl World {
    pub fn now(&self) -> Duration {
        self.agenda.now()
    }

    pub fn employ(&mut self, actor: impl Actor + 'static) {
        self.agenda.after(Duration::ZERO, Event::Act(self.actors.len()));
        self.actors.push(Some(Box::new(actor)));
    }

    pub fn dismiss_actors(&mut self) {
        self.actors.fill_with(|| None);
    }

    pub fn run_for(&mut self, span: Duration) {
        let deadline = self.now() + span;
        while let Some(event) = self.agenda.next(deadline) {
            let _span = tracing::info_span!("at", ms = self.now().as_millis() as u64).entered();
            self.process(event);
        }
    }

    /// Runs until the condition holds, and tells whether it did within `limit`.
    pub fn try_until(&mut self, limit: Duration, mut holds: impl FnMut(&mut Self) -> bool) -> bool {
        let started = self.now();
        while !holds(self) {
            let waited = self.now() - started;
            if waited >= limit {
                return false;
            }
            self.run_for((waited / 16).clamp(ms(1), ms(100)));
        }
        true
    }

    /// Runs until the condition holds. It is a failure of progress if that takes longer than [`PATIENCE`].
    pub fn until(&mut self, what: &str, holds: impl FnMut(&mut Self) -> bool) {
        if !self.try_until(PATIENCE, holds) {
            violation!(Progress, "waited {PATIENCE:?} until {what}\n{}", self.report());
        }
    }

    fn process(&mut self, event: Event) {
        match event {
            Event::Arrive(connection, packet) => self.arrive(connection, packet),
            Event::Closed { node, peer, connection } => {
                if self.nodes[node].connections.get(&peer) == Some(&connection) {
                    self.close(node, peer);
                }
                self.relink_soon();
            }
            Event::Relink => self.relink(),
            Event::Flush(node) => self.flush(node),
            Event::Reopen { node, life } if self.nodes[node].life == life => self.start(node),
            Event::Reopen { .. } => {}
            Event::Act(place) => {
                if let Some(mut actor) = self.actors[place].take() {
                    let pause = actor.act(self);
                    self.actors[place] = Some(actor);
                    self.agenda.after(pause, Event::Act(place));
                }
            }
        }
    }
}

/// How long, in simulated time, anything may take once the faults have ended.
pub const PATIENCE: Duration = Duration::from_secs(180);
