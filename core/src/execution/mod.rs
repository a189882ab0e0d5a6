//! The execution replica (paper, section 3.3 and the appendix): it forwards its clients' requests through the request
//! channel, and executes what the commit channel delivers.

mod backups;
mod barrier;
mod executor;
mod forwarding;
mod main_loop;
mod membership;
mod parked;
mod queries;
mod replies;
mod tail;

use std::time::Duration;

use spider_proto::{Message, ReplicaStatus, message};

use self::barrier::Barrier;
pub(crate) use self::executor::Executor;
use self::membership::Membership;
use self::tail::Tail;
use crate::application::Application;
use crate::checkpoint::{Checkpoints, Foreign};
use crate::crypto::{PublicKey, Signer};
use crate::genesis::Genesis;
use crate::irmc::COMMITS;
use crate::level::{Level, Rule, Support};
use crate::lineage::{Lineage, is_bound_to_era};
use crate::node::{Envelope, Links, Peer, Replica, Stage, TICK};
use crate::outbox::{Fault, Offence, Outbox};
use crate::pulse::Pulse;
use crate::registry::{DirectoryTracker, standing, welcome};
use crate::routes::Routes;
use crate::storage::{Result, Store, mark_level};
use crate::types::{Interval, Now, Seq};

/// What an execution replica starts from. It learns its group from the agreement group.
pub struct Setup {
    pub genesis: Genesis,
    pub signer: Signer,
    pub store: Box<dyn Store>,
    pub application: Box<dyn Application>,
}

struct Execution {
    lineage: Lineage,
    signer: Signer,
    store: Box<dyn Store>,
    executor: Executor,
    barrier: Option<Barrier>,
    checkpoints: Checkpoints,
    tail: Tail,
    pulse: Pulse,
    support: Support,
    /// It executes nothing more, so that the stored tail holds all that it has acknowledged.
    is_stopping: bool,
    directory: DirectoryTracker,
    /// Unset while the directory does not list this replica.
    membership: Option<Membership>,
    routes: Routes,
    links: Links,
    /// The replicas of other groups that are dialled.
    sources: Vec<PublicKey>,
    out: Outbox,
    ask_directory: Interval,
    wake_at: Duration,
}

/// A replica that has every strong read ordered, since it lacks the nonce of [`open_with_nonce`].
pub fn open(setup: Setup, now: Now) -> Result<Box<dyn Replica>> {
    start(setup, None, now)
}

/// The nonce is random, and fresh at every start.
pub fn open_with_nonce(setup: Setup, nonce: u64, now: Now) -> Result<Box<dyn Replica>> {
    start(setup, Some(Barrier::new(nonce)), now)
}

fn start(setup: Setup, barrier: Option<Barrier>, now: Now) -> Result<Box<dyn Replica>> {
    let Setup { genesis, signer, mut store, application } = setup;
    let (lineage, mut out) = (Lineage::open(&genesis, &signer, &mut *store)?, Outbox::default());
    out.era = lineage.genesis.era();
    let mut replica = Execution {
        executor: Executor::open(&genesis, application, &*store)?,
        barrier,
        checkpoints: Checkpoints::open(signer.clone(), &*store)?,
        tail: Tail::load(&*store)?,
        pulse: Pulse::new(now.monotonic, lineage.genesis.parameters()),
        support: Support::new(&signer),
        is_stopping: false,
        lineage,
        signer,
        store,
        directory: DirectoryTracker::default(),
        membership: None,
        routes: Routes::default(),
        links: Links::default(),
        sources: Vec::new(),
        out,
        ask_directory: Interval::new(Duration::from_secs(1)),
        wake_at: now.monotonic,
    };
    replica.load_directory(now.monotonic)?;
    let level = replica.required_level();
    mark_level(&mut *replica.store, level)?;
    Ok(Box::new(replica))
}

impl Execution {
    /// It serves nothing, not even weak reads, before it holds certified state and is back where it stopped.
    fn is_serving(&self) -> bool {
        let is_replaying = self.tail.is_replaying() && !self.executor.awaits_adoption;
        self.membership.is_some() && self.checkpoints.is_usable() && !self.executor.is_blank() && !is_replaying
    }

    fn on_replica(&mut self, now: Duration, from: PublicKey, message: message::Kind) -> std::result::Result<(), Fault> {
        use message::Kind;
        if let Kind::Directory(certificate) = &message {
            return self.on_directory(now, certificate);
        }
        let (peer, out) = (Peer::Replica(from), &mut self.out);
        // The agreement group may send before this replica has f+1 signatures on its membership.
        let Some(membership) = &mut self.membership else { return Ok(()) };
        let is_executor = self.directory.group_of(&from).is_some();
        match message {
            Kind::CommitChannel(channel) => {
                membership.commits.handle(
                    now,
                    &from,
                    channel.kind.ok_or(Offence::Malformed)?,
                    |name, _| name == COMMITS,
                    out,
                )?;
            }
            Kind::RequestChannel(channel) => {
                membership.forwarder.channel.handle(now, &from, channel.kind.ok_or(Offence::Malformed)?, out)?;
            }
            Kind::Proven(seq) => {
                membership.on_proven(self.lineage.genesis.index_of(&from).ok_or(Offence::Unexpected)?, Seq(seq))
            }
            Kind::Reach(report) => {
                let member = self.lineage.genesis.index_of(&from).ok_or(Offence::Unexpected)?;
                self.barrier.iter_mut().for_each(|barrier| barrier.on_report(member, report));
            }
            Kind::Checkpoint(certificate) if is_executor => {
                let foreign = |id| Foreign::of(id, &self.signer.public_key(), &self.directory, &self.lineage.genesis);
                self.checkpoints.on_checkpoint(from, certificate, foreign, out)?;
            }
            Kind::OrderedProof(certificate) if !is_executor => self.checkpoints.on_ordered_proof(certificate, out)?,
            Kind::AskDirectory(known) if is_executor => self.show_directory(peer, known),
            Kind::AskCheckpoint(known) if is_executor => {
                let is_foreign = self.directory.group_of(&from).is_some_and(|group| group.id != membership.group.0);
                if is_foreign && self.lineage.genesis.parameters().checkpoint_witnesses > 1 {
                    self.checkpoints.show_earlier(peer, Seq(known), out);
                }
                self.checkpoints.on_ask_checkpoint(peer, Seq(known), out);
            }
            Kind::AskChunk(digest) if is_executor => self.checkpoints.on_ask_chunk(peer, &digest, &*self.store, out)?,
            Kind::Chunk(chunk) if is_executor => self.checkpoints.on_chunk(from, chunk, &mut *self.store)?,
            _ => return Err(Offence::Unexpected.into()),
        }
        Ok(())
    }

    fn on_client(
        &mut self,
        now: Now,
        peer: Peer,
        key: PublicKey,
        message: message::Kind,
    ) -> std::result::Result<(), Fault> {
        use message::Kind;
        let (is_serving, client) = (self.is_serving(), self.executor.client(&key));
        match message {
            Kind::AskStatus(_) if self.out.has_room(peer) => {
                self.out.answer_bulk(peer, Kind::Status(self.status(now)?))
            }
            Kind::AskDirectory(known) => self.show_directory(peer, known),
            Kind::Hello(hello) => {
                let welcome =
                    is_serving.then(|| welcome(client, self.executor.seq(), self.pulse.still_ms(now.monotonic)));
                self.routes.add(peer, key, hello);
                self.show_directory(peer, hello.directory_version);
                welcome.into_iter().for_each(|welcome| self.out.answer(peer, welcome));
            }
            Kind::Request(_) | Kind::Query(_) | Kind::StrongQuery(_) if !is_serving => {}
            Kind::Request(signed) => self.on_request(now.monotonic, peer, key, signed)?,
            Kind::Query(query) => {
                self.executor.on_query(now.monotonic, &*self.store, (peer, key), query, &mut self.out)?
            }
            Kind::StrongQuery(query) => {
                let barrier = self.barrier.as_ref().filter(|_| self.required_level().has(Rule::UnorderedReads));
                let query = (query, barrier.map(Barrier::next_question));
                self.executor.on_strong_query(now.monotonic, &*self.store, (peer, key), query, &mut self.out)?
            }
            other => {
                let state = (&mut self.checkpoints, &mut *self.store as &mut dyn Store);
                self.executor.on_backup_message(now.monotonic, (peer, key), other, state, &mut self.out)?;
            }
        }
        Ok(())
    }

    fn answer_reads(&mut self, now: Duration) -> Result<()> {
        let (executed, genesis, parked) = (self.executor.seq(), &self.lineage.genesis, &mut self.executor.parked);
        if let Some(barrier) = &mut self.barrier {
            barrier.pass(executed, genesis).into_iter().for_each(|question| parked.pass(question));
            if let Some(question) = parked.awaited() {
                self.wake_at = self.wake_at.min(barrier.ask(now, question, genesis, &mut self.out));
            }
        }
        self.executor.flush(now, &*self.store, &mut self.out)
    }
}

impl Replica for Execution {
    fn handle(&mut self, now: Now, from: Peer, message: Message) -> Result<()> {
        let (Message { kind, era }, own) = (message, self.out.era);
        match (from, &kind) {
            (Peer::Replica(key), _) if self.lineage.heard(now.monotonic, key, era, own, &mut self.out) => {
                self.connected(now, from);
            }
            (Peer::Client { .. }, Some(message::Kind::Hello(hello))) => {
                self.lineage.on_hello(from, era, hello, &mut self.out)
            }
            _ => {}
        }
        let handled = match (kind, from) {
            // A later release may know more kinds.
            (None, _) => Err(Offence::Unexpected.into()),
            (Some(message::Kind::Chain(chain)), _) => self.on_chain(now.monotonic, &chain.handovers),
            (Some(message::Kind::AskChain(known)), _) => {
                self.lineage.on_ask(from, known, None, &mut self.out);
                Ok(())
            }
            // Shares of requests pass between this group's members, whom no era changes.
            (Some(message), Peer::Replica(key))
                if era != own && is_bound_to_era(&message) && self.directory.group_of(&key).is_none() =>
            {
                Ok(())
            }
            (Some(message), Peer::Replica(key)) => self.on_replica(now.monotonic, key, message),
            (Some(message), Peer::Client { key, .. }) => self.on_client(now, from, key, message),
        };
        self.out.settle(from, handled)
    }

    fn connected(&mut self, _now: Now, peer: Peer) {
        let Peer::Replica(key) = peer else { return };
        if self.lineage.genesis.index_of(&key).is_none() {
            return self.checkpoints.connected(&key);
        }
        self.out.send(key, message::Kind::AskDirectory(self.directory.version(&self.lineage.genesis)));
        self.barrier.iter_mut().for_each(Barrier::ask_soon);
        if let Some(membership) = &mut self.membership {
            membership.commits.connected();
            membership.forwarder.channel.connected(&key);
        }
    }

    fn backed_up(&mut self, now: Now, replica: PublicKey) {
        self.checkpoints.backed_up(now.monotonic, &replica);
    }

    fn disconnected(&mut self, _now: Now, peer: Peer) {
        match (peer, &mut self.membership) {
            (Peer::Replica(key), Some(membership)) => membership.commits.disconnected(&key),
            (Peer::Replica(_), None) => {}
            (Peer::Client { .. }, _) => {
                self.routes.remove(peer);
                self.executor.forget(peer);
            }
        }
    }

    fn flush(&mut self, now: Now) -> Result<Vec<Envelope>> {
        let now = now.monotonic;
        self.wake_at = now + TICK;
        if self.ask_directory.fire(now) {
            self.ask_for_directory(now);
        }
        self.poll_checkpoints(now)?;
        self.execute(now)?;
        if self.is_serving() {
            self.answer_reads(now)?;
        }
        if self.membership.is_some() {
            self.choose_sources(now);
            let sources = if self.checkpoints.needs_other_groups() { &self.sources[..] } else { &[] };
            self.checkpoints.flush(now, self.executor.seq(), sources, &mut *self.store, &mut self.out);
        }
        self.flush_membership(now);
        Ok(self.out.take())
    }

    fn wake_at(&self) -> Duration {
        self.wake_at
    }

    fn links(&self) -> &Links {
        &self.links
    }

    fn knows_client(&self, key: &PublicKey) -> bool {
        standing(self.executor.client(key)).is_ok()
    }

    fn status(&self, now: Now) -> Result<ReplicaStatus> {
        let group = self.directory.group_of(&self.signer.public_key());
        let members = group.iter().flat_map(|group| &group.members);
        let reach = 2 * self.lineage.genesis.parameters().checkpoint_batches;
        let is_behind = self.checkpoints.newest_own().is_some_and(|newest| self.executor.seq() + reach < newest.id.seq);
        let condition = match group {
            None if self.executor.is_blank() => Some("waiting for the agreement group to list it in a group".into()),
            None => Some("its group was removed".into()),
            Some(_) => {
                self.checkpoints.condition().or_else(|| (is_behind || !self.is_serving()).then(|| "catching up".into()))
            }
        };
        let mut status = ReplicaStatus {
            name: members
                .filter(|member| member.key == self.signer.public_key().0[..])
                .map(|member| &*member.name)
                .collect(),
            group: group.map_or(0, |group| group.id),
            seq: self.executor.seq().0,
            serving: self.is_serving(),
            caught_up: condition.is_none(),
            condition: condition.unwrap_or_default(),
            offences: self.out.offences.report(self.links.known.iter()),
            buffered_bytes: self.membership.as_ref().map_or(0, Membership::buffered_bytes) as u64,
            still_ms: self.pulse.still_ms(now.monotonic),
            removed: group.is_none() && !self.executor.is_blank(),
            old_clients: self.routes.old_clients(),
            ..ReplicaStatus::default()
        };
        self.lineage.report(&mut status);
        self.support.report(self.executor.level(), &mut status);
        self.checkpoints.report(&mut status);
        if self.checkpoints.is_usable() {
            self.executor.report(&*self.store, &mut status)?;
        }
        Ok(status)
    }

    fn take_timings(&mut self) -> Vec<(Stage, Duration)> {
        self.out.take_timings()
    }

    fn required_level(&self) -> Level {
        self.directory
            .get()
            .map_or(Level::FIRST, |(directory, _)| Level::new(directory.level))
            .max(self.executor.level())
    }

    fn genesis(&self) -> Option<&Genesis> {
        Some(&self.lineage.genesis)
    }

    fn resign(&mut self, _now: Now) {
        self.is_stopping = true;
    }

    fn has_resigned(&self) -> bool {
        !self.executor.level().has(Rule::StoredTail) || self.tail.is_stored()
    }
}
