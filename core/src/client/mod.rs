//! The client: sessions, batching, retransmission and f+1 voting.

mod asked;
mod call;
mod groups;
mod open;
mod ordered;
mod pace;
mod poll;
mod queue;
mod reads;
mod rota;
mod vote;
mod welcomes;

use std::time::Duration;

use bytes::Bytes;
use spider_proto::{self as proto, Certificate, Directory, Member, Message, command, message};

pub use self::call::{Call, CallError, Done, Freshness, Ticket};
use self::groups::{Groups, Purpose, Target};
use self::ordered::{Class, Lanes};
use self::poll::Strength;
use self::queue::{Pending, Queue, Tally};
use self::reads::Reads;
use self::rota::Rota;
use crate::crypto::{PublicKey, Signer, encode};
use crate::genesis::Genesis;
use crate::limits::{MAX_COMMAND_BYTES, MAX_OPERATION_BYTES, MIB};
use crate::node::{Peer, TICK};
use crate::outbox::{Offence, Outbox};
use crate::registry::agreement_members;
use crate::types::{Interval, Now, SessionId};

/// Beyond these, calls are refused as overload: before they are signed, so that they are certain not to be applied.
pub const MAX_OPEN_CALLS: usize = 8192;
const MAX_OPEN_BYTES: usize = 64 * MIB;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(2);
/// A group that leaves a call unanswered for this long is avoided, if there is another.
const FAILOVER: Duration = Duration::from_millis(2500);
const IDLE_TICK: Duration = Duration::from_millis(500);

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

/// What every kind of call needs.
struct Shared {
    signer: Signer,
    groups: Groups,
    tally: Tally,
    out: Outbox,
    /// The highest revision that this client has seen. Its reads never go back before it.
    floor: u64,
    instance: u64,
    sessions: u64,
    next_query: u64,
    rota: Rota,
}

impl Shared {
    fn new_session(&mut self, now: Duration, target: &Target) -> Option<SessionId> {
        let birth = self.groups.birth(now, target)?;
        self.sessions += 1;
        Some(SessionId { client: self.signer.public_key(), instance: self.instance, nonce: self.sessions, birth })
    }

    /// Takes a linearizable result. Only discarded data puts one before what the client had seen when it asked.
    fn saw_latest(&mut self, revision: u64, seen: u64) {
        self.floor = if revision < seen { revision } else { self.floor.max(revision) };
    }

    /// The group to send to. If it refuses this client, the queue fails.
    fn admission(&mut self, now: Duration, purpose: Purpose, queue: &mut Queue) -> Option<Target> {
        self.groups.admission(now, purpose).unwrap_or_else(|refusal| {
            queue.fail(&mut self.tally, |_| Some(CallError::Refused(refusal.clone())));
            None
        })
    }
}

pub struct Client {
    shared: Shared,
    /// Indexed by class.
    lanes: [Lanes; 4],
    weak: Reads,
    strong: Reads,
    tickets: u64,
    tick: Interval,
    /// Something that the choice of groups depends on has changed.
    is_stirred: bool,
    was_busy: [bool; 3],
    wake_at: Duration,
}

impl Client {
    pub fn new(setup: Setup, now: Now) -> Self {
        let Setup { genesis, signer, region, instance } = setup;
        let mut out = Outbox::default();
        out.era = genesis.era();
        let shared = Shared {
            signer,
            groups: Groups::new(genesis, region, now.monotonic),
            tally: Tally::default(),
            out,
            floor: 0,
            instance,
            sessions: 0,
            next_query: 0,
            rota: Rota::default(),
        };
        Self {
            shared,
            lanes: [Class::Writes, Class::Reads, Class::Commands, Class::Descriptions].map(Lanes::new),
            weak: Reads::new(Strength::Weak(Freshness::Monotonic)),
            strong: Reads::new(Strength::Strong),
            tickets: 0,
            tick: Interval::new(TICK),
            is_stirred: true,
            was_busy: [false; 3],
            wake_at: now.monotonic,
        }
    }

    /// Queues a call. It finishes in a later `flush`, within `timeout`.
    pub fn submit(&mut self, now: Now, call: Call, timeout: Duration) -> Result<Ticket, CallError> {
        let (operation, limit, way) = match call {
            Call::Write(operation) => (operation, MAX_OPERATION_BYTES, Ok(Class::Writes)),
            Call::StrongRead(operation) => (operation, MAX_OPERATION_BYTES, Err(Strength::Strong)),
            Call::WeakRead(operation, freshness) => (operation, MAX_OPERATION_BYTES, Err(Strength::Weak(freshness))),
            Call::Command(command) => {
                let describes = matches!(command.kind, Some(command::Kind::Describe(_)));
                (encode(&command), MAX_COMMAND_BYTES, Ok(if describes { Class::Descriptions } else { Class::Commands }))
            }
        };
        self.enqueue(now, (operation, limit), way, timeout)
    }

    /// As [`Self::submit`] of a strong read, which gets a batch of its own and so sees the agreed time as of now.
    pub fn submit_ordered_read(&mut self, now: Now, operation: Bytes, timeout: Duration) -> Result<Ticket, CallError> {
        self.enqueue(now, (operation, MAX_OPERATION_BYTES), Ok(Class::Reads), timeout)
    }

    fn enqueue(
        &mut self,
        now: Now,
        (operation, limit): (Bytes, usize),
        way: Result<Class, Strength>,
        timeout: Duration,
    ) -> Result<Ticket, CallError> {
        let (size, tally) = (operation.len(), &mut self.shared.tally);
        if size > limit {
            return Err(CallError::TooLarge { size, limit });
        }
        if tally.open_calls >= MAX_OPEN_CALLS || tally.open_bytes + size > MAX_OPEN_BYTES {
            return Err(CallError::Overloaded);
        }
        (tally.open_calls, tally.open_bytes) = (tally.open_calls + 1, tally.open_bytes + size);
        self.tickets += 1;
        let call = Pending {
            ticket: Ticket(self.tickets),
            operation,
            timeout,
            deadline: now.monotonic.saturating_add(timeout),
        };
        match way {
            Ok(class) => self.lanes[class as usize].queue.push(call),
            Err(Strength::Strong) => self.strong.push(call, Strength::Strong),
            Err(weak) => self.weak.push(call, weak),
        }
        Ok(Ticket(self.tickets))
    }

    /// A link is up. It may be to any replica: until it holds a directory, the client asks everyone for one.
    pub fn connected(&mut self, now: Now, replica: PublicKey) {
        self.shared.groups.connected(replica);
        // The hello goes first, since it tells the replica where to reply.
        self.choose_groups(now.monotonic);
        self.lanes.iter().for_each(|lanes| lanes.resend_to(replica, &mut self.shared));
        [&self.weak, &self.strong].into_iter().for_each(|reads| reads.resend_to(replica, &mut self.shared));
    }

    pub fn disconnected(&mut self, _now: Now, replica: PublicKey) {
        self.shared.groups.disconnected(&replica);
        self.is_stirred = true;
    }

    /// Bytes are moving on the link to this replica, and for a while no message has been complete.
    pub fn backed_up(&mut self, now: Now, replica: PublicKey) {
        self.shared.groups.on_backed_up(now.monotonic, &replica);
    }

    pub fn handle(&mut self, now: Now, from: PublicKey, message: Message) {
        let (now, shared) = (now.monotonic, &mut self.shared);
        match message.kind {
            Some(message::Kind::Reply(reply)) => match SessionId::parse(&reply.session) {
                Some(session) => {
                    self.lanes.iter_mut().for_each(|lanes| lanes.on_reply(now, from, session, &reply, shared))
                }
                None => shared.out.blame(from, Offence::Malformed),
            },
            Some(message::Kind::Answer(answer)) => {
                let reads = if self.strong.knows(answer.id) { &mut self.strong } else { &mut self.weak };
                reads.on_answer(now, from, answer, &mut self.lanes[Class::Reads as usize].queue, shared);
            }
            Some(message::Kind::Welcome(welcome)) => {
                shared.groups.on_welcome(now, &from, &welcome);
                self.is_stirred = true;
            }
            Some(message::Kind::Directory(certificate)) => {
                if let Err(offence) = shared.groups.on_directory(&certificate, &shared.signer) {
                    shared.out.blame(from, offence);
                }
                self.is_stirred = true;
            }
            Some(message::Kind::Chain(chain)) => {
                if let Err(offence) = shared.groups.on_chain(&chain.handovers, &shared.signer) {
                    shared.out.blame(from, offence);
                }
                (shared.out.era, self.is_stirred) = (shared.groups.genesis.era(), true);
            }
            Some(message::Kind::AskChain(known)) if shared.out.has_room(Peer::Replica(from)) => {
                shared
                    .out
                    .answer_bulk(Peer::Replica(from), message::Kind::Chain(shared.groups.genesis.chain_after(known)));
            }
            _ => shared.out.blame(from, Offence::Unexpected),
        }
    }

    /// Which purposes have calls.
    fn busy(&self) -> [bool; 3] {
        let has = |purpose| self.lanes.iter().any(|lanes| lanes.class.purpose() == purpose && lanes.is_busy());
        [has(Purpose::Ordered) || self.strong.is_busy(), self.weak.is_busy(), has(Purpose::Commands)]
    }

    fn choose_groups(&mut self, now: Duration) {
        (self.was_busy, self.is_stirred) = (self.busy(), false);
        self.shared.groups.choose(now, self.was_busy, self.shared.instance, &mut self.shared.out);
    }

    /// Runs timers and fills requests. Call it after each group of inputs, and at `wake_at`.
    pub fn flush(&mut self, now: Now) -> Output {
        let now = now.monotonic;
        let is_tick = self.tick.fire(now);
        let has_new_purpose = self.busy().iter().zip(self.was_busy).any(|(is_busy, was_busy)| *is_busy && !was_busy);
        if is_tick || self.is_stirred || has_new_purpose {
            self.choose_groups(now);
        }
        let shared = &mut self.shared;
        if is_tick {
            self.lanes.iter_mut().for_each(|lanes| lanes.tick(now, shared));
        }
        let fallback = &mut self.lanes[Class::Reads as usize].queue;
        let unordered = [&mut self.weak, &mut self.strong].map(|reads| {
            if is_tick {
                reads.tick(now, fallback, shared);
            }
            [reads.review(now, fallback, shared), reads.send(now, fallback, shared)]
        });
        let ordered = self.lanes.each_mut().map(|lanes| lanes.send(now, shared));
        let next_tick =
            now + if shared.tally.open_calls > 0 || shared.groups.directory.get().is_none() { TICK } else { IDLE_TICK };
        self.wake_at = unordered.into_iter().flatten().chain(ordered).flatten().fold(next_tick, Duration::min);
        let messages = shared.out.take().into_iter().filter_map(|envelope| match envelope.to {
            Peer::Replica(key) => Some((key, envelope.message)),
            Peer::Client { .. } => None,
        });
        Output { messages: messages.collect(), finished: std::mem::take(&mut shared.tally.finished) }
    }

    /// The monotonic time of the next flush that no input causes.
    pub fn wake_at(&self) -> Duration {
        self.wake_at
    }

    /// The replicas to keep links to, and a number that grows when they change. Where an agreement replica has no
    /// address here, the config's is used. Until there is a directory, the driver dials the config's seeds too.
    pub fn links(&self) -> (u64, &[Member]) {
        let (version, members) = &self.shared.groups.members;
        (*version, members)
    }

    /// The cluster as of the newest era that this client knows.
    pub fn genesis(&self) -> &Genesis {
        &self.shared.groups.genesis
    }

    /// The newest directory that f+1 agreement replicas have signed, with their signatures.
    pub fn directory(&self) -> Option<(&Directory, &Certificate)> {
        self.shared.groups.directory.get()
    }

    /// For how long time has stood still in the group that weak reads go to, by the word of f+1 of its replicas.
    pub fn standstill(&self, now: Now) -> Option<Duration> {
        self.shared.groups.standstill(now.monotonic)
    }

    /// Whether the directory lists no group that could serve.
    pub fn lacks_groups(&self) -> bool {
        self.shared.groups.lacks_groups()
    }

    /// The replicas whose replies were outvoted, or malformed.
    pub fn offences(&self) -> Vec<proto::Offence> {
        let agreement = agreement_members(self.genesis(), &[]);
        let executors = self.shared.groups.directory.groups().iter().flat_map(|group| &group.members);
        self.shared.out.offences.report(agreement.iter().chain(executors))
    }
}
