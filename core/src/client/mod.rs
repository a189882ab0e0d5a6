//! The client: sessions, batching, retransmission and f+1 voting.

mod call;

use std::time::Duration;

pub use call::{Call, CallError, Done, Freshness, Ticket};
use spider_proto::{Certificate, Directory, Member, Message, Offence};

use crate::crypto::{PublicKey, Signer};
use crate::genesis::Genesis;
use crate::types::Now;

pub struct Setup {
    pub genesis: Genesis,
    pub signer: Signer,
    /// Groups of this region are preferred. Among the others, the one that answers first is.
    pub region: String,
    /// Random, and fresh at every start.
    pub instance: u64,
}

/// What a flush gives out.
#[derive(Debug, Default)]
pub struct Output {
    pub messages: Vec<(PublicKey, Message)>,
    pub finished: Vec<(Ticket, Result<Done, CallError>)>,
}

pub struct Client {}

#[allow(unused)]
impl Client {
    pub fn new(setup: Setup, now: Now) -> Self {
        unimplemented!()
    }

    /// Queues a call. It finishes in a later `flush`, within `timeout`.
    pub fn submit(&mut self, now: Now, call: Call, timeout: Duration) -> Result<Ticket, CallError> {
        unimplemented!()
    }

    /// A link is up. It may be to any replica: until it holds a directory, the client asks everyone for one.
    pub fn connected(&mut self, now: Now, replica: PublicKey) {}

    pub fn disconnected(&mut self, now: Now, replica: PublicKey) {}

    pub fn handle(&mut self, now: Now, from: PublicKey, message: Message) {}

    /// Runs timers and fills requests. Call it after each group of inputs, and at `wake_at`.
    pub fn flush(&mut self, now: Now) -> Output {
        unimplemented!()
    }

    /// The monotonic time of the next flush that no input causes.
    pub fn wake_at(&self) -> Duration {
        unimplemented!()
    }

    /// The replicas to keep links to, and a number that grows when they change. Where an agreement replica has no
    /// address here, the config's is used. While this is empty, the driver dials the config's seeds.
    pub fn links(&self) -> (u64, &[Member]) {
        unimplemented!()
    }

    /// The newest directory that f+1 agreement replicas have signed, with their signatures.
    pub fn directory(&self) -> Option<(&Directory, &Certificate)> {
        unimplemented!()
    }

    /// The replicas whose replies were outvoted, or malformed.
    pub fn offences(&self) -> Vec<Offence> {
        unimplemented!()
    }
}
