//! Whom a mender talks to. It cannot read its state, so it goes by the chain and the signed directory.

use std::time::Duration;

use spider_proto::{Certificate, Group, Member, message};

use crate::checkpoint::{Foreign, Signers};
use crate::crypto::{PublicKey, Signer, encode};
use crate::genesis::Genesis;
use crate::lineage::Lineage;
use crate::node::Links;
use crate::outbox::{Fault, Outbox};
use crate::registry::{DirectoryTracker, key_of, member_keys};
use crate::storage::{DIRECTORY_NOTE, Result, Store, decode_stored};
use crate::types::{GroupId, Interval};

pub struct Peers {
    pub lineage: Lineage,
    signer: Signer,
    /// It is, was or will be a member of the agreement group.
    pub is_in_agreement: bool,
    /// It stays empty in the agreement group.
    directory: DirectoryTracker,
    /// The replicas of other groups that are dialled.
    others: Vec<PublicKey>,
    pub links: Links,
    ask_directory: Interval,
}

impl Peers {
    pub fn open(genesis: &Genesis, signer: Signer, is_in_agreement: bool, store: &mut dyn Store) -> Result<Self> {
        let (lineage, mut directory) = (Lineage::open(genesis, &signer, store)?, DirectoryTracker::default());
        if let Some(bytes) = store.note(DIRECTORY_NOTE)? {
            // The agreement group sends it again, if this one does not hold.
            _ = directory.load(&decode_stored("the directory", bytes)?, &lineage.genesis, &signer);
        }
        let (links, ask_directory) = (Links::default(), Interval::new(Duration::from_secs(1)));
        let mut peers = Self { lineage, signer, is_in_agreement, directory, others: Vec::new(), links, ask_directory };
        peers.update_links();
        Ok(peers)
    }

    fn group(&self) -> Option<&Group> {
        self.directory.group_of(&self.signer.public_key())
    }

    pub fn own(&self) -> Option<Signers> {
        if self.is_in_agreement {
            Some(Signers::agreement(&self.lineage.genesis))
        } else {
            self.group().map(Signers::execution)
        }
    }

    pub fn foreign(&self, group: GroupId) -> Option<Foreign> {
        Foreign::of(group, &self.signer.public_key(), &self.directory, &self.lineage.genesis)
    }

    /// Agreement replicas have one kind of checkpoint, and execution replicas another.
    pub fn holds_like_state(&self, key: &PublicKey) -> bool {
        if self.is_in_agreement {
            self.links.known.iter().any(|member| member.key == key.0[..])
        } else {
            self.directory.group_of(key).is_some()
        }
    }

    pub fn on_directory(&mut self, certificate: &Certificate, store: &mut dyn Store) -> std::result::Result<(), Fault> {
        if !self.is_in_agreement
            && self.directory.offer(certificate, &self.lineage.genesis, &self.signer)?
            && let Some((_, adopted)) = self.directory.get()
        {
            store.set_note(DIRECTORY_NOTE, encode(adopted))?;
            self.update_links();
        }
        Ok(())
    }

    pub fn connected(&self, key: PublicKey, out: &mut Outbox) {
        if !self.is_in_agreement && self.lineage.genesis.index_of(&key).is_some() {
            out.send(key, message::Kind::AskDirectory(self.directory.version(&self.lineage.genesis)));
        }
    }

    /// Gives the replicas of other groups that may be asked.
    pub fn flush(&mut self, now: Duration, needs_others: bool, out: &mut Outbox) -> Vec<PublicKey> {
        if self.ask_directory.fire(now) {
            self.lineage.genesis.agreement_keys().iter().for_each(|key| self.connected(*key, out));
        }
        let is_source = |group: &&Group| needs_others && group.active && Some(*group) != self.group();
        let others: Vec<_> = self.directory.groups().iter().filter(is_source).flat_map(member_keys).collect();
        if others != self.others {
            self.others = others;
            self.update_links();
        }
        self.others.iter().copied().chain(self.leavers().iter().filter_map(key_of)).collect()
    }

    /// As in a whole replica, the earlier of two execution replicas dials, and everybody dials the agreement group.
    pub fn update_links(&mut self) {
        let (me, genesis) = (self.signer.public_key(), &self.lineage.genesis);
        let is_other = |member: &&Member| member.key != me.0[..];
        let (agreement, _) = self.directory.home(genesis);
        let executors = self.directory.groups().iter().flat_map(|group| &group.members);
        let own = self.group().map_or(&[][..], |group| &group.members);
        let others = executors.clone().filter(|member| self.others.iter().any(|other| member.key == other.0[..]));
        let dial = own.iter().skip_while(is_other).chain(&agreement).chain(others).filter(is_other).cloned().collect();
        let known = agreement.iter().chain(executors).chain(&self.leavers()).filter(is_other).cloned().collect();
        self.links = Links { version: self.links.version + 1, dial, known };
    }

    /// Until the new era has a checkpoint, they may hold the only sound copies.
    fn leavers(&self) -> Vec<Member> {
        if self.is_in_agreement { self.lineage.leavers() } else { Vec::new() }
    }
}
