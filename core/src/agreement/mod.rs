//! The agreement replica (paper, section 3.3 and the appendix): it takes requests from the request channels, has the
//! black box order them, and sends the result down every commit channel.

mod audit;
mod batching;
mod channels;
mod clock;
mod commands;
mod delivery;
mod entry;
mod grievance;
mod history;
mod intake;
mod ledger;
mod levels;
mod pace;
mod pool;
mod probes;
mod proofs;
mod relief;
mod restore;
mod sessions;
mod status;

use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Message, ReplicaStatus, message};

use self::batching::Judge;
use self::channels::Channels;
pub(crate) use self::clock::wall_allowance_ms;
use self::ledger::Ledger;
use self::pace::Pace;
use self::pool::Pool;
use self::probes::Probes;
use crate::application::Application;
use crate::checkpoint::{Checkpoints, Signers};
use crate::crypto::{PublicKey, Signer};
use crate::execution::Executor;
use crate::genesis::Genesis;
use crate::level::{Level, Support};
use crate::node::{Envelope, Links, Peer, Replica, Stage, TICK};
use crate::outbox::{Fault, Offence, Outbox};
use crate::pbft::{Backlog, Pbft};
use crate::pulse::Pulse;
use crate::registry::{standing, welcome};
use crate::routes::Routes;
use crate::storage::{Log, Result, Space, Store};
use crate::types::{GroupId, Interval, Now, ReplicaIndex, Seq};

/// What an agreement replica starts from.
pub struct Setup {
    pub genesis: Genesis,
    /// Its key must be in the genesis.
    pub signer: Signer,
    pub store: Box<dyn Store>,
    pub log: Box<dyn Log>,
    /// What the log held when it was opened.
    pub records: Vec<Bytes>,
    /// Runs only in Spider-0E.
    pub application: Box<dyn Application>,
    /// The one-time permission to start a history. It counts only with an empty log and store, and is synced before
    /// `open` returns. Without it, an empty log means that the replica rebuilds from its peers before it votes.
    pub first_start: bool,
    /// Random, and fresh at every start.
    pub nonce: u64,
}

struct Agreement {
    signer: Signer,
    me: ReplicaIndex,
    nonce: u64,
    store: Box<dyn Store>,
    pbft: Pbft,
    ledger: Ledger,
    /// Only in Spider-0E.
    executor: Option<Executor>,
    pool: Pool,
    channels: Channels,
    checkpoints: Checkpoints,
    /// This replica's checkpoints after the stable one.
    unstable: Vec<Seq>,
    /// The directory's version, and the directory with this replica's signature.
    directory: (u64, Message),
    routes: Routes,
    links: Links,
    out: Outbox,
    backlog: Backlog,
    probes: Probes,
    pace: Pace,
    pulse: Pulse,
    support: Support,
    proposed_at: Option<Duration>,
    tick: Interval,
    rejoin_timer: Interval,
    wake_at: Duration,
}

pub fn open(setup: Setup, now: Now) -> Result<Box<dyn Replica>> {
    let Setup { genesis, signer, mut store, log, records, application, first_start, nonce } = setup;
    let me = genesis.index_of(&signer.public_key()).expect("an agreement replica's key is in the genesis");
    let mut out = Outbox::default();
    if records.is_empty() && store.checkpoints().is_empty() && genesis.level() > store.level() {
        store.raise_level(genesis.level())?;
    }
    let ledger = Ledger::load(&genesis, &signer, &*store)?;
    let executor = genesis.hosts_application().then(|| Executor::open(&genesis, application, &*store)).transpose()?;
    let mut checkpoints = Checkpoints::open(signer.clone(), &*store)?;
    checkpoints.join(Signers::agreement(&genesis), &*store, &mut out);
    let unstable = store.checkpoints().iter().map(|id| id.seq).filter(|seq| *seq > checkpoints.stable_seq()).collect();

    let starts_history = first_start && records.is_empty() && ledger.seq() == Seq(0);
    let mut pbft = Pbft::new(genesis.clone(), signer.clone(), me, log, ledger.seq(), now.monotonic);
    pbft.recover(Checkpoints::noted(&*store)?.map(|stable| (stable.id.seq, stable.certificate)), records, &mut out)?;
    if starts_history {
        pbft.start_voting(now.monotonic, 0, &mut out);
        pbft.sync_deliveries()?;
    } else if !pbft.is_voting() {
        tracing::warn!("this replica has no record of its votes, so it rebuilds from its peers before it votes again");
    }
    let mut replica = Agreement {
        probes: Probes::new(now.monotonic, genesis.clone(), me, ledger.head.elapsed_ms),
        pace: Pace::new(now.monotonic, genesis.parameters()),
        pulse: Pulse::new(now.monotonic, genesis.parameters()),
        support: Support::new(&signer),
        signer,
        me,
        nonce,
        store,
        pbft,
        ledger,
        executor,
        pool: Pool::new(),
        channels: Channels::default(),
        checkpoints,
        unstable,
        directory: Default::default(),
        routes: Routes::default(),
        links: Links::default(),
        out,
        backlog: Backlog::default(),
        proposed_at: None,
        tick: Interval::new(TICK),
        rejoin_timer: Interval::new(5 * TICK),
        wake_at: now.monotonic,
    };
    replica.mark_level()?;
    replica.follow_registry(now.monotonic);
    Ok(Box::new(replica))
}

impl Agreement {
    fn on_replica(&mut self, now: Now, from: PublicKey, message: message::Kind) -> std::result::Result<(), Fault> {
        use message::Kind;
        let (peer, out) = (Peer::Replica(from), &mut self.out);
        match (message, self.ledger.genesis.index_of(&from).filter(|replica| *replica != self.me)) {
            (Kind::Consensus(consensus), Some(replica)) => {
                self.pbft.handle(now, replica, consensus.kind.ok_or(Offence::Malformed)?, out)?;
            }
            (Kind::Checkpoint(certificate), Some(_)) => {
                self.checkpoints.on_checkpoint(from, certificate, |_| None, out)?
            }
            (Kind::AskCheckpoint(known), Some(_)) => self.checkpoints.on_ask_checkpoint(peer, Seq(known), out),
            (Kind::AskCheckpoint(known), None) => self.show_proof(from, known)?,
            (Kind::Probe(probe), Some(replica)) => {
                self.probes.handle(now, replica, probe, self.ledger.ordered_level(), out);
                self.mark_level()?;
            }
            (Kind::AskChunk(digest), Some(_)) => self.checkpoints.on_ask_chunk(peer, &digest, &*self.store, out)?,
            (Kind::Chunk(chunk), Some(_)) => self.checkpoints.on_chunk(from, chunk, &mut *self.store)?,
            (Kind::RequestChannel(channel), None) => self.on_request_channel(now.monotonic, from, channel)?,
            (Kind::CommitChannel(channel), _) => {
                let pair = self.channels.get_mut(GroupId(channel.group)).ok_or(Offence::Unexpected)?;
                pair.commits.handle(now.monotonic, &from, channel.kind.ok_or(Offence::Malformed)?, out)?;
            }
            (Kind::Order(entry), _) => self.on_order(now.monotonic, from, &entry)?,
            (Kind::AskDirectory(known), None) => self.show_directory(peer, known),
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
        let client = self.ledger.clients.get(&key);
        // Before the first batch there is no birth for a session, and a replica that rebuilds may be far behind.
        let is_serving = self.is_serving() && self.ledger.seq() > Seq(0);
        match message {
            Kind::AskStatus(_) if self.out.has_room(peer) => {
                self.out.answer_bulk(peer, Kind::Status(self.status(now)?))
            }
            Kind::AskDirectory(known) => self.show_directory(peer, known),
            Kind::Hello(hello) => {
                if is_serving {
                    self.out.answer(peer, welcome(client, self.ledger.seq(), self.pulse.still_ms(now.monotonic)));
                }
                self.routes.add(peer, key, hello.instance);
                self.show_directory(peer, hello.directory_version);
            }
            Kind::Request(_) | Kind::Query(_) if !is_serving => {}
            Kind::Request(signed) => self.on_request(now.monotonic, peer, key, &signed)?,
            Kind::Query(query) => {
                let executor = self.executor.as_mut().ok_or(Offence::Unexpected)?;
                executor.on_query(now.monotonic, &*self.store, (peer, key), query, &mut self.out)?;
            }
            other => {
                let executor = self.executor.as_ref().ok_or(Offence::Unexpected)?;
                let state = (&mut self.checkpoints, &mut *self.store as &mut dyn Store);
                executor.on_backup_message(now.monotonic, (peer, key), other, state, &mut self.out)?;
            }
        }
        Ok(())
    }

    fn show_directory(&mut self, peer: Peer, known: u64) {
        if known < self.directory.0 && self.out.has_room(peer) {
            self.out.answer_bulk(peer, self.directory.1.clone());
        }
    }

    fn is_serving(&self) -> bool {
        self.pbft.is_voting() && self.checkpoints.is_usable()
    }

    fn run_timers(&mut self, now: Duration) {
        self.backlog = self.review_pool(now);
        if self.channels.end_farewells(now) {
            self.update_links();
        }
    }

    /// Casts the votes that have become possible, and syncs them.
    fn vote(&mut self, now: Now) -> Result<()> {
        let (has_window, leader) = (self.has_window(), self.pbft.leader().unwrap_or(self.me));
        let (ledger, pool, signer) = (&self.ledger, &mut self.pool, &self.signer);
        let (clock, due) = (&self.probes.clock, self.wake_at);
        let mut judge =
            Judge { now: now.monotonic, ledger, pool, signer, leader, has_window, clock, due, saw_bad_time: false };
        self.pbft.advance(now, &mut |candidate| judge.judge(candidate), &mut self.out);
        self.wake_at = judge.due;
        if judge.saw_bad_time {
            self.out.blame(ledger.genesis.agreement_keys()[leader], Offence::BadTimestamp);
        }
        self.propose(now);
        if self.pbft.sync()? && self.probes.times_sync(now.monotonic) {
            self.wake_at = now.monotonic;
        }
        Ok(())
    }
}

impl Replica for Agreement {
    fn handle(&mut self, now: Now, from: Peer, message: Message) -> Result<()> {
        let handled = match (message.kind, from) {
            // A later release may know more kinds.
            (None, _) => Err(Offence::Unexpected.into()),
            (Some(message), Peer::Replica(key)) => self.on_replica(now, key, message),
            (Some(message), Peer::Client { key, .. }) => self.on_client(now, from, key, message),
        };
        self.out.settle(from, handled)
    }

    fn connected(&mut self, _now: Now, peer: Peer) {
        let Peer::Replica(key) = peer else { return };
        if let Some(replica) = self.ledger.genesis.index_of(&key) {
            self.pbft.connected(replica, &mut self.out);
            self.probes.connected(replica);
            self.checkpoints.connected(&key);
        } else if let Some(pair) = self.channels.of_member(&key) {
            pair.requests.connected();
            pair.commits.connected(&key);
        }
    }

    fn backed_up(&mut self, now: Now, replica: PublicKey) {
        self.checkpoints.backed_up(now.monotonic, &replica);
    }

    fn disconnected(&mut self, now: Now, peer: Peer) {
        let Peer::Replica(key) = peer else {
            self.executor.iter_mut().for_each(|executor| executor.forget(peer));
            return self.routes.remove(peer);
        };
        if let Some(replica) = self.ledger.genesis.index_of(&key) {
            self.pbft.disconnected(now.monotonic, replica);
            self.probes.disconnected(replica);
        } else if let Some(pair) = self.channels.of_member(&key) {
            pair.requests.disconnected(&key);
        }
    }

    /// The only way out for a message, and it leads through the sync of every vote.
    fn flush(&mut self, now: Now) -> Result<Vec<Envelope>> {
        let clock = now.monotonic;
        self.wake_at = clock + TICK;
        self.probes.begin_flush(clock);
        self.poll_checkpoints(clock)?;
        // What is decided by now rests on synced votes. Delivering it first spares the votes that nobody needs.
        self.deliver(clock)?;
        self.vote(now)?;
        if self.deliver(clock)? {
            self.wake_at = clock;
        }
        if self.tick.fire(clock) {
            self.run_timers(clock);
        }
        if !self.pbft.is_voting() && self.checkpoints.is_usable() {
            self.rejoin(clock);
        }
        self.probes.flush(now, self.ledger.ordered_level(), &mut self.out);
        self.judge_pace(clock);
        let term = self.pbft.term();
        self.pbft.tick(clock, self.backlog, &mut self.out);
        if self.pbft.term() != term {
            self.wake_at = clock;
        }
        self.checkpoints.flush(clock, self.ledger.seq(), &[], &mut *self.store, &mut self.out);
        if self.checkpoints.is_usable() {
            if self.channels.feed(clock, &self.ledger, self.store.state(Space::Protocol), &mut self.out)? {
                self.wake_at = clock;
            }
            self.executor.iter_mut().try_for_each(|executor| executor.flush(clock, &*self.store, &mut self.out))?;
        }
        self.channels.flush(clock, &mut self.out);
        self.pbft.sync()?;
        Ok(self.out.take())
    }

    fn wake_at(&self) -> Duration {
        self.wake_at
    }

    fn links(&self) -> &Links {
        &self.links
    }

    fn knows_client(&self, key: &PublicKey) -> bool {
        *key == self.ledger.genesis.admin() || standing(self.ledger.clients.get(key)).is_ok()
    }

    fn status(&self, now: Now) -> Result<ReplicaStatus> {
        self.report(now.monotonic)
    }

    fn required_level(&self) -> Level {
        self.ledger.ordered_level()
    }

    fn take_timings(&mut self) -> Vec<(Stage, Duration)> {
        self.out.take_timings()
    }

    fn resign(&mut self, _now: Now) {
        self.pbft.resign();
    }

    fn has_resigned(&self) -> bool {
        self.pbft.has_resigned()
    }
}
