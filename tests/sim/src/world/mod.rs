//! A whole deployment on one thread: machines, network and time.

mod agenda;
mod calls;
mod clock;
mod damage;
mod eras;
mod faults;
mod installation;
mod mailbox;
mod network;
mod node;
mod pipes;
mod probes;
mod process;
mod roster;
mod strangers;
mod volume;

use std::time::Duration;

use agenda::Agenda;
pub use clock::Clock;
use mailbox::Mailbox;
use network::Network;
pub use network::{Fate, Packet, Weather};
use node::Node;
pub use node::Role;
pub(crate) use probes::{Execution, Observation, writes_in};
pub use roster::Group;
use spider_core::crypto::PublicKey;
use spider_core::genesis::Genesis;
use spider_core::level::Level;
pub use volume::DiskFault;
pub(crate) use volume::open_unobserved;

use crate::checkers::{Checkers, violation};
use crate::config::Config;
use crate::dice::{Dice, ms};

/// A machine. The founders come first, in their group's order.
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
    Network(network::Happening),
    Flush(NodeId),
    /// Starts a process again after a storage error, unless it has been stopped or started since.
    Reopen {
        node: NodeId,
        life: u64,
    },
    Act(usize),
    FaultsEnd,
}

pub struct World {
    pub config: Config,
    /// Era 0, which most configs hold.
    pub genesis: Genesis,
    /// The newest era that a correct replica knows. The config follows it.
    pub era: Genesis,
    /// The era before while its members are needed, or the one that is proposed. Each has f faults of its own.
    pub other_era: Option<Genesis>,
    /// Whether the addresses of members that have retired lead to members of the newest era, as a Service's would.
    pub has_heirs: bool,
    pub dice: Dice,
    /// Every execution group whose machines exist, whether or not the registry has it.
    pub groups: Vec<Group>,
    /// The client that holds the genesis's admin key.
    pub admin: NodeId,
    /// The level that is known to be in force. Whoever raises it says so here.
    pub level: Level,
    agenda: Agenda<Event>,
    mailbox: Mailbox,
    notary: crate::keys::Notary,
    network: Network,
    nodes: Vec<Node>,
    /// The first bytes of each node's key, which are quick to search.
    key_starts: Vec<u64>,
    faulty_keys: Vec<PublicKey>,
    actors: Vec<Option<Box<dyn Actor>>>,
    /// Until then, nothing has to make progress.
    faults_end: Duration,
    pub(crate) checkers: Checkers,
}

impl World {
    pub fn now(&self) -> Duration {
        self.agenda.now()
    }

    pub fn employ(&mut self, actor: impl Actor + 'static) {
        self.employ_all(vec![Box::new(actor)]);
    }

    pub fn employ_all(&mut self, actors: Vec<Box<dyn Actor>>) {
        for actor in actors {
            self.agenda.after(Duration::ZERO, Event::Act(self.actors.len()));
            self.actors.push(Some(actor));
        }
    }

    pub fn dismiss_actors(&mut self) {
        self.actors.fill_with(|| None);
    }

    /// After this span the actors are dismissed and the world heals, whatever a script is waiting for then.
    pub fn end_faults_after(&mut self, span: Duration) {
        self.faults_end = self.now() + span;
        self.agenda.after(span, Event::FaultsEnd);
    }

    pub fn have_faults_ended(&self) -> bool {
        self.faults_end <= self.now()
    }

    /// How long anything that starts now may take.
    pub fn patience(&self) -> Duration {
        PATIENCE + self.faults_end.saturating_sub(self.now())
    }

    pub fn run_for(&mut self, span: Duration) {
        let deadline = self.now() + span;
        while let Some(event) = self.agenda.next(deadline) {
            let _span = crate::trace::at(self.now());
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
        if !self.try_until(self.patience(), holds) {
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
            Event::Network(happening) => self.happen(happening),
            Event::Flush(node) => self.flush(node),
            Event::Reopen { node, life } if self.nodes[node].life == life => self.start(node),
            Event::Reopen { .. } => {}
            Event::FaultsEnd if !self.have_faults_ended() => {}
            Event::FaultsEnd => {
                tracing::info!("the faults end");
                self.dismiss_actors();
                self.heal();
            }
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
