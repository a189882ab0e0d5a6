//! What any black box must pass: the four properties of the paper's appendix, and the two bounds that eras rest on.
//!
//! Four members run under loss, reordering and power cuts. The first is faulty: it runs twice, each copy with other
//! wishes and another audience, and finds nothing invalid.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Consensus, message};

use super::{Backlog, BlackBox, Candidate, Start, Verdict};
use crate::genesis::Genesis;
use crate::node::Peer;
use crate::outbox::Outbox;
use crate::storage::Result;
use crate::testing::{MemoryLog, founded, signer};
use crate::types::{Now, ReplicaIndex, Seq};

type Open = fn(Start, Duration, &mut Outbox) -> Result<Box<dyn BlackBox>>;

const STEP: Duration = Duration::from_millis(20);
const STORMY_STEPS: u32 = 100;
const WISHES: usize = 6;
const FORBIDDEN: &str = "forbidden";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Broken {
    Safety,
    Liveness,
    Validity,
    Order,
    Pipeline,
    End,
}

struct Host {
    me: ReplicaIndex,
    disk: MemoryLog,
    order: Box<dyn BlackBox>,
    out: Outbox,
    delivered: Vec<Bytes>,
    /// What it wants ordered, and since when it has waited for the first of those.
    wishes: Vec<Bytes>,
    waiting_since: Duration,
    audience: Vec<ReplicaIndex>,
}

struct Trial {
    open: Open,
    genesis: Genesis,
    last: Seq,
    hosts: Vec<Host>,
    now: Duration,
    dice: u64,
    /// From a member, to a host.
    in_flight: Vec<(ReplicaIndex, usize, Consensus)>,
    decisions: BTreeMap<Seq, Bytes>,
}

impl Trial {
    fn new(open: Open, seed: u64, last: Seq) -> Self {
        let (hosts, in_flight, decisions) = Default::default();
        let mut trial =
            Self { open, genesis: founded(0..4), last, hosts, now: Duration::ZERO, dice: seed, in_flight, decisions };
        let wishes = |prefix: &str| (0..WISHES).map(|wish| format!("{prefix} {wish}").into()).collect::<Vec<Bytes>>();
        let everyone = vec![0, 1, 2, 3];
        let second = if seed.is_multiple_of(2) { FORBIDDEN } else { "rival" };
        let correct = [1, 2, 3].map(|me| (me, "wish", everyone.clone()));
        for (me, prefix, audience) in [(0, "wish", vec![1]), (0, second, vec![2, 3])].into_iter().chain(correct) {
            let (disk, mut out) = (MemoryLog::default(), Outbox::default());
            let mut order = trial.start(me, &disk, &mut out);
            order.start_voting(trial.now, 0, &mut out);
            order.sync_deliveries().unwrap();
            let (delivered, wishes, waiting_since) = (Vec::new(), wishes(prefix), trial.now);
            trial.hosts.push(Host { me, disk, order, out, delivered, wishes, waiting_since, audience });
        }
        trial
    }

    fn start(&self, me: ReplicaIndex, disk: &MemoryLog, out: &mut Outbox) -> Box<dyn BlackBox> {
        let records = disk.reopen();
        let (genesis, signer, log) = (self.genesis.clone(), signer(me as u8, &self.genesis), Box::new(disk.clone()));
        let start = Start { genesis, signer, me, log, records, stable: None, delivered: Seq(0) };
        let mut order = (self.open)(start, self.now, out).unwrap();
        order.end_at(self.last);
        order.allow_shortcuts(Seq(3));
        order
    }

    fn roll(&mut self, sides: u64) -> u64 {
        self.dice = self.dice.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.dice >> 33) % sides
    }

    fn step(&mut self, is_stormy: bool) -> std::result::Result<(), Broken> {
        self.now += STEP;
        let now = Now { monotonic: self.now, wall_ms: 0 };
        for (from, to, message) in std::mem::take(&mut self.in_flight) {
            match if is_stormy { self.roll(10) } else { 9 } {
                0 => {}
                1..4 => self.in_flight.push((from, to, message)),
                _ => {
                    let host = &mut self.hosts[to];
                    host.order.handle(now, from, message, &mut host.out).ok();
                }
            }
        }
        for place in 0..self.hosts.len() {
            if is_stormy && self.roll(60) == 0 {
                let mut out = Outbox::default();
                let order = self.start(self.hosts[place].me, &self.hosts[place].disk, &mut out);
                let host = &mut self.hosts[place];
                (host.order, host.out, host.delivered) = (order, out, Vec::new());
            }
            self.run_host(place, now)?;
            self.post(place);
        }
        Ok(())
    }

    fn run_host(&mut self, place: usize, now: Now) -> std::result::Result<(), Broken> {
        let Host { me, order, out, delivered, wishes, waiting_since, .. } = &mut self.hosts[place];
        let (is_correct, mut furthest) = (*me != 0, Seq(0));
        let is_valid = |batch: &Bytes| !batch.starts_with(FORBIDDEN.as_bytes());
        let mut judge = |candidate: Candidate<'_>| {
            furthest = furthest.max(candidate.seq);
            if is_correct && !is_valid(candidate.batch) { Verdict::Invalid } else { Verdict::Accept }
        };
        order.advance(now, &mut judge, out);
        let open: Vec<_> = wishes.iter().filter(|wish| !delivered.contains(wish)).collect();
        if let Some((opening, wish)) = order.opening().and_then(|at| Some((at, open.get(at.in_flight as usize)?))) {
            order.propose(opening, (*wish).clone(), None, out);
        }
        let since = (!open.is_empty()).then_some(*waiting_since);
        order.tick(now.monotonic, Backlog { next_since: since, oldest_since: since, ..Backlog::default() }, out);
        order.sync().unwrap();
        let reach = Seq(delivered.len() as u64) + self.genesis.parameters().pipeline;
        while let Some((seq, batch)) = order.deliver(out) {
            let findings = [
                (Broken::Order, seq.0 != delivered.len() as u64 + 1),
                (Broken::End, seq > self.last),
                (Broken::Validity, !is_valid(&batch)),
                (Broken::Safety, is_correct && *self.decisions.entry(seq).or_insert(batch.clone()) != batch),
            ];
            findings
                .into_iter()
                .find(|(_, is_broken)| is_correct && *is_broken)
                .map_or(Ok(()), |(what, _)| Err(what))?;
            if wishes.contains(&batch) && !delivered.contains(&batch) {
                *waiting_since = now.monotonic;
            }
            delivered.push(batch);
        }
        if is_correct && furthest > reach { Err(Broken::Pipeline) } else { Ok(()) }
    }

    fn post(&mut self, place: usize) {
        for envelope in self.hosts[place].out.take() {
            let (Peer::Replica(key), Some(message::Kind::Consensus(message))) = (envelope.to, envelope.message.kind)
            else {
                continue;
            };
            let (from, to) = (&self.hosts[place], self.genesis.index_of(&key).unwrap());
            let hears = |host: &Host| host.me == to && from.audience.contains(&to) && host.audience.contains(&from.me);
            let receivers = (0..self.hosts.len()).filter(|receiver| hears(&self.hosts[*receiver]));
            self.in_flight.extend(receivers.map(|receiver| (from.me, receiver, message.clone())));
        }
    }

    /// Every correct member gets all that it wishes for, or reaches the last slot. A second passes after that.
    fn run(mut self) -> std::result::Result<(), Broken> {
        (0..STORMY_STEPS).try_for_each(|_| self.step(true))?;
        let is_done = |host: &Host, last: Seq| {
            host.me == 0
                || host.delivered.len() as u64 >= last.0
                || host.wishes.iter().all(|wish| host.delivered.contains(wish))
        };
        while !self.hosts.iter().all(|host| is_done(host, self.last)) {
            if self.now > Duration::from_secs(120) {
                return Err(Broken::Liveness);
            }
            self.step(false)?;
        }
        (0..50).try_for_each(|_| self.step(false))
    }
}

/// All that the implementation breaks. Every third trial ends before all wishes are met.
fn examine(open: Open) -> BTreeSet<Broken> {
    let last = |seed: u64| if seed.is_multiple_of(3) { Seq(4) } else { Seq(u64::MAX) };
    (0..24).filter_map(|seed| Trial::new(open, seed, last(seed)).run().err()).collect()
}

#[test]
fn pbft_has_every_property_of_a_black_box() {
    assert_eq!(examine(crate::pbft::open), BTreeSet::new());
}

#[test]
fn the_suite_fails_a_box_that_delivers_nothing() {
    let deaf: Open =
        |start, now, out| crate::pbft::open(Start { signer: signer(9, &start.genesis), ..start }, now, out);
    assert_eq!(examine(deaf), [Broken::Liveness].into());
}

#[test]
fn the_suite_fails_a_box_that_starts_at_another_slot() {
    let ahead: Open = |start, now, out| crate::pbft::open(Start { delivered: Seq(1), ..start }, now, out);
    assert_eq!(examine(ahead), [Broken::Order].into());
}

#[cfg(feature = "canary")]
#[test]
fn the_suite_fails_a_box_whose_quorum_is_too_small() {
    crate::canary::release(Some(crate::canary::Canary::QuorumOneTooSmall));
    assert!(examine(crate::pbft::open).contains(&Broken::Safety));
}
