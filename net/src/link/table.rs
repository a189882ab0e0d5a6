//! The open links, and fair reading from them.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use futures::StreamExt;
use futures::task::AtomicWaker;
use prometheus_client::metrics::counter::Counter;
use spider_core::crypto::PublicKey;
use spider_core::limits::{KIB, MIB};
use spider_core::node::Peer;

use super::dial::reason;
use super::pulse::Sample;
use super::rota::Rota;
use super::transport::lock;
use super::{Connection, Event, LinkId};

/// Each class has its own budget for a turn, and its own limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Replica,
    Client,
    Stranger,
}

const TURN_BUDGETS: [usize; 3] = [4 * MIB, MIB, 16 * KIB];

pub struct Link {
    pub connection: Connection,
    pub class: Class,
    pub dialled: bool,
    pub sent: Counter,
    waker: Waker,
    in_rota: bool,
    /// What it had moved at the last sample, unless a message has come since.
    sample: Option<Sample>,
}

pub struct Table {
    pub links: HashMap<LinkId, Link>,
    /// A replica has up to two links, one dialled by each end. The newest is last, and is the one to send on.
    pub replicas: HashMap<PublicKey, Vec<LinkId>>,
    /// Set when a link to a replica was added or removed.
    pub changed: bool,
    last_id: LinkId,
    rotas: [Rota; 3],
    bell: Arc<Bell>,
    pub events: VecDeque<Event>,
}

/// Rung by a link that has something to read.
#[derive(Default)]
struct Bell {
    rung: Mutex<Vec<LinkId>>,
    reader: AtomicWaker,
}

struct Ring(Arc<Bell>, LinkId);

impl Wake for Ring {
    fn wake(self: Arc<Self>) {
        lock(&self.0.rung).push(self.1);
        self.0.reader.wake();
    }
}

impl Link {
    pub fn set_class(&mut self, class: Class) {
        self.class = class;
        self.connection.meter.set_known(class != Class::Stranger);
    }

    fn peer(&self, id: LinkId) -> Peer {
        match self.class {
            Class::Replica => Peer::Replica(self.connection.key),
            _ => Peer::Client { key: self.connection.key, connection: id },
        }
    }
}

impl Table {
    pub fn new() -> Self {
        Self {
            links: HashMap::new(),
            replicas: HashMap::new(),
            changed: false,
            last_id: 0,
            rotas: TURN_BUDGETS.map(Rota::new),
            bell: Arc::default(),
            events: VecDeque::new(),
        }
    }

    /// The link to this replica that this end dialled, or the one that it accepted.
    pub fn find(&self, key: PublicKey, dialled: bool) -> Option<LinkId> {
        self.replicas.get(&key)?.iter().copied().find(|id| self.links[id].dialled == dialled)
    }

    pub fn to(&self, peer: Peer) -> Option<&Link> {
        match peer {
            Peer::Replica(key) => self.links.get(self.replicas.get(&key)?.last()?),
            Peer::Client { connection, .. } => self.links.get(&connection).filter(|link| link.peer(connection) == peer),
        }
    }

    pub fn insert(&mut self, connection: Connection, class: Class, dialled: bool, sent: Counter) {
        self.last_id += 1;
        let (id, key) = (self.last_id, connection.key);
        let waker = Arc::new(Ring(self.bell.clone(), id)).into();
        let mut link = Link { connection, class, dialled, sent, waker, in_rota: false, sample: None };
        link.set_class(class);
        self.events.push_back(Event::Connected(link.peer(id)));
        link.waker.wake_by_ref();
        self.links.insert(id, link);
        if class == Class::Replica {
            let older = self.find(key, dialled);
            let links = self.replicas.entry(key).or_default();
            links.retain(|id| Some(*id) != older);
            links.push(id);
            older.and_then(|older| self.links.remove(&older));
            self.changed = true;
        }
    }

    pub fn remove(&mut self, id: LinkId) -> Option<Connection> {
        let link = self.links.remove(&id)?;
        let mut event = Event::Disconnected(link.peer(id));
        if link.class == Class::Replica {
            let links = self.replicas.entry(link.connection.key).or_default();
            links.retain(|other| *other != id);
            if links.is_empty() {
                self.replicas.remove(&link.connection.key);
            } else {
                event = Event::Connected(link.peer(id));
            }
            self.changed = true;
        }
        self.events.push_back(event);
        Some(link.connection)
    }

    /// Whether there is anything to read. If not, `cx` is woken when there is.
    pub fn poll_ready(&mut self, cx: &mut Context<'_>) -> bool {
        self.bell.reader.register(cx.waker());
        self.has_more() || !lock(&self.bell.rung).is_empty()
    }

    pub fn has_more(&self) -> bool {
        !self.events.is_empty() || !self.rotas.iter().all(Rota::is_idle)
    }

    pub fn begin_turn(&mut self) {
        self.rotas.iter_mut().for_each(Rota::begin_turn);
        for id in lock(&self.bell.rung).drain(..) {
            if let Some(link) = self.links.get_mut(&id).filter(|link| !link.in_rota) {
                link.in_rota = true;
                self.rotas[link.class as usize].add(link.connection.key, id);
            }
        }
    }

    /// The replicas whose links have been busy since the last call, without completing a message.
    pub fn sample(&mut self) -> Vec<PublicKey> {
        let links = self.links.values_mut().filter(|link| link.class == Class::Replica);
        let backed_up = links.filter_map(|link| {
            let sample = link.connection.outbox.pulse.sample();
            link.sample.replace(sample).filter(|earlier| sample.was_busy_since(*earlier)).map(|_| link.connection.key)
        });
        backed_up.collect()
    }

    pub fn forget_idle_keys(&mut self) {
        self.rotas.iter_mut().for_each(Rota::forget_idle_keys);
    }

    pub fn next_event(&mut self) -> Option<Event> {
        loop {
            if let Some(event) = self.events.pop_front() {
                return Some(event);
            }
            let id = self.rotas.iter_mut().find_map(Rota::take)?;
            let Some(link) = self.links.get_mut(&id) else { continue };
            let Connection { key, incoming, meter, .. } = &mut link.connection;
            match incoming.poll_next_unpin(&mut Context::from_waker(&link.waker)) {
                Poll::Ready(Some(Ok(frame))) => {
                    meter.decoded(frame.bytes);
                    link.sample = None;
                    let rota = &mut self.rotas[link.class as usize];
                    rota.charge(*key, frame.bytes);
                    rota.add(*key, id);
                    return Some(Event::Message(link.peer(id), frame.message));
                }
                Poll::Pending => {
                    meter.drained();
                    link.in_rota = false;
                }
                Poll::Ready(end) => {
                    let why = end.and_then(Result::err).map_or("closed by the peer".into(), |status| reason(&status));
                    tracing::debug!(?key, class = ?link.class, "a link ended: {why}");
                    self.remove(id);
                }
            }
        }
    }
}
