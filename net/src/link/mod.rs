//! Links: one bidirectional gRPC stream over mutual TLS for each.
//!
//! A [`Network`] has no inbound queue. Its owner reads the streams itself, a bounded amount in each turn, so a peer
//! that sends too much is held back by HTTP/2's flow control and delays nobody else.

mod alarm;
mod codec;
mod connect;
mod dial;
mod dialer;
mod eviction;
mod handshake;
mod inquiry;
mod listener;
mod meter;
mod network;
mod outbox;
mod pulse;
mod rota;
mod table;
#[cfg(test)]
mod tests;
mod tls;
mod traffic;
mod transport;
mod twins;

#[allow(clippy::default_constructed_unit_structs, reason = "generated code")]
mod grpc {
    include!(concat!(env!("OUT_DIR"), "/spider.v1.rs"));
}

use std::sync::{Arc, Mutex};

pub use dial::DialFailure;
pub use handshake::Identity;
pub use network::Network;
use spider_core::crypto::PublicKey;
use spider_core::genesis::Genesis;
use spider_core::level::Level;
use spider_core::node::Peer;
use spider_proto::Message;
pub use traffic::Traffic;

#[derive(Debug, PartialEq)]
#[allow(clippy::large_enum_variant, reason = "nearly every event is a message")]
pub enum Event {
    /// It comes again, with no `Disconnected` between, whenever a replica's links change and messages may be lost.
    Connected(Peer),
    Disconnected(Peer),
    Message(Peer, Message),
}

type LinkId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Replica,
    Client,
}

/// This end of every link.
struct Endpoint {
    identity: Identity,
    role: Role,
    tls: tls::Tls,
    /// The newest level that this end runs, and the least that it asks of replicas.
    level: Level,
    required_level: Mutex<Level>,
    /// As of the newest era that this end knows.
    genesis: Mutex<Genesis>,
    /// Random, and fresh at every start.
    instance: u64,
}

impl Endpoint {
    fn genesis(&self) -> Genesis {
        transport::lock(&self.genesis).clone()
    }
}

/// A stream that has passed the handshake. Dropping it closes its socket.
struct Connection {
    key: PublicKey,
    /// The other end's.
    role: Role,
    greeting: handshake::Greeting,
    incoming: tonic::Streaming<codec::Frame>,
    outbox: outbox::Outbox,
    meter: Arc<meter::Meter>,
    _guard: Box<dyn Send + Sync>,
}
