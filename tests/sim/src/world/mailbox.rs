//! Messages that the admin's machine exchanges with replicas past its client, as backups and restores do.

use std::time::Duration;

use spider_core::node::{Envelope, Peer};
use spider_core::proto::message::Kind;
use spider_core::proto::{Member, Message};

use super::{NodeId, World};

#[derive(Default)]
pub(super) struct Mailbox {
    /// Dialled beside those that the client asks for.
    pub members: Vec<Member>,
    letters: Vec<(NodeId, Kind)>,
}

impl Mailbox {
    /// Gives the message back if it is for the client.
    pub fn sort(&mut self, from: NodeId, message: Message) -> Option<Message> {
        match message.kind {
            Some(letter @ (Kind::Checkpoint(_) | Kind::Standing(_) | Kind::Chunk(_) | Kind::RestoreNeeds(_))) => {
                self.letters.extend((!self.members.is_empty()).then_some((from, letter)));
                None
            }
            kind => Some(Message { kind, ..message }),
        }
    }
}

impl World {
    pub(crate) fn open_mailbox(&mut self, members: Vec<Member>) {
        self.mailbox.members = members;
        self.resolve_links(self.admin);
    }

    pub(crate) fn close_mailbox(&mut self) {
        self.open_mailbox(Vec::new());
        self.take_mail();
    }

    pub(crate) fn post(&mut self, to: NodeId, letter: Kind) {
        self.send(self.admin, Envelope { to: Peer::Replica(self.key(to)), message: letter.into() }, Duration::ZERO);
    }

    pub(crate) fn take_mail(&mut self) -> Vec<(NodeId, Kind)> {
        std::mem::take(&mut self.mailbox.letters)
    }
}
