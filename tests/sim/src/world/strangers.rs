//! A replica whose link is refused asks for the directory as a stranger, as the real network has it do.

use spider_core::node::Peer;
use spider_core::proto::{Message, message};

use super::network::Happening;
use super::node::Process;
use super::{Event, NodeId, Packet, Role, World};
use crate::dice::secs;

/// No connection has this number.
const INQUIRY: u64 = 0;

impl World {
    pub(super) fn is_refused(&self, from: NodeId, to: NodeId) -> bool {
        let (dialler, listener) = (&self.nodes[from], &self.nodes[to]);
        matches!(dialler.role, Role::Execution { .. })
            && dialler.dials.contains(&to)
            && !listener.accepts.contains(&from)
    }

    pub(super) fn inquire_soon(&mut self, from: NodeId, to: NodeId) {
        if self.is_refused(from, to) && self.network.inquiring.insert((from, to)) {
            let delay = secs(2) + self.dice.millis(0..1000);
            self.agenda.after(delay, Event::Network(Happening::Inquire { from, to }));
        }
    }

    pub(super) fn inquire(&mut self, from: NodeId, to: NodeId) {
        self.network.inquiring.remove(&(from, to));
        let stranger = Peer::Client { key: self.key(from), connection: INQUIRY };
        let now = self.nodes[to].clock.read(self.now());
        if self.is_refused(from, to)
            && self.is_open_between(from, to)
            && let Some(Process::Replica(replica)) = &mut self.nodes[to].process
        {
            replica.handle(now, stranger, message::Kind::AskDirectory(0).into()).expect("it reads no disk");
            self.flush_soon(to);
        }
        self.inquire_soon(from, to);
    }

    /// Takes what a replica sends to a peer that it has no link to.
    pub(super) fn answer_stranger(&mut self, from: NodeId, (to, peer): (NodeId, Peer), message: Message) {
        let is_directory = matches!(message.kind, Some(message::Kind::Directory(_)));
        if is_directory && matches!(peer, Peer::Client { connection: INQUIRY, .. }) && self.is_refused(to, from) {
            self.agenda.after(self.latency(from, to), Event::Network(Happening::Told(Packet { from, to, message })));
        }
    }

    pub(super) fn tell(&mut self, packet: Packet) {
        if self.is_open_between(packet.from, packet.to) {
            self.handle(INQUIRY, packet);
        }
    }
}
