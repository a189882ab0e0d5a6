//! Whom a mender talks to. It cannot read its state, so it goes by the genesis and the signed directory.

use std::time::Duration;

use spider_proto::{Certificate, Group, Member, message};

use crate::checkpoint::Signers;
use crate::crypto::{PublicKey, Signer, encode};
use crate::genesis::Genesis;
use crate::node::Links;
use crate::outbox::{Fault, Outbox};
use crate::registry::{DirectoryTracker, agreement_members, member_keys};
use crate::storage::{DIRECTORY_NOTE, Result, Store, decode_stored};
use crate::types::{GroupId, Interval};

pub struct Peers {
    genesis: Genesis,
    signer: Signer,
    /// It stays empty in the agreement group.
    directory: DirectoryTracker,
    /// The replicas of other groups that are dialled.
    others: Vec<PublicKey>,
    pub links: Links,
    ask_directory: Interval,
}

impl Peers {
    pub fn open(genesis: Genesis, signer: Signer, store: &dyn Store) -> Result<Self> {
        let mut directory = DirectoryTracker::default();
        if let Some(bytes) = store.note(DIRECTORY_NOTE)? {
            // The agreement group sends it again, if this one does not hold.
            _ = directory.offer(&decode_stored("the directory", bytes)?, &genesis, &signer);
        }
        let (links, ask_directory) = (Links::default(), Interval::new(Duration::from_secs(1)));
        let mut peers = Self { genesis, signer, directory, others: Vec::new(), links, ask_directory };
        peers.update_links();
        Ok(peers)
    }

    fn is_in_agreement(&self) -> bool {
        self.genesis.index_of(&self.signer.public_key()).is_some()
    }

    fn group(&self) -> Option<&Group> {
        self.directory.group_of(&self.signer.public_key())
    }

    pub fn own(&self) -> Option<Signers> {
        if self.is_in_agreement() {
            Some(Signers::agreement(&self.genesis))
        } else {
            self.group().map(Signers::execution)
        }
    }

    pub fn foreign(&self, group: GroupId) -> Option<Signers> {
        Signers::foreign(&self.directory, group)
    }

    /// Agreement replicas have one kind of checkpoint, and execution replicas another.
    pub fn holds_like_state(&self, key: &PublicKey) -> bool {
        if self.is_in_agreement() {
            self.genesis.index_of(key).is_some()
        } else {
            self.directory.group_of(key).is_some()
        }
    }

    pub fn on_directory(&mut self, certificate: &Certificate, store: &mut dyn Store) -> std::result::Result<(), Fault> {
        if !self.is_in_agreement()
            && self.directory.offer(certificate, &self.genesis, &self.signer)?
            && let Some((_, adopted)) = self.directory.get()
        {
            store.set_note(DIRECTORY_NOTE, encode(adopted))?;
            self.update_links();
        }
        Ok(())
    }

    pub fn connected(&self, key: PublicKey, out: &mut Outbox) {
        if !self.is_in_agreement() && self.genesis.index_of(&key).is_some() {
            out.send(key, message::Kind::AskDirectory(self.directory.version()));
        }
    }

    /// Gives the replicas of other groups that may be asked.
    pub fn flush(&mut self, now: Duration, needs_others: bool, out: &mut Outbox) -> Vec<PublicKey> {
        if self.ask_directory.fire(now) {
            self.genesis.agreement_keys().iter().for_each(|key| self.connected(*key, out));
        }
        let is_source = |group: &&Group| needs_others && group.active && Some(*group) != self.group();
        let others: Vec<_> = self.directory.groups().iter().filter(is_source).flat_map(member_keys).collect();
        if others != self.others {
            self.others = others;
            self.update_links();
        }
        self.others.clone()
    }

    /// As in a whole replica, the earlier of two members dials.
    fn update_links(&mut self) {
        let me = self.signer.public_key();
        let is_other = |member: &&Member| member.key != me.0[..];
        let agreement = agreement_members(&self.genesis, self.directory.get().map_or(&[], |(all, _)| &all.agreement));
        let executors = self.directory.groups().iter().flat_map(|group| &group.members);
        let (own, home) = match self.group() {
            _ if self.is_in_agreement() => (&agreement[..], &[][..]),
            group => (group.map_or(&[][..], |group| &group.members), &agreement[..]),
        };
        let others = executors.clone().filter(|member| self.others.iter().any(|other| member.key == other.0[..]));
        let dial = own.iter().skip_while(is_other).skip(1).chain(home).chain(others).cloned().collect();
        let known = agreement.iter().chain(executors).filter(is_other).cloned().collect();
        self.links = Links { version: self.links.version + 1, dial, known };
    }
}
