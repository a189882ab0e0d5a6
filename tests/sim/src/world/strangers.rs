//! One whose link is refused, or who finds another key at an address, asks as a stranger for the directory and the
//! chain, as the real network has it do.

use spider_core::node::Peer;
use spider_core::proto::Message;
use spider_core::proto::message::Kind;

use super::network::Happening;
use super::node::Process;
use super::{Event, NodeId, Packet, Role, World};
use crate::dice::ms;

/// No connection has this number.
const INQUIRY: u64 = 0;

impl World {
    fn is_inherited(&self, id: NodeId) -> bool {
        self.has_heirs && self.nodes[id].is_scrapped && matches!(self.role(id), Role::Agreement(_))
    }

    fn is_refused(&self, from: NodeId, to: NodeId) -> bool {
        let (dialler, listener) = (&self.nodes[from], &self.nodes[to]);
        let is_turned_away = dialler.role != Role::Client && listener.is_awake() && !listener.accepts.contains(&from);
        dialler.dials.contains(&to) && (is_turned_away || self.is_inherited(to))
    }

    pub(super) fn inquire_soon(&mut self, from: NodeId, to: NodeId) {
        if self.is_refused(from, to) && self.network.inquiring.insert((from, to)) {
            let delay = ms(500) + self.dice.millis(0..1000);
            self.agenda.after(delay, Event::Network(Happening::Inquire { from, to }));
        }
    }

    pub(super) fn inquire(&mut self, from: NodeId, dialled: NodeId) {
        self.network.inquiring.remove(&(from, dialled));
        let to = if self.is_inherited(dialled) { self.dice.pick(&self.agreement()) } else { dialled };
        if let Some(known) = self.chain(from).filter(|_| to != from && self.is_refused(from, dialled)) {
            let for_directory = (to == dialled && matches!(self.role(from), Role::Execution { .. })).then_some(0);
            let questions = [Kind::AskChain(known.era())].into_iter().chain(for_directory.map(Kind::AskDirectory));
            self.network.asked.insert((from, to), dialled);
            questions.for_each(|question| self.ask_as_stranger(from, to, question));
        }
        self.inquire_soon(from, dialled);
    }

    fn ask_as_stranger(&mut self, from: NodeId, to: NodeId, question: Kind) {
        let (stranger, now) =
            (Peer::Client { key: self.key(from), connection: INQUIRY }, self.nodes[to].clock.read(self.now()));
        if self.is_open_between(from, to)
            && let Some(Process::Replica(replica)) = &mut self.nodes[to].process
        {
            match replica.handle(now, stranger, question.into()) {
                Ok(()) => self.flush_soon(to),
                Err(error) => self.fail(to, &error),
            }
        }
    }

    /// Takes what a replica sends to a peer that it has no link to.
    pub(super) fn answer_stranger(&mut self, from: NodeId, (to, peer): (NodeId, Peer), message: Message) {
        if let (Peer::Client { connection: INQUIRY, .. }, Some(&dialled)) = (peer, self.network.asked.get(&(to, from)))
        {
            let told = Happening::Told(dialled, Packet { from, to, message });
            self.agenda.after(self.latency(from, to), Event::Network(told));
        }
    }

    pub(super) fn tell(&mut self, dialled: NodeId, Packet { from, to, message }: Packet) {
        let Some(own) = self.chain(to).filter(|_| self.is_open_between(from, to)) else { return };
        match message.kind {
            Some(Kind::AskChain(known)) => self.ask_as_stranger(to, from, Kind::Chain(own.chain_after(known))),
            Some(Kind::Directory(_)) if from != dialled => {}
            Some(Kind::Chain(_) | Kind::Directory(_)) => {
                self.handle(INQUIRY, Packet { from: dialled, to, message: Message { era: own.era(), ..message } });
            }
            _ => {}
        }
    }
}
