//! All the links of one replica or client.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use spider_core::crypto::PublicKey;
use spider_core::genesis::Genesis;
use spider_core::level::Level;
use spider_core::link::{Pushed, SAMPLE_PERIOD};
use spider_core::node::{Peer, TICK};
use spider_proto::{Member, Message};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::codec::Frame;
use super::dialer::Dialer;
use super::eviction::{KNOWN_CLIENTS, STRANGERS, over_limit};
use super::listener::{Door, Expected, listen};
use super::table::{Class, Table};
use super::tls::Tls;
use super::transport::lock;
use super::twins::Twins;
use super::{Connection, DialFailure, Endpoint, Event, Identity, LinkId, Role, Traffic};

/// How long a link that is no longer wanted has to send what it still holds.
const LINGER: Duration = Duration::from_secs(1);
/// A seed could show a new key at every dial.
const MAX_LINKS_BY_SEED: usize = 64;

/// A turn is `ready`, `begin_turn`, `next_event` until it gives `None`, and any number of `send`s. Use it inside a tokio
/// runtime. Dropping it closes every link at once.
pub struct Network {
    endpoint: Arc<Endpoint>,
    table: Table,
    dialer: Dialer,
    listening: Option<Listening>,
    known: BTreeMap<PublicKey, Member>,
    twins: Twins,
    /// Connections that wait for the next turn, and whether this end dialled them.
    arrived: Vec<(Connection, bool)>,
    lingering: Vec<(Instant, Connection)>,
    swept: Instant,
    sampled: Instant,
    traffic: Traffic,
}

struct Listening {
    door: Arc<Door>,
    arrivals: mpsc::Receiver<Connection>,
    _task: JoinSet<()>,
}

impl Network {
    pub fn for_client(identity: Identity) -> Self {
        Self::new(identity, Role::Client, Level::NEWEST, Traffic::default())
    }

    pub fn for_replica(identity: Identity, listener: std::net::TcpListener, traffic: Traffic) -> io::Result<Self> {
        Self::listening(identity, listener, Level::NEWEST, traffic)
    }

    pub(super) fn listening(
        identity: Identity,
        listener: std::net::TcpListener,
        level: Level,
        traffic: Traffic,
    ) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        let mut network = Self::new(identity, Role::Replica, level, traffic);
        let (sender, arrivals) = mpsc::channel(64);
        let door =
            Arc::new(Door { endpoint: network.endpoint.clone(), replicas: Default::default(), arrivals: sender });
        let mut task = JoinSet::new();
        task.spawn(listen(tokio::net::TcpListener::from_std(listener)?, door.clone()));
        network.listening = Some(Listening { door, arrivals, _task: task });
        Ok(network)
    }

    pub(super) fn new(identity: Identity, role: Role, level: Level, traffic: Traffic) -> Self {
        let (tls, instance) = (Tls::new(&identity.key), u64::from_le_bytes(crate::random()));
        let (required_level, genesis) = (Level::FIRST.into(), identity.genesis.clone().into());
        let endpoint = Arc::new(Endpoint { tls, identity, role, level, required_level, genesis, instance });
        Self {
            table: Table::new(),
            dialer: Dialer::new(endpoint.clone()),
            endpoint,
            listening: None,
            known: BTreeMap::new(),
            twins: Twins::default(),
            arrived: Vec::new(),
            lingering: Vec::new(),
            swept: Instant::now(),
            sampled: Instant::now(),
            traffic,
        }
    }

    /// Keeps a link to each member, and to whichever replicas the seeds lead to. Other dialled links are closed.
    pub fn dial(&mut self, members: &[Member], seeds: &[String]) {
        self.dialer.aim_at(members, seeds);
        self.close_unwanted(true, |network, key| network.dialer.wants(key));
        self.redial();
    }

    /// Accepts links from these replicas, and closes those of all others.
    pub fn accept(&mut self, known: &[Member]) {
        self.known = known.iter().filter_map(|member| Some((PublicKey::parse(&member.key)?, member.clone()))).collect();
        if let Some(listening) = &self.listening {
            let expected = |member: &Member| Expected { name: member.name.clone(), refusal_logged: None };
            *lock(&listening.door.replicas) = self.known.iter().map(|(key, member)| (*key, expected(member))).collect();
        }
        self.twins.retain(|key| self.known.contains_key(key));
        self.close_unwanted(false, |network, key| network.known.contains_key(&key));
    }

    /// Closes and refuses the links of replicas whose release does not run this level. Clients may be of any release.
    pub fn require_level(&mut self, level: Level) {
        if std::mem::replace(&mut *lock(&self.endpoint.required_level), level) >= level {
            return;
        }
        for id in self.table.replicas.values().flatten().copied().collect::<Vec<_>>() {
            let Connection { key, greeting, .. } = &self.table.links[&id].connection;
            if let Err(status) = self.endpoint.check_level(greeting.level) {
                let name = self.known.get(key).map_or("", |member| &member.name);
                tracing::warn!(peer = ?name, "closed a link: {}", status.message());
                self.table.remove(id);
            }
        }
    }

    /// Takes the newest era that the owner knows, to trade it with replicas that give no link.
    pub fn follow(&mut self, genesis: &Genesis) {
        *lock(&self.endpoint.genesis) = genesis.clone();
    }

    /// Queues the message. It is dropped if there is no link, if the link's queue is full, or if it is a repetition of
    /// one that is still on its way.
    pub fn send(&mut self, to: Peer, message: Message) {
        let Some(link) = self.table.to(to) else { return };
        let frame = Frame::from(message);
        let bytes = frame.bytes as u64;
        match link.connection.outbox.push(frame) {
            Pushed::Queued => drop(link.sent.inc_by(bytes)),
            Pushed::OnItsWay => {}
            Pushed::Full => drop(self.traffic.dropped.inc()),
        }
    }

    /// Waits until there may be an event, or a dial has failed. It can be cancelled.
    pub async fn ready(&mut self) {
        if self.table.has_more() {
            // The last turn used up its budget. Its messages should leave before the next begins.
            return tokio::task::yield_now().await;
        }
        std::future::poll_fn(|cx| if self.poll_ready(cx) { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> bool {
        self.poll_arrivals(cx) | self.table.poll_ready(cx)
    }

    fn poll_arrivals(&mut self, cx: &mut Context<'_>) -> bool {
        // The attempts must be started before they are polled, or their ends would wake nobody.
        if self.table.changed && self.arrived.is_empty() {
            self.redial();
        }
        while let Some(listening) = &mut self.listening
            && let Poll::Ready(Some(connection)) = listening.arrivals.poll_recv(cx)
        {
            self.arrived.push((connection, false));
        }
        while let Poll::Ready(connection) = self.dialer.poll(cx) {
            self.arrived.extend(connection.map(|connection| (connection, true)));
            self.table.changed = true;
        }
        while let Some((key, answers)) = self.dialer.poll_inquiries(cx) {
            self.table.events.extend(answers.into_iter().map(|answer| Event::Message(Peer::Replica(key), answer)));
        }
        self.table.changed || !self.arrived.is_empty()
    }

    /// Admits new links and renews the reading budgets. Clients that are not known share one small budget.
    pub fn begin_turn(&mut self, knows_client: impl Fn(&PublicKey) -> bool) {
        self.poll_arrivals(&mut Context::from_waker(Waker::noop()));
        let class = |key: &PublicKey| if knows_client(key) { Class::Client } else { Class::Stranger };
        for (connection, dialled) in std::mem::take(&mut self.arrived) {
            let class = if connection.role == Role::Replica { Class::Replica } else { class(&connection.key) };
            self.admit(connection, class, dialled);
        }
        if self.table.changed {
            self.redial();
        }
        if self.swept.elapsed() >= TICK {
            for link in self.table.links.values_mut().filter(|link| link.class != Class::Replica) {
                link.set_class(class(&link.connection.key));
            }
            self.sweep();
        }
        self.table.begin_turn();
    }

    /// Gives `None` when nothing is left to read, or the turn's budget is used up.
    pub fn next_event(&mut self) -> Option<Event> {
        self.table.next_event()
    }

    /// The replicas on whose links a large message is crossing slowly. Ask after each turn; it answers twice a second.
    pub fn backed_up(&mut self) -> Vec<PublicKey> {
        if self.sampled.elapsed() < SAMPLE_PERIOD {
            return Vec::new();
        }
        self.sampled = Instant::now();
        self.table.sample()
    }

    pub fn is_linked(&self, replica: PublicKey) -> bool {
        self.table.replicas.contains_key(&replica)
    }

    /// The bytes that have moved either way on the link to this replica, those of unfinished messages included.
    pub fn moved_bytes(&self, replica: PublicKey) -> u64 {
        self.table.to(Peer::Replica(replica)).map_or(0, |link| link.connection.outbox.pulse.moved_bytes())
    }

    pub fn has_links(&self) -> bool {
        !self.table.replicas.is_empty()
    }

    /// The last failure of each address that is being dialled in vain.
    pub fn failures(&self) -> impl Iterator<Item = &DialFailure> {
        self.dialer.failures()
    }

    /// Whether every address has been tried, and has failed.
    pub fn all_failed(&self) -> bool {
        self.dialer.all_failed()
    }

    /// The address at which a member is dialled first.
    pub fn address_of(&self, member: &Member) -> Option<String> {
        self.dialer.addresses(member).into_iter().next()
    }

    /// Sends what is queued, and waits a short while for the peers to close their ends.
    pub async fn close(mut self) {
        self.dialer.aim_at(&[], &[]);
        self.table.links.values().for_each(|link| link.connection.outbox.close());
        let drain = async {
            while !self.table.links.is_empty() {
                self.table.begin_turn();
                while self.table.next_event().is_some() {}
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        let _ = tokio::time::timeout(LINGER / 2, drain).await;
    }

    fn admit(&mut self, connection: Connection, class: Class, dialled: bool) {
        let key = connection.key;
        let wanted = match class {
            Class::Replica if self.endpoint.check_level(connection.greeting.level).is_err() => false,
            Class::Replica if dialled => self.dialer.wants(key) && self.table.find(key, true).is_none(),
            Class::Replica => self.known.contains_key(&key),
            _ => true,
        };
        let by_seed = dialled && !self.dialer.names(key);
        if wanted && !(by_seed && self.table.replicas.len() >= MAX_LINKS_BY_SEED) {
            if let Some(member) = self.known.get(&key).filter(|_| class == Class::Replica) {
                self.twins.on_link(Instant::now(), key, &member.name, connection.greeting.instance);
            }
            let sent = self.traffic.sent_to(self.region_label(&connection.greeting.region), class == Class::Replica);
            self.table.insert(connection, class, dialled, sent);
        }
    }

    /// A peer names its own region, so only those that are known from elsewhere become labels.
    fn region_label<'a>(&self, claimed: &'a str) -> &'a str {
        let Identity { region, agreement, .. } = &self.endpoint.identity;
        let members = self.known.values().map(|member| &member.region);
        let mut known = members.chain(agreement.iter().map(|entry| &entry.region)).chain([region]);
        if known.any(|region| region == claimed) { claimed } else { "other" }
    }

    fn redial(&mut self) {
        self.table.changed = false;
        self.dialer.redial(|key| self.table.find(key, true).is_some());
    }

    fn close_unwanted(&mut self, dialled: bool, wanted: impl Fn(&Self, PublicKey) -> bool) {
        let keys: BTreeSet<_> = self.table.replicas.keys().copied().filter(|key| !wanted(self, *key)).collect();
        for key in keys {
            if let Some(connection) = self.table.find(key, dialled).and_then(|id| self.table.remove(id)) {
                connection.outbox.close();
                self.lingering.push((Instant::now() + LINGER, connection));
            }
        }
    }

    fn sweep(&mut self) {
        self.swept = Instant::now();
        self.lingering.retain(|(until, _)| *until > self.swept);
        self.table.forget_idle_keys();
        for (key, member) in &self.known {
            let instance =
                |dialled| Some(self.table.links[&self.table.find(*key, dialled)?].connection.greeting.instance);
            let is_double = instance(true).zip(instance(false)).is_some_and(|(one, other)| one != other);
            self.twins.on_sweep(self.swept, *key, &member.name, is_double);
        }
        for (class, allowance) in [(Class::Client, KNOWN_CLIENTS), (Class::Stranger, STRANGERS)] {
            self.evict(class, allowance.connections, |_| 1);
            self.evict(class, allowance.bytes, |connection| connection.meter.held() + connection.outbox.held());
        }
        let clients = self.table.links.values().filter(|link| link.class != Class::Replica).count();
        self.traffic.client_connections.set(clients as i64);
    }

    fn evict(&mut self, class: Class, limit: usize, amount: fn(&Connection) -> usize) {
        let links = self.table.links.iter().filter(|(_, link)| link.class == class);
        let uses: Vec<(PublicKey, LinkId, usize)> =
            links.map(|(id, link)| (link.connection.key, *id, amount(&link.connection))).collect();
        for id in over_limit(&uses, limit) {
            self.table.remove(id);
            self.traffic.evicted.inc();
        }
    }
}
