//! The agreement replica (paper, section 3.3 and the appendix): it takes requests from the request channels, has the
//! black box order them, and sends the result down every commit channel.

mod abridging;
mod audit;
mod batching;
mod channels;
mod clock;
mod commands;
mod delivery;
mod entry;
mod eras;
mod feeder;
mod grievance;
mod history;
mod inbox;
mod intake;
mod learner;
mod ledger;
mod levels;
mod links;
mod pace;
mod pool;
mod probes;
mod proofs;
mod reach;
mod relief;
mod restore;
mod sessions;
mod status;
mod succession;
mod vote_log;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Message, Reach, ReplicaStatus};

use self::batching::Judge;
use self::channels::Channels;
pub(crate) use self::clock::wall_allowance_ms;
use self::feeder::Feeder;
use self::learner::Learner;
use self::ledger::Ledger;
use self::pace::Pace;
use self::pool::Pool;
use self::probes::Probes;
use self::vote_log::VoteLog;
use crate::application::Application;
use crate::blackbox::{Backlog, BlackBox};
use crate::checkpoint::Checkpoints;
use crate::crypto::{PublicKey, Signer};
use crate::execution::Executor;
use crate::genesis::Genesis;
use crate::level::{Level, Support};
use crate::lineage::{Lineage, Role};
use crate::node::{Envelope, Links, Peer, Replica, Stage, TICK};
use crate::outbox::{Offence, Outbox};
use crate::pulse::Pulse;
use crate::registry::standing;
use crate::routes::Routes;
use crate::storage::{Log, Result, Space, Store};
use crate::types::{Interval, Now, ReplicaIndex, Seq};

/// What an agreement replica starts from.
pub struct Setup {
    pub genesis: Genesis,
    /// With a key that no era has, the replica is a learner.
    pub signer: Signer,
    pub store: Box<dyn Store>,
    pub log: Box<dyn Log>,
    /// What the log held when it was opened.
    pub records: Vec<Bytes>,
    /// It runs only in Spider-0E. Elsewhere it only checks the settings of a new era.
    pub application: Box<dyn Application>,
    /// The one-time permission to start a history. It counts only with an empty log and store, and is synced before
    /// `open` returns. Without it, an empty log means that the replica rebuilds from its peers before it votes.
    pub first_start: bool,
    /// Random, and fresh at every start.
    pub nonce: u64,
}

struct Agreement {
    signer: Signer,
    /// Its seat in the ledger's era.
    me: Option<ReplicaIndex>,
    nonce: u64,
    store: Box<dyn Store>,
    log: VoteLog,
    order: Box<dyn BlackBox>,
    lineage: Lineage,
    ledger: Ledger,
    /// The application is in the first in Spider-0E, and otherwise in the second.
    executor: Option<Executor>,
    idle_application: Option<Box<dyn Application>>,
    pool: Pool,
    channels: Channels,
    feeder: Feeder,
    checkpoints: Checkpoints,
    /// This replica's checkpoints after the stable one.
    unstable: Vec<Seq>,
    /// The directory's version and, for a member, the directory with its signature.
    directory: Option<(u64, Option<Message>)>,
    routes: Routes,
    /// What each execution replica has asked since the last flush.
    questions: BTreeMap<PublicKey, Reach>,
    links: Links,
    linked: BTreeSet<PublicKey>,
    /// The newest era has no checkpoint of its own yet, so those that have left are sources too.
    has_leavers: bool,
    sources: Vec<PublicKey>,
    out: Outbox,
    backlog: Backlog,
    probes: Probes,
    pace: Pace,
    pulse: Pulse,
    support: Support,
    proposed_at: Option<Duration>,
    /// When the ledger or the chain last moved.
    progressed_at: Duration,
    tick: Interval,
    /// Paces its `Rejoin` or its `Ready`.
    own_entry_timer: Interval,
    wake_at: Duration,
}

pub fn open(setup: Setup, now: Now) -> Result<Box<dyn Replica>> {
    let Setup { genesis, signer, mut store, log, records, application, first_start, nonce } = setup;
    if records.is_empty() && store.checkpoints().is_empty() && genesis.level() > store.level() {
        store.raise_level(genesis.level())?;
    }
    let (lineage, now) = (Lineage::open(&genesis, &signer, &mut *store)?, now.monotonic);
    let ledger = Ledger::load(&genesis, &signer, &*store)?;
    let (executor, idle_application) = match genesis.hosts_application() {
        true => (Some(Executor::open(&genesis, application, &*store)?), None),
        false => (None, Some(application)),
    };
    let checkpoints = Checkpoints::open(signer.clone(), &*store)?;
    let unstable = store.checkpoints().iter().map(|id| id.seq).filter(|seq| *seq > checkpoints.stable_seq()).collect();
    let starts_history = first_start && records.is_empty() && ledger.seq() == Seq(0) && lineage.genesis.era() == 0;
    let mut replica = Agreement {
        order: Box::new(Learner::new(ledger.genesis.clone(), ledger.seq())),
        probes: Probes::new(now, ledger.genesis.clone(), None, ledger.head.elapsed_ms),
        pace: Pace::new(now, genesis.parameters()),
        pulse: Pulse::new(now, genesis.parameters()),
        support: Support::new(&signer),
        signer,
        me: None,
        nonce,
        store,
        log: VoteLog::open(log, records)?,
        lineage,
        ledger,
        executor,
        idle_application,
        pool: Pool::new(),
        channels: Channels::default(),
        feeder: Feeder::default(),
        checkpoints,
        unstable,
        directory: None,
        routes: Routes::default(),
        questions: BTreeMap::new(),
        links: Links::default(),
        linked: BTreeSet::new(),
        has_leavers: false,
        sources: Vec::new(),
        out: Outbox::default(),
        backlog: Backlog::default(),
        proposed_at: None,
        progressed_at: now,
        tick: Interval::new(TICK),
        own_entry_timer: Interval::new(5 * TICK),
        wake_at: now,
    };
    replica.mark_level()?;
    replica.out.era = replica.ledger.genesis.era();
    replica.join_checkpoints();
    replica.open_black_box(now)?;
    if starts_history {
        replica.order.start_voting(now, 0, &mut replica.out);
    } else if replica.me.is_some() && replica.role() == Role::Member && !replica.order.is_voting() {
        tracing::warn!("this replica has no record of its votes, so it rebuilds from its peers before it votes again");
    }
    replica.order.sync_deliveries()?;
    Ok(Box::new(replica))
}

impl Agreement {
    fn is_serving(&self) -> bool {
        self.order.is_voting() && self.is_current() && self.checkpoints.is_usable()
    }

    /// What was sent to this replica may have been lost, with a link or because it was in another era.
    fn greet(&mut self, key: PublicKey) {
        if let Some(replica) = self.ledger.genesis.index_of(&key) {
            self.order.connected(replica, &mut self.out);
            self.probes.connected(replica);
        } else if let Some(pair) = self.channels.of_member(&key) {
            pair.requests.connected();
            return pair.commits.connected(&key);
        }
        self.checkpoints.connected(&key);
    }

    /// Takes part in the ordering, while the ledger is in the newest era.
    fn take_part(&mut self, now: Now) -> Result<()> {
        let clock = now.monotonic;
        self.vote(now)?;
        if self.deliver(clock)? {
            self.wake_at = clock;
        }
        if self.tick.fire(clock) {
            self.run_timers(clock);
        }
        if self.checkpoints.is_usable() {
            self.rejoin(clock);
            self.offer_readiness(clock)?;
        }
        self.probes.flush(now, self.ledger.ordered_level(), &mut self.out);
        self.judge_pace(clock);
        let term = self.order.term();
        self.order.tick(clock, self.backlog, &mut self.out);
        if self.order.term() != term {
            self.wake_at = clock;
        }
        Ok(())
    }

    fn run_timers(&mut self, now: Duration) {
        self.backlog = self.review_pool(now);
        if self.channels.end_farewells(now) {
            self.update_links();
        }
    }

    /// Casts the votes that have become possible, and syncs them.
    fn vote(&mut self, now: Now) -> Result<()> {
        self.order.restore(now.monotonic, &|abridged| abridging::restore(abridged, &self.pool), &mut self.out);
        self.order.set_sync_time(self.probes.sync);
        let (has_window, leader) = (self.has_window(), self.order.leader().unwrap_or_default());
        let (ledger, pool, signer) = (&self.ledger, &mut self.pool, &self.signer);
        let (clock, due) = (&self.probes.clock, self.wake_at);
        let mut judge =
            Judge { now: now.monotonic, ledger, pool, signer, leader, has_window, clock, due, saw_bad_time: false };
        self.order.advance(now, &mut |candidate| judge.judge(candidate), &mut self.out);
        self.wake_at = judge.due.min(self.order.wake_at());
        if judge.saw_bad_time {
            self.out.blame(ledger.genesis.agreement_keys()[leader], Offence::BadTimestamp);
        }
        self.propose(now);
        if self.order.sync()? && self.probes.times_sync(now.monotonic) {
            self.wake_at = now.monotonic;
        }
        Ok(())
    }
}

impl Replica for Agreement {
    fn handle(&mut self, now: Now, from: Peer, message: Message) -> Result<()> {
        let handled = self.on_message(now, from, message);
        self.out.settle(from, handled)
    }

    fn connected(&mut self, _now: Now, peer: Peer) {
        if let Peer::Replica(key) = peer {
            self.linked.insert(key);
            self.greet(key);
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
        self.linked.remove(&key);
        self.feeder.forget(&key);
        if let Some(replica) = self.ledger.genesis.index_of(&key) {
            self.order.disconnected(now.monotonic, replica);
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
        self.feeder.flush(self.ledger.seq(), &*self.order, &mut self.out);
        self.follow_eras(clock)?;
        if self.is_current() {
            self.take_part(now)?;
        }
        // One that has left fetches nothing.
        let applied =
            if matches!(self.role(), Role::Leaver | Role::Retired) { Seq(u64::MAX) } else { self.ledger.seq() };
        self.checkpoints.flush(clock, applied, &self.sources, &mut *self.store, &mut self.out);
        self.feeder.flush(self.ledger.seq(), &*self.order, &mut self.out);
        if self.checkpoints.is_usable() {
            if self.channels.feed(clock, &self.ledger, self.store.state(Space::Protocol), &mut self.out)? {
                self.wake_at = clock;
            }
            self.executor.iter_mut().try_for_each(|executor| executor.flush(clock, &*self.store, &mut self.out))?;
        }
        self.wake_at = self.wake_at.min(self.channels.flush(clock, &mut self.out));
        self.report_reach();
        self.order.sync()?;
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

    fn genesis(&self) -> Option<&Genesis> {
        Some(&self.lineage.genesis)
    }

    fn is_retired(&self) -> bool {
        self.role() == Role::Retired
    }

    fn resign(&mut self, _now: Now) {
        self.order.resign();
    }

    fn has_resigned(&self) -> bool {
        !self.is_current() || self.order.has_resigned()
    }
}
