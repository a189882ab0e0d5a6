//! Links to every replica that holds the application's state. They are apart from the client's own, so that chunks
//! hold up no call.

use std::collections::BTreeSet;
use std::time::Duration;

use spider_core::backup::holders;
use spider_core::crypto::PublicKey;
use spider_core::node::{Peer, TICK};
use spider_net::Event;
use spider_proto::message::Kind;
use spider_proto::{Group, Member};

use crate::engine::{Engine, key_of};
use crate::{CertifiedDirectory, Client, Error, Genesis, LinkFailure};

pub(super) struct Links {
    engine: Engine,
    pub directory: CertifiedDirectory,
    pub groups: Vec<Group>,
}

impl Links {
    pub async fn open(client: &Client) -> Result<Self, Error> {
        let directory = client.directory().await?;
        let mut links = Self { engine: Engine::beside(client).await, directory, groups: Vec::new() };
        links.dial();
        Ok(links)
    }

    /// Takes up the client's directory, if that has changed.
    pub async fn follow(&mut self, client: &Client) -> Result<(), Error> {
        let directory = client.directory().await?;
        let rank = |certified: &CertifiedDirectory| (certified.directory.era, certified.directory.version);
        if rank(&directory) > rank(&self.directory) {
            self.directory = directory;
            self.engine.follow(client.genesis().await);
            self.dial();
        }
        Ok(())
    }

    fn dial(&mut self) {
        self.groups = holders(self.genesis(), &self.directory.directory);
        let members: Vec<Member> = self.groups.iter().flat_map(|group| group.members.clone()).collect();
        self.engine.network.dial(&members, &self.engine.config.seeds);
    }

    pub fn genesis(&self) -> &Genesis {
        &self.engine.config.genesis
    }

    pub fn now(&self) -> Duration {
        self.engine.clock.now().monotonic
    }

    pub fn group_of(&self, replica: &PublicKey) -> Option<&Group> {
        self.groups.iter().find(|group| group.members.iter().any(|member| member.key == replica.0[..]))
    }

    pub fn is_remote(&self, replica: &PublicKey) -> bool {
        self.group_of(replica).is_none_or(|group| group.region != self.engine.config.region)
    }

    fn members(&self) -> impl Iterator<Item = PublicKey> {
        self.groups.iter().flat_map(|group| &group.members).filter_map(|member| PublicKey::parse(&member.key))
    }

    pub fn linked(&self) -> BTreeSet<PublicKey> {
        self.members().filter(|key| self.engine.network.is_linked(*key)).collect()
    }

    /// The replicas that are not known to be out of reach.
    pub fn expected(&self) -> impl Iterator<Item = PublicKey> {
        let network = &self.engine.network;
        self.members().filter(|key| !network.failures().any(|failure| failure.key == Some(*key) && failure.tried_all))
    }

    pub fn backed_up(&mut self) -> Vec<PublicKey> {
        self.engine.network.backed_up()
    }

    pub fn moved_bytes(&self, replica: PublicKey) -> u64 {
        self.engine.network.moved_bytes(replica)
    }

    pub fn send(&mut self, replica: PublicKey, message: Kind) {
        self.engine.network.send(Peer::Replica(replica), message.into());
    }

    pub fn broadcast(&mut self, message: &Kind) {
        self.linked().into_iter().for_each(|replica| self.send(replica, message.clone()));
    }

    /// What has come from the groups' members, after a tick at most. It can be cancelled.
    pub async fn receive(&mut self) -> Vec<(PublicKey, Kind)> {
        let _ = tokio::time::timeout(TICK, self.engine.network.ready()).await;
        self.engine.network.begin_turn(|_| false);
        let mut messages = Vec::new();
        while let Some(event) = self.engine.network.next_event() {
            if let Event::Message(peer, message) = event
                && self.group_of(&key_of(peer)).is_some()
            {
                messages.extend(message.kind.map(|kind| (key_of(peer), kind)));
            }
        }
        messages
    }

    pub fn failures(&self) -> Vec<LinkFailure> {
        self.engine.failures()
    }
}
