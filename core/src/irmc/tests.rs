//! The appendix's IRMC properties, against both kinds of channel, over links that lose, repeat and reorder.

use std::sync::Arc;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use spider_proto::{Mark, Move, Progress, Send, Signature};

use super::*;
use crate::crypto::{Ed25519, Signer};
use crate::level::Level;
use crate::node::{Peer, TICK};
use crate::outbox::Outbox;

const SUBCHANNEL: &[u8] = b"one";
const CAPACITY: Capacity = Capacity { positions: 4, bytes: 4 * 1024 };
/// In both groups, this replica is played by the test.
const FAULTY: usize = 0;
const SENDERS: [usize; 3] = [1, 2, 3];
const RECEIVERS: [usize; 2] = [1, 2];

struct World {
    layout: Layout,
    liar: Signer,
    now: Duration,
    senders: Vec<(Sender, Outbox)>,
    receivers: Vec<(Receiver, Outbox)>,
    in_flight: Vec<(PublicKey, PublicKey, channel::Kind)>,
    random: ChaCha8Rng,
}

/// Runs a property for each kind of channel and several seeds.
fn check(property: impl Fn(&mut World)) {
    for kind in [ChannelKind::ReceiverCollected, ChannelKind::SenderCollected] {
        for seed in 0..4 {
            println!("{kind:?}, seed {seed}");
            property(&mut World::new(kind, seed));
        }
    }
}

impl World {
    fn new(kind: ChannelKind, seed: u64) -> Self {
        let signer = |n| Signer::new(Arc::new(Ed25519::from_seed(&[n; 32])), Digest([7; 32]));
        let (senders, receivers): (Vec<_>, Vec<_>) = ((0..4).map(signer).collect(), (4..7).map(signer).collect());
        let side = |signers: &[Signer]| Side { keys: signers.iter().map(Signer::public_key).collect(), faults: 1 };
        let layout = Layout {
            era: 0,
            purpose: Purpose::Commits,
            group: GroupId(1),
            kind,
            senders: side(&senders),
            receivers: side(&receivers),
            capacity: CAPACITY,
            large_bytes: 3,
        };
        let mut world = Self {
            liar: senders[FAULTY].clone(),
            now: Duration::ZERO,
            senders: senders.iter().map(|one| (Sender::new(layout.clone(), one), Outbox::default())).collect(),
            receivers: receivers.iter().map(|one| (Receiver::new(layout.clone(), one), Outbox::default())).collect(),
            layout,
            in_flight: Vec::new(),
            random: ChaCha8Rng::seed_from_u64(seed),
        };
        // Even seeds send every message whole.
        world.senders.iter_mut().for_each(|(sender, _)| sender.follow_level(Level::new(1 + seed as u32 % 2)));
        RECEIVERS.into_iter().for_each(|receiver| world.receiver_moves(receiver, 1));
        world
    }

    fn send(&mut self, sender: usize, position: u64, message: &'static str) -> Sent {
        let (endpoint, out) = &mut self.senders[sender];
        endpoint.send(self.now, SUBCHANNEL, Position(position), message.into(), out)
    }

    fn receive(&self, receiver: usize, position: u64) -> Received {
        self.receivers[receiver].0.receive(SUBCHANNEL, Position(position))
    }

    fn all_receive(&self, position: u64, expected: &Received) -> bool {
        RECEIVERS.iter().all(|receiver| self.receive(*receiver, position) == *expected)
    }

    fn receiver_moves(&mut self, receiver: usize, start: u64) {
        self.receivers[receiver].0.move_window(SUBCHANNEL, Position(start));
    }

    /// The faulty sender's best attempt at a message: its copy, with its own signature twice.
    fn forged(&self, subchannel: Bytes, position: u64, message: Bytes) -> channel::Kind {
        let (domain, claim) = self.layout.claim(&subchannel, Position(position), Digest::of(&message));
        let value = self.liar.sign(domain, &claim);
        let signatures = [0, position as u32 % 2].map(|signer| Signature { signer, value: value.clone() }).into();
        channel::Kind::Send(Send { subchannel, position, message, start: position, signatures, voucher: None })
    }

    fn faulty_sender_says(&mut self, message: &channel::Kind) {
        for receiver in RECEIVERS {
            self.deliver(self.layout.senders.keys[FAULTY], self.layout.receivers.keys[receiver], message.clone());
        }
    }

    fn deliver(&mut self, from: PublicKey, to: PublicKey, message: channel::Kind) {
        if let Some(sender) = self.layout.senders.index_of(&to).filter(|sender| *sender != FAULTY) {
            let (endpoint, out) = &mut self.senders[sender];
            endpoint.handle(self.now, &from, message, out).unwrap();
        } else if let Some(receiver) = self.layout.receivers.index_of(&to).filter(|receiver| *receiver != FAULTY) {
            let (endpoint, out) = &mut self.receivers[receiver];
            endpoint.handle(self.now, &from, message, |_, _| true, out).ok();
        }
    }

    fn step(&mut self) {
        self.now += TICK;
        self.senders.iter_mut().for_each(|(endpoint, out)| endpoint.flush(self.now, out));
        self.receivers.iter_mut().for_each(|(endpoint, out)| _ = endpoint.flush(self.now, out));
        let senders = self.senders.iter_mut().map(|(_, out)| out).zip(&self.layout.senders.keys).skip(1);
        let receivers = self.receivers.iter_mut().map(|(_, out)| out).zip(&self.layout.receivers.keys).skip(1);
        for (out, from) in senders.chain(receivers) {
            for envelope in out.take() {
                let (Peer::Replica(to), Some(message::Kind::CommitChannel(channel))) =
                    (envelope.to, envelope.message.kind)
                else {
                    panic!("an endpoint sent something that is not for its channel");
                };
                self.in_flight.push((*from, to, channel.kind.unwrap()));
            }
        }
        for (from, to, message) in std::mem::take(&mut self.in_flight) {
            if self.random.random_bool(0.3) {
                self.in_flight.push((from, to, message.clone()));
            }
            if self.random.random_bool(0.6) {
                self.deliver(from, to, message);
            }
        }
    }

    fn eventually(&mut self, mut holds: impl FnMut(&mut Self) -> bool) {
        assert!((0..2000).any(|_| {
            self.step();
            holds(self)
        }));
    }

    fn always(&mut self, mut holds: impl FnMut(&mut Self) -> bool) {
        for _ in 0..100 {
            self.step();
            assert!(holds(self));
        }
    }
}

fn message(text: &'static str) -> Received {
    Received::Message(text.into())
}

#[test]
fn correctness_1_only_what_a_correct_sender_sent_is_received() {
    check(|world| {
        for position in [1, 2] {
            let forged = world.forged(SUBCHANNEL.into(), position, "forged".into());
            world.faulty_sender_says(&forged);
            world.faulty_sender_says(&forged);
        }
        world.send(1, 1, "true");
        world.send(2, 2, "one");
        world.send(3, 2, "other");
        world.always(|world| world.all_receive(1, &Received::Pending) && world.all_receive(2, &Received::Pending));
        world.send(2, 1, "true");
        world.eventually(|world| world.all_receive(1, &message("true")));
    });
}

#[test]
fn correctness_2_faulty_replicas_alone_move_no_window() {
    check(|world| {
        SENDERS.into_iter().for_each(|sender| assert_eq!(world.send(sender, 1, "kept"), Sent::Accepted));
        world.faulty_sender_says(&channel::Kind::Skip(Mark { subchannel: SUBCHANNEL.into(), position: u64::MAX }));
        for sender in SENDERS {
            let window = Move { subchannel: SUBCHANNEL.into(), start: u64::MAX, next: u64::MAX };
            world.deliver(
                world.layout.receivers.keys[FAULTY],
                world.layout.senders.keys[sender],
                channel::Kind::Move(window),
            );
        }
        world.eventually(|world| world.all_receive(1, &message("kept")));
        world.always(|world| world.all_receive(1, &message("kept")) && world.send(1, 5, "far") == Sent::Blocked);
    });
}

#[test]
fn liveness_1_what_f_plus_1_correct_senders_send_arrives_even_if_the_collector_withholds() {
    check(|world| {
        // Sender 1 is the first collector of receiver 1, and never has the messages.
        for position in 1..=4 {
            world.send(2, position, "sent");
            world.send(3, position, "sent");
        }
        world.eventually(|world| (1..=4).all(|position| world.all_receive(position, &message("sent"))));
    });
}

#[test]
fn liveness_2_a_blocked_send_goes_on_once_f_plus_1_receivers_have_moved() {
    check(|world| {
        assert_eq!(world.send(1, 5, "later"), Sent::Blocked);
        world.receiver_moves(1, 9);
        world.always(|world| world.send(1, 5, "later") == Sent::Blocked);
        world.receiver_moves(2, 3);
        world.eventually(|world| world.send(1, 6, "later") == Sent::Accepted);
        assert_eq!(world.send(1, 7, "too far"), Sent::Blocked);
        assert_eq!(world.send(1, 2, "too late"), Sent::TooOld(Position(3)));
    });
}

#[test]
fn liveness_3_receivers_follow_the_move_of_f_plus_1_senders() {
    check(|world| {
        world.senders[1].0.move_window(SUBCHANNEL, Position(50));
        world.always(|world| world.all_receive(1, &Received::Pending));
        world.senders[2].0.move_window(SUBCHANNEL, Position(20));
        world.eventually(|world| world.all_receive(1, &Received::TooOld(Position(20))));
    });
}

#[test]
fn a_window_is_bounded_in_bytes_too() {
    check(|world| {
        let large = String::leak("x".repeat(CAPACITY.bytes / 2));
        assert_eq!([1, 2].map(|position| world.send(1, position, large)), [Sent::Accepted, Sent::Blocked]);
    });
}

#[test]
fn a_flooding_sender_fills_only_its_own_room() {
    check(|world| {
        for n in 0..100u64 {
            let invented = Bytes::copy_from_slice(&n.to_be_bytes());
            world.faulty_sender_says(&world.forged(invented.clone(), n, vec![0; 1000].into()));
            let marks = vec![Mark { subchannel: invented, position: n }];
            world.faulty_sender_says(&channel::Kind::Progress(Progress { marks }));
        }
        let buffered = world.receivers[1].0.buffered_bytes();
        assert!((1..=CAPACITY.bytes + incoming::SUBCHANNEL_OVERHEAD).contains(&buffered), "{buffered}");
        SENDERS.into_iter().for_each(|sender| assert_eq!(world.send(sender, 1, "true"), Sent::Accepted));
        world.eventually(|world| world.all_receive(1, &message("true")));
    });
}

#[test]
fn outvoted_copies_are_not_kept() {
    check(|world| {
        for position in 1..=4 {
            world.faulty_sender_says(&world.forged(SUBCHANNEL.into(), position, vec![0; 10 * CAPACITY.bytes].into()));
            SENDERS.into_iter().for_each(|sender| assert_eq!(world.send(sender, position, "true"), Sent::Accepted));
            world.eventually(|world| world.all_receive(position, &message("true")));
        }
        assert!(world.receivers[1].0.buffered_bytes() < 4 * CAPACITY.bytes);
    });
}

#[test]
fn progress_names_every_subchannel_however_many_there_are() {
    let mut world = World::new(ChannelKind::SenderCollected, 0);
    let (count, keys) = (sender::MAX_PROGRESS_MARKS + 1, world.layout.senders.keys.clone());
    for name in 0..count {
        for (endpoint, out) in &mut world.senders[2..] {
            endpoint.send(world.now, &name.to_be_bytes(), FIRST, "sent".into(), out);
        }
    }
    let take = |out: &mut Outbox, to: PublicKey| {
        let envelopes = out.take().into_iter().filter(move |envelope| envelope.to == Peer::Replica(to));
        envelopes.filter_map(|envelope| match envelope.message.kind {
            Some(message::Kind::CommitChannel(channel)) => channel.kind,
            _ => None,
        })
    };
    let shares: Vec<_> = take(&mut world.senders[2].1, keys[3]).collect();
    shares.into_iter().for_each(|share| world.deliver(keys[2], keys[3], share));
    let (endpoint, out) = &mut world.senders[3];
    endpoint.flush(world.now, out);
    let marks = take(out, world.layout.receivers.keys[1]).map(|message| match message {
        channel::Kind::Progress(progress) => progress.marks.len(),
        _ => 0,
    });
    assert_eq!(marks.sum::<usize>(), count);
}

#[test]
fn a_faulty_sender_cannot_keep_another_s_unmatched_copy_alive() {
    let mut world = World::new(ChannelKind::ReceiverCollected, 0);
    let (sender, receiver) = (world.layout.senders.keys[1], world.layout.receivers.keys[1]);
    world.deliver(sender, receiver, world.forged("abandoned".into(), 1, vec![0; 2000].into()));
    assert!(world.receivers[1].0.buffered_bytes() > 2000);
    world.eventually(|world| {
        world.faulty_sender_says(&channel::Kind::Skip(Mark { subchannel: "abandoned".into(), position: 1 }));
        world.receivers[1].0.buffered_bytes() == incoming::SUBCHANNEL_OVERHEAD
    });
}
