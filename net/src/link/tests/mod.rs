//! Links on real sockets and TLS.

mod admission;
mod delivery;
mod limits;

use std::net::TcpListener;
use std::time::{Duration, Instant};

use spider_core::crypto::PublicKey;
use spider_core::genesis::Genesis;
use spider_core::node::Peer;
use spider_proto::message::Kind;
use spider_proto::{Chunk, Member, Message};

use crate::testing::genesis;
use crate::{DialFailure, Event, Identity, Network, PrivateKey, Traffic};

/// A network, and all that it has reported.
struct Node {
    network: Network,
    identity: Identity,
    member: Member,
    listener: Option<TcpListener>,
    traffic: Traffic,
    known_clients: Vec<PublicKey>,
    events: Vec<Event>,
}

fn identity(genesis: &Genesis) -> Identity {
    let (key, genesis) = (PrivateKey::generate(), genesis.clone());
    Identity { key, genesis, region: "virginia".into(), wan: false, agreement: Vec::new() }
}

fn bind() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").unwrap()
}

impl Node {
    fn replica(identity: Identity) -> Self {
        Self::new(identity, Some(bind()))
    }

    fn client(identity: Identity, replica: &Node) -> Self {
        let mut client = Self::new(identity, None);
        client.dial(replica);
        client
    }

    fn new(identity: Identity, listener: Option<TcpListener>) -> Self {
        let traffic = Traffic::default();
        let network = match &listener {
            Some(socket) => {
                Network::for_replica(identity.clone(), socket.try_clone().unwrap(), traffic.clone()).unwrap()
            }
            None => Network::for_client(identity.clone()),
        };
        let member = Member {
            name: "node".into(),
            key: identity.key.public_key().to_bytes(),
            region: identity.region.clone(),
            address: listener.as_ref().map(|socket| socket.local_addr().unwrap().to_string()).unwrap_or_default(),
            external_address: String::new(),
        };
        Self { network, identity, member, listener, traffic, known_clients: Vec::new(), events: Vec::new() }
    }

    fn key(&self) -> PublicKey {
        self.identity.key.public_key()
    }

    fn dial(&mut self, other: &Node) {
        self.network.dial(std::slice::from_ref(&other.member), &[]);
    }

    fn accept(&mut self, other: &Node) {
        self.network.accept(std::slice::from_ref(&other.member));
    }

    fn send(&mut self, to: &Node, message: Message) {
        self.network.send(Peer::Replica(to.key()), message);
    }

    fn turn(&mut self) {
        self.network.begin_turn(|key| self.known_clients.contains(key));
        self.events.extend(std::iter::from_fn(|| self.network.next_event()));
    }

    fn messages(&self) -> Vec<&Message> {
        self.events
            .iter()
            .filter_map(|event| if let Event::Message(_, message) = event { Some(message) } else { None })
            .collect()
    }

    fn connections(&self) -> Vec<Peer> {
        self.events
            .iter()
            .filter_map(|event| if let Event::Connected(peer) = event { Some(*peer) } else { None })
            .collect()
    }

    fn disconnections(&self) -> Vec<Peer> {
        self.events
            .iter()
            .filter_map(|event| if let Event::Disconnected(peer) = event { Some(*peer) } else { None })
            .collect()
    }

    fn failure(&self) -> Option<&DialFailure> {
        self.network.failures().next()
    }
}

/// Runs the nodes until the condition holds.
async fn until<const N: usize>(mut nodes: [&mut Node; N], holds: impl Fn(&[&mut Node; N]) -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds(&nodes) {
        assert!(Instant::now() < deadline, "the condition never held");
        let ready = futures::future::select_all(nodes.iter_mut().map(|node| Box::pin(node.network.ready())));
        let _ = tokio::time::timeout(spider_core::node::TICK, ready).await;
        nodes.iter_mut().for_each(|node| node.turn());
    }
}

/// Two replicas, of which the first has dialled the second.
async fn link(dialler: Identity, listener: Identity) -> (Node, Node) {
    let (mut a, mut b) = (Node::replica(dialler), Node::replica(listener));
    a.accept(&b);
    b.accept(&a);
    a.dial(&b);
    until([&mut a, &mut b], |nodes| nodes.iter().all(|node| node.network.has_links())).await;
    (a, b)
}

async fn pair() -> (Node, Node) {
    let cluster = genesis().0;
    link(identity(&cluster), identity(&cluster)).await
}

fn control(number: u64) -> Message {
    Kind::Proven(number).into()
}

fn bulk(bytes: usize) -> Message {
    Kind::Chunk(Chunk { data: Some(vec![7; bytes].into()), ..Chunk::default() }).into()
}
