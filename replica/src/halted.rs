//! What stands in for a replica whose disk has failed.

use std::time::Duration;

use spider_core::crypto::PublicKey;
use spider_core::level::Level;
use spider_core::node::{Envelope, Links, Peer, Replica, Stage, TICK};
use spider_core::storage::Result;
use spider_core::types::Now;
use spider_proto::message::Kind;
use spider_proto::{Message, ReplicaStatus};

/// Votes on nothing and links to nobody. It tells whoever asks for its status why.
pub struct Halted {
    status: ReplicaStatus,
    links: Links,
    answers: Vec<Envelope>,
    flushed: Duration,
}

impl Halted {
    pub fn new(name: String, condition: String) -> Self {
        let status =
            ReplicaStatus { name, condition, supported_level: Level::NEWEST.number(), ..ReplicaStatus::default() };
        Self { status, links: Links::default(), answers: Vec::new(), flushed: Duration::ZERO }
    }
}

impl Replica for Halted {
    fn handle(&mut self, _: Now, from: Peer, message: Message) -> Result<()> {
        if let Some(Kind::AskStatus(_)) = message.kind {
            self.answers.push(Envelope { to: from, message: Kind::Status(self.status.clone()).into() });
        }
        Ok(())
    }

    fn connected(&mut self, _: Now, _: Peer) {}

    fn disconnected(&mut self, _: Now, _: Peer) {}

    fn flush(&mut self, now: Now) -> Result<Vec<Envelope>> {
        self.flushed = now.monotonic;
        Ok(std::mem::take(&mut self.answers))
    }

    fn wake_at(&self) -> Duration {
        self.flushed + TICK
    }

    fn links(&self) -> &Links {
        &self.links
    }

    fn knows_client(&self, _: &PublicKey) -> bool {
        false
    }

    fn status(&self, _: Now) -> Result<ReplicaStatus> {
        Ok(self.status.clone())
    }

    fn take_timings(&mut self) -> Vec<(Stage, Duration)> {
        Vec::new()
    }
}
