//! A small cluster at work, in which one replica of each group and the client send whatever the input makes of their
//! messages. No receiver may panic, or take that for a fault of its disk.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use prost::Message as _;
use spider_core::client::{self, Call, Client, Freshness};
use spider_core::crypto::{Digest, PublicKey, SIGNATURE_BYTES, Scheme, Signer};
use spider_core::genesis::Genesis;
use spider_core::node::{Peer, Replica, TICK};
use spider_core::proto::{Founder, Group, Member, Message, Parameters, command};
use spider_core::types::Now;
use spider_core::{agreement, execution};
use spider_kv::KeyValueStore;
use spider_kv::messages::{Put, Range, operation};
use spider_store::{Contents, DataDir, Identity, MemoryDisk, Options};

/// The agreement replicas are nodes 0 to 3, and the execution replicas 4 to 6.
const AGREEMENT: u8 = 4;
const CLIENT: u8 = 7;
const TICKS: usize = 40;
/// How often in a tick messages go back and forth.
const HOPS: usize = 6;

type Faulty = [u8; 3];

fn key(node: u8) -> PublicKey {
    PublicKey([node; 32])
}

fn peer(node: u8) -> Peer {
    if node == CLIENT { Peer::Client { key: key(node), connection: 1 } } else { Peer::Replica(key(node)) }
}

/// Anything passes as a faulty node's signature, as if it had signed the changed message again.
struct Lenient(u8, Faulty);

fn tag(node: u8, message: &[u8]) -> [u8; SIGNATURE_BYTES] {
    let mut tag = [node; SIGNATURE_BYTES];
    tag[..32].copy_from_slice(&Digest::of(message).0);
    tag
}

impl Scheme for Lenient {
    fn public_key(&self) -> PublicKey {
        key(self.0)
    }

    fn sign(&self, message: &[u8]) -> [u8; SIGNATURE_BYTES] {
        tag(self.0, message)
    }

    fn verify(&self, signer: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
        let is_faulty = self.1.map(key).contains(signer);
        signature.len() == SIGNATURE_BYTES && (is_faulty || tag(signer.0[0], message) == signature)
    }
}

/// Says which of the faulty nodes' messages to change, and how.
struct Script<'a> {
    input: &'a [u8],
    passed: u8,
}

impl Script<'_> {
    /// A changed copy of the message, and the node that gets it.
    fn distort(&mut self, to: u8, message: &Message) -> Option<(u8, Message)> {
        let (&[skip, mode, at, length], rest) = self.input.split_first_chunk()?;
        if self.passed < skip % 32 {
            self.passed += 1;
            return None;
        }
        let (new, rest) = rest.split_at(rest.len().min(if mode % 4 < 2 { 1 } else { length.into() }));
        (self.input, self.passed) = (rest, 0);
        let mut bytes = message.encode_to_vec();
        match mode % 4 {
            0 | 1 => {
                let at = usize::from(u16::from_le_bytes([at, length])) % bytes.len().max(1);
                bytes.iter_mut().skip(at).zip(new).for_each(|(old, new)| *old = *new);
            }
            // Protobuf merges what follows a message into it, so this sets any field to any value.
            2 => bytes.extend(new),
            _ => bytes = new.to_vec(),
        }
        Some((if mode < 224 { to } else { mode / 4 % 8 }, Message::decode(&bytes[..]).ok()?))
    }
}

struct Cluster {
    now: Now,
    replicas: Vec<Box<dyn Replica>>,
    client: Client,
    /// Sender, receiver and message.
    in_flight: VecDeque<(u8, u8, Message)>,
    answered: usize,
}

impl Cluster {
    fn start(faulty: Faulty) -> Self {
        let founder = |node| Founder { name: format!("agreement-{node}"), key: key(node).to_bytes(), heavy: false };
        let quick = Parameters {
            checkpoint_batches: 4,
            heartbeat_ms: 200,
            view_timeout_ms: 300,
            ..Genesis::default_parameters()
        };
        let genesis =
            Genesis::new((0..AGREEMENT).map(founder).collect(), key(CLIENT), false, quick).expect("it is valid");
        let signer = |node| Signer::new(Arc::new(Lenient(node, faulty)), genesis.cluster_id());
        let now = Now { monotonic: Duration::ZERO, wall_ms: 1_000_000 };
        let replica = |node| {
            let identity = Identity { cluster: genesis.cluster_id(), replica: key(node) };
            let directory = DataDir::in_memory(&MemoryDisk::new(0), identity, Options::TINY).expect("it is new");
            let Contents { log, records, store } = directory.load(|| ())?;
            let (genesis, signer, log, store) = (genesis.clone(), signer(node), Box::new(log), Box::new(store));
            let application = Box::new(KeyValueStore::default());
            if node >= AGREEMENT {
                return execution::open_with_nonce(execution::Setup { genesis, signer, store, application }, 1, now);
            }
            let setup =
                agreement::Setup { genesis, signer, store, log, records, application, first_start: true, nonce: 1 };
            agreement::open(setup, now)
        };
        let replicas = (0..CLIENT).map(replica).collect::<Result<_, _>>().expect("new replicas start");
        let setup =
            client::Setup { genesis: genesis.clone(), signer: signer(CLIENT), region: "home".into(), instance: 1 };
        Self { now, replicas, client: Client::new(setup, now), in_flight: VecDeque::new(), answered: 0 }
    }

    /// A driver says this again whenever the links change.
    fn connect(&mut self) {
        for (node, replica) in (0..).zip(&mut self.replicas) {
            (0..=CLIENT).filter(|other| *other != node).for_each(|other| replica.connected(self.now, peer(other)));
            self.client.connected(self.now, key(node));
        }
    }

    fn deliver(&mut self, from: u8, to: u8, message: Message) {
        match self.replicas.get_mut(usize::from(to)) {
            _ if from == to => {}
            Some(replica) => replica.handle(self.now, peer(from), message).expect("a message is no fault of the disk"),
            None if to == CLIENT => self.client.handle(self.now, key(from), message),
            None => {}
        }
    }

    fn flush(&mut self) {
        for (node, replica) in (0..).zip(&mut self.replicas) {
            for envelope in replica.flush(self.now).expect("a message is no fault of the disk") {
                let (Peer::Replica(to) | Peer::Client { key: to, .. }) = envelope.to;
                self.in_flight.push_back((node, to.0[0], envelope.message));
            }
        }
        let output = self.client.flush(self.now);
        self.in_flight.extend(output.messages.into_iter().map(|(to, message)| (CLIENT, to.0[0], message)));
        self.answered += output.finished.iter().filter(|(_, outcome)| outcome.is_ok()).count();
    }
}

fn calls(channel: i32) -> [Call; 5] {
    let member = |node| Member {
        name: format!("execution-{node}"),
        key: key(node).to_bytes(),
        region: "home".into(),
        address: format!("localhost:{node}"),
        ..Member::default()
    };
    let members = (AGREEMENT..CLIENT).map(member).collect();
    let group =
        Group { name: "home".into(), incarnation: 1, region: "home".into(), channel, members, ..Group::default() };
    let put = |value| Call::Write(operation::Kind::Put(Put::new("key", value)).to_bytes());
    let get = operation::Kind::Range(Range::key("key")).to_bytes();
    let add_group = Call::Command(command::Kind::AddGroup(group).into());
    [add_group, put("one"), Call::StrongRead(get.clone()), put("two"), Call::WeakRead(get, Freshness::Monotonic)]
}

/// Says whether all of the client's calls were answered.
pub fn run(input: &[u8]) -> bool {
    let Some((&mode, input)) = input.split_first() else { return false };
    let (faulty, mut script) = ([mode % 2, AGREEMENT, CLIENT], Script { input, passed: 0 });
    let (mut cluster, calls, mut submitted) = (Cluster::start(faulty), calls(i32::from(mode / 2 % 2)), 0);
    for tick in 0..TICKS {
        if tick % 8 == 0 {
            cluster.connect();
        }
        if let Some(call) = calls.get(submitted).filter(|_| cluster.answered == submitted) {
            cluster.client.submit(cluster.now, call.clone(), Duration::from_secs(60)).expect("the call is small");
            submitted += 1;
        }
        for _ in 0..HOPS {
            cluster.flush();
            while let Some((from, to, message)) = cluster.in_flight.pop_front() {
                if let Some((to, changed)) = faulty.contains(&from).then(|| script.distort(to, &message)).flatten() {
                    cluster.deliver(from, to, changed);
                }
                cluster.deliver(from, to, message);
            }
        }
        cluster.now.monotonic += TICK;
        cluster.now.wall_ms += TICK.as_millis() as u64;
    }
    cluster.replicas.iter().for_each(|replica| _ = replica.status(cluster.now).expect("the state can be read"));
    cluster.answered == calls.len()
}
