//! The protocol's client, joined to the network.

use std::time::Duration;

use spider_core::client::{self as core, CallError, Done, Setup, Ticket};
use spider_core::crypto::PublicKey;
use spider_core::node::Peer;
use spider_net::config::ClientConfig;
use spider_net::{Clock, Event, Identity, Network, random};

use crate::{CertifiedDirectory, Client, Error, Genesis, LinkFailure};

/// With no link for this long, the directory may be out of date, and the seeds are dialled again.
const SEEDS_AFTER: Duration = Duration::from_secs(1);

pub(crate) struct Engine {
    pub core: core::Client,
    pub network: Network,
    pub clock: Clock,
    /// With the newest era.
    pub config: ClientConfig,
    /// The version of the core's links, and whether seeds are dialled.
    dialling: Option<(u64, bool)>,
    last_linked: Option<Duration>,
}

impl Engine {
    pub fn new(config: ClientConfig) -> Self {
        let ClientConfig { key, genesis, region, wan, agreement, .. } = config.clone();
        let (network, clock) = (Network::for_client(Identity { key, genesis, region, wan, agreement }), Clock::start());
        Self { core: new_core(&config, &clock), network, clock, config, dialling: None, last_linked: None }
    }

    /// Another connection of this client, which starts from the era that the first has reached.
    pub async fn beside(client: &Client) -> Self {
        let mut engine = Self::new(client.config().clone());
        engine.follow(client.genesis().await);
        engine
    }

    /// Forgets every call, so it is for an engine that makes none.
    pub fn follow(&mut self, genesis: Genesis) {
        if genesis.era() > self.config.genesis.era() {
            self.network.follow(&genesis);
            self.config.genesis = genesis;
            self.forget_calls();
        }
    }

    /// Gives the core what has arrived, after showing it to `observe`.
    pub fn receive(&mut self, mut observe: impl FnMut(&Event)) {
        let now = self.clock.now();
        self.network.begin_turn(|_| false);
        while let Some(event) = self.network.next_event() {
            observe(&event);
            match event {
                Event::Connected(peer) => {
                    self.last_linked = Some(now.monotonic);
                    self.core.connected(now, key_of(peer));
                }
                Event::Disconnected(peer) => {
                    self.last_linked = Some(now.monotonic);
                    self.core.disconnected(now, key_of(peer));
                }
                Event::Message(peer, message) => self.core.handle(now, key_of(peer), message),
            }
        }
        if self.core.genesis().era() > self.config.genesis.era() {
            self.config.genesis = self.core.genesis().clone();
            self.network.follow(&self.config.genesis);
        }
        self.network.backed_up().into_iter().for_each(|replica| self.core.backed_up(now, replica));
    }

    pub fn flush(&mut self) -> Vec<(Ticket, Result<Done, CallError>)> {
        let output = self.core.flush(self.clock.now());
        for (to, message) in output.messages {
            self.network.send(Peer::Replica(to), message);
        }
        output.finished
    }

    /// Dials the replicas that the core wants.
    pub fn follow_links(&mut self) {
        let (version, members) = self.core.links();
        let long_ago = |since| self.clock.now().monotonic > since + SEEDS_AFTER;
        // Once lost, the seeds stay until the directory's own addresses work or change.
        let was_lost = self.dialling == Some((version, true)) && !members.iter().any(|member| self.has_link(member));
        let lost = was_lost || (!self.network.has_links() && self.last_linked.is_some_and(long_ago));
        let seeds = lost || self.core.directory().is_none();
        if self.dialling.replace((version, seeds)) != Some((version, seeds)) {
            self.network.dial(members, if seeds { &self.config.seeds } else { &[] });
        }
    }

    fn has_link(&self, member: &spider_proto::Member) -> bool {
        PublicKey::parse(&member.key).is_some_and(|key| self.network.is_linked(key))
    }

    /// Waits for the network, for the core's next timer, or for `deadline`. It can be cancelled.
    pub async fn wait(&mut self, deadline: Duration) {
        tokio::select! {
            biased;
            () = self.network.ready() => {}
            () = self.clock.sleep_until(self.core.wake_at().min(deadline)) => {}
        }
    }

    pub fn directory(&self) -> Option<CertifiedDirectory> {
        let (directory, certificate) = self.core.directory()?;
        Some(CertifiedDirectory { directory: directory.clone(), certificate: certificate.clone() })
    }

    /// Why weak reads are stale or impossible, if that is known.
    pub fn trouble(&self) -> Option<String> {
        if self.core.lacks_groups() {
            return Some("every execution group was removed, or is still joining; see `spider group list`".into());
        }
        self.core.standstill(self.clock.now()).map(|_| {
            "time stands still in its group, and no fresher group is in reach, so reads may be stale; see `spider status`"
                .into()
        })
    }

    pub fn failures(&self) -> Vec<LinkFailure> {
        let mut failures: Vec<_> = (self.network.failures().cloned())
            .map(|failure| LinkFailure { name: failure.name, address: failure.address, reason: failure.reason })
            .collect();
        failures.sort_by(|a, b| a.name.cmp(&b.name));
        failures
    }

    /// The error for a client that has never had a link, and is told that it is of another cluster: by more replicas
    /// than may lie, or by all its seeds while nothing else answers.
    pub fn wrong_cluster(&self) -> Option<Error> {
        if self.last_linked.is_some() {
            return None;
        }
        let count = |seeds: bool| self.network.failures().filter(|f| f.mismatch && f.key.is_none() == seeds).count();
        let by_seeds = count(true) >= self.config.seeds.len().max(1) && self.network.all_failed();
        (by_seeds || count(false) > self.config.genesis.faults())
            .then(|| Error::WrongCluster { failures: self.failures() })
    }

    /// Forgets every call, so that none is sent after its caller was told that it failed.
    pub fn forget_calls(&mut self) {
        self.core = new_core(&self.config, &self.clock);
        self.dialling = None;
    }
}

fn new_core(config: &ClientConfig, clock: &Clock) -> core::Client {
    let (genesis, region) = (config.genesis.clone(), config.region.clone());
    let setup = Setup { signer: config.key.signer(&genesis), genesis, region, instance: u64::from_le_bytes(random()) };
    core::Client::new(setup, clock.now())
}

pub(crate) fn key_of(peer: Peer) -> PublicKey {
    let (Peer::Replica(key) | Peer::Client { key, .. }) = peer;
    key
}
