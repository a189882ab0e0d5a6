//! The figures of `docs/guarantees.md` that no other scenario holds.

use bytes::Bytes;
use spider_core::client::CallError;
use spider_core::crypto::{Domain, encode};
use spider_core::limits::MIB;
use spider_core::node::Peer;
use spider_core::proto::{Batch, Entry, Group, Member, Message, RefusalCode, Request, command, consensus, entry};
use spider_core::types::{Seq, SessionId};
use spider_sim::adversaries::{Adversary, Context, consensus_of};
use spider_sim::{Config, GroupShape, Operation, World, key_of, ms, secs};

use crate::support::*;

#[test]
fn a_dead_or_silent_leader_is_replaced_in_its_time() {
    type Fault = fn(&mut World, usize);
    // In quarters of a timeout, which here is as long as a heartbeat.
    for (fault, is_busy, quarters) in
        [(World::kill as Fault, false, 1), (World::freeze, true, 4), (World::freeze, false, 8)]
    {
        let (mut world, client) = deploy(1, &[GroupShape::RC]);
        let patience = ms(world.config.parameters.view_timeout_ms) * quarters / 4;
        fault(&mut world, 0);
        is_busy.then(|| start_put(&mut world, client));
        assert!(!world.try_until(patience * 3 / 4, |world| world.view() > 0), "before {quarters} quarters");
        assert!(world.try_until(patience / 4 + ms(120), |world| ordering(world, 2).leader == world.name(1)));
    }
}

#[test]
fn clients_leave_a_silent_group_within_five_seconds() {
    for padding in [0, 64 * 1024] {
        let (mut world, client) = deploy(2, &[GroupShape::RC, GroupShape::RC]);
        world.members(0).into_iter().for_each(|id| world.freeze(id));
        let call = world.call(client, Operation::PutLarge(REGISTER, padding), secs(60));
        assert!(world.try_until(secs(5), |world| world.outcome(call).is_some_and(Result::is_ok)));
    }
}

/// It proposes this many requests, each of so many operations of so many bytes.
struct Packer(u64, usize, usize);

impl Adversary for Packer {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        let Some(consensus::Kind::Proposal(proposal)) = consensus_of(&message) else { return cx.send(to, message) };
        let request = |nonce| {
            let session = SessionId { client: cx.signer.public_key(), instance: 0, nonce, birth: Seq(1) }.to_bytes();
            let operations = vec![Bytes::from(vec![0; self.2]); self.1];
            let request = Request { session, counter: 1, operations, ..Request::default() };
            Entry::from(entry::Kind::Request(cx.signer.seal(Domain::Request, &request)))
        };
        let batch = Batch { time_ms: cx.now.wall_ms, entries: (0..self.0).map(request).collect() };
        cx.lie(to, cx.proposal(proposal.view, proposal.seq, encode(&batch)));
    }
}

#[test]
fn a_request_or_batch_past_its_limit_is_refused() {
    let allowed = [Packer(256, 1, 1), Packer(1, 1024, 1), Packer(2, 1, MIB - 1024)].map(|packer| (packer, true));
    let refused = [Packer(257, 1, 1), Packer(1, 1025, 1), Packer(2, 1, MIB)].map(|packer| (packer, false));
    for (packer, is_allowed) in allowed.into_iter().chain(refused) {
        let (mut world, _) = deploy(3, &[]);
        world.run_for(ms(20));
        let decided = world.decided();
        world.corrupt(0, Box::new(packer));
        world.run_for(ms(400));
        let is_blamed =
            ["invalid batch", "malformed message"].iter().any(|reason| is_reported(&world, &[1], 0, reason));
        assert_eq!((world.decided() > decided, is_blamed), (is_allowed, !is_allowed));
    }
}

#[test]
fn a_client_refuses_calls_past_its_limits() {
    for (padding, taken) in [(0, 8192), (MIB - 1024, 64)] {
        let (mut world, client) = deploy(4, &[]);
        let calls: Vec<_> =
            (0..=taken).map(|_| world.call(client, Operation::PutLarge(REGISTER, padding), secs(1))).collect();
        assert_eq!(world.outcome(calls[taken - 1]), None);
        assert_eq!(world.outcome(calls[taken]), Some(&Err(CallError::Overloaded)));
    }
}

#[test]
fn the_registry_takes_64_groups_of_up_to_21() {
    let mut world = World::deploy(5, Config::with_groups(&[GroupShape::RC]));
    let mut add = |number: usize, size: usize| {
        let member = |index| {
            let name = format!("absent-{number}-{index}");
            Member { key: key_of(&name).to_bytes(), name, ..Member::default() }
        };
        let (name, members) = (number.to_string(), (0..size).map(member).collect());
        let group = Group { region: name.clone(), name, members, ..Group::default() };
        match world.attempt(world.admin, Operation::Command(command::Kind::AddGroup(group))) {
            Ok(_) => None,
            Err(CallError::Refused(refusal)) => Some(refusal.code()),
            Err(other) => panic!("{other}"),
        }
    };
    assert_eq!([add(1, 23), add(2, 21)], [Some(RefusalCode::Invalid), None]);
    assert!((3..=64).all(|number| add(number, 3).is_none()));
    assert_eq!(add(65, 3), Some(RefusalCode::RegistryFull));
}
