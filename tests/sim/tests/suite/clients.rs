//! Sessions, retransmission and bad requests.

use prost::Message as _;
use spider_core::crypto::{Domain, encode};
use spider_core::node::Peer;
use spider_core::proto::{Batch, Entry, Message, Request, Signed, consensus, message};
use spider_sim::adversaries::{Adversary, Context, batch_of, consensus_of};
use spider_sim::{Answer, Config, Fate, GroupShape, Key, Operation, Packet, SCRATCH_PREFIX, World, ms, secs, workload};

use crate::support::*;

#[test]
fn p14_a_retransmitted_write_gets_its_first_reply_from_a_rebuilt_replica() {
    for shape in [GroupShape::RC, GroupShape::SC] {
        let (mut world, client) = deploy(14, &[shape]);
        let (other, members) = (world.add_client(0), world.members(0));
        world.intercept(move |packet| {
            drop_if(packet.to == client && matches!(packet.message.kind, Some(message::Kind::Reply(_))))
        });
        // A second execution would fail, and answer differently.
        let swap = world.call(client, Operation::Swap(Key::Register(1), None), secs(600));
        world.until("the write has run", |world| world.has_run(swap));
        world.freeze(client);
        for _ in 0..50 {
            world.put(other);
        }
        world.wipe(members[0]);
        world.start(members[0]);
        world.until_caught_up(&members[..1]);
        assert!(world.status(members[0]).unwrap().transfers > 0);

        world.kill(members[1]);
        world.reconnect();
        world.thaw(client);
        assert_eq!(world.wait(swap), Ok(Answer::Wrote(true)));
        world.conclude(&[client, other]);
    }
}

/// Sends every kind of bad request before each good one.
struct BadRequests;

impl Adversary for BadRequests {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        if let Some(message::Kind::Request(good)) = &message.kind {
            let request = Request::decode(good.body.clone()).unwrap();
            let changed = [
                Request { counter: 0, ..request.clone() },
                Request { counter: u64::MAX, ..request.clone() },
                Request { counter: u64::MAX - 1, ..request.clone() },
                Request { session: "short".into(), ..request.clone() },
                Request { kind: 77, ..request.clone() },
                Request { operations: Vec::new(), ..request.clone() },
            ];
            let garbage = bytes::Bytes::from_static(b"\xff\xff\xff");
            // In a session of its own, since a bad signature uses up its counter at the forwarders.
            let mut session = request.session.to_vec();
            session[40] ^= 0x80;
            let aside = Request { session: session.into(), ..request.clone() };
            let unsigned = [
                Signed { signature: Default::default(), body: encode(&aside) },
                Signed {
                    signature: vec![7; 64].into(),
                    body: encode(&Request { counter: aside.counter + 1, ..aside.clone() }),
                },
                cx.signer.seal(Domain::Prepare, &Request { counter: aside.counter + 2, ..aside }),
                Signed { signature: cx.signer.sign(Domain::Request, &garbage), body: garbage },
            ];
            for bad in changed.map(|request| cx.signer.seal(Domain::Request, &request)).into_iter().chain(unsigned) {
                cx.lie(to, message::Kind::Request(bad));
            }
        }
        cx.send(to, message);
    }
}

#[test]
fn p16_bad_requests_are_refused_and_nothing_else_happens() {
    for groups in SMALL {
        let (mut world, client) = deploy(16, groups);
        let sloppy = world.provide_client(0);
        world.command(workload::put_client(&world, sloppy, SCRATCH_PREFIX));
        world.corrupt(sloppy, Box::new(BadRequests));
        world.insist(sloppy, Operation::Put(Key::Scratch));
        let first = world.put(client);
        let mut last = first;
        for _ in 0..10 {
            assert_eq!(world.attempt(sloppy, Operation::Put(Key::Scratch)), Ok(Answer::Wrote(true)));
            last = world.put(client);
        }
        world.run_for(secs(5));

        assert_eq!(world.record(last).revision - world.record(first).revision, 20, "only the good ones ran");
        let refused = world.status(*world.replicas().last().unwrap()).unwrap().offences;
        // Seven before each of the eleven writes are malformed. Only the agreement group sees that the signatures are bad.
        assert!(refused.iter().map(|offence| offence.count).sum::<u64>() >= 77, "{refused:?}");
        assert_eq!(world.view(), 0);
        world.conclude(&[client]);
    }
}

/// Adds one old entry to each of its proposals.
struct Replays(Entry);

impl Adversary for Replays {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        let Some(consensus::Kind::Proposal(proposal)) = consensus_of(&message) else { return cx.send(to, message) };
        let Batch { time_ms, entries } = batch_of(proposal);
        let batch = encode(&Batch { time_ms, entries: [vec![self.0.clone()], entries].concat() });
        cx.lie(to, cx.proposal(proposal.view, proposal.seq, batch));
    }
}

#[test]
fn p23_the_first_request_of_an_evicted_session_does_not_run_again() {
    for (sessions_per_client, session_idle_ms) in [(1, 600_000), (16, 2000)] {
        let mut config = Config::with_groups(&[GroupShape::RC]);
        (config.parameters.sessions_per_client, config.parameters.session_idle_ms) =
            (sessions_per_client, session_idle_ms);
        let (mut world, _) = deploy_with(23, config);
        let client = world.add_client(0);
        world.run_for(ms(100));
        let proposals = tap(&mut world, |packet| busy_proposal(packet).is_some(), |_| Fate::Pass);
        world.put(client);
        let is_request = |entry: &Entry| matches!(entry.kind, Some(spider_core::proto::entry::Kind::Request(_)));
        let entries = proposals.take().into_iter().flat_map(|packet| batch_of(busy_proposal(&packet).unwrap()).entries);
        let first_request = entries.into_iter().find(is_request).unwrap();

        world.run_for(secs(5));
        world.restart(client);
        let written = world.put(client);
        let registry = world.registry();
        let entry = registry.clients.iter().find(|entry| entry.name == world.name(client)).unwrap();
        assert!(entry.session_floor > 0, "no session was evicted");

        world.corrupt(0, Box::new(Replays(first_request.clone())));
        let was_ordered = |world: &mut spider_sim::World| {
            proposals.borrow().iter().filter_map(busy_proposal).any(|proposal| {
                let digest = spider_core::crypto::Digest::of(&proposal.batch).to_bytes();
                batch_of(proposal).entries.contains(&first_request) && world.decision(proposal.seq) == Some(digest)
            })
        };
        world.until("the replay is ordered", was_ordered);
        assert_eq!(world.get(client), Some(written));
        world.conclude(&[client]);
    }
}

#[test]
fn a_client_whose_group_dies_finishes_its_write_through_another() {
    let (mut world, client) = deploy(2, &[GroupShape::RC, GroupShape::SC]);
    world.intercept(move |packet| drop_if(packet.to == client));
    let call = start_put(&mut world, client);
    world.until("the write has run", |world| world.has_run(call));
    world.members(0).into_iter().for_each(|id| world.kill(id));
    world.reconnect();
    assert_eq!(world.wait(call), Ok(Answer::Wrote(true)));
    assert_eq!(world.attempt(client, Operation::WeakGet(REGISTER)), Ok(Answer::Value(Some(call))));
    world.conclude(&[client]);
}

#[test]
fn a_group_that_is_cut_off_still_serves_weak_reads() {
    let (mut world, client) = deploy(2, &[GroupShape::RC, GroupShape::RC]);
    let remote = world.add_client(1);
    let old = world.put(remote);
    world.run_for(secs(1));
    world.partition(&[world.members(1), vec![remote]].concat());
    world.put(client);
    assert_eq!(world.attempt(remote, Operation::WeakGet(REGISTER)), Ok(Answer::Value(Some(old))));
    world.conclude(&[client, remote]);
}

#[test]
fn a_read_that_is_pinned_to_an_old_revision_claims_no_freshness() {
    let (mut world, client) = deploy(1, &[GroupShape::RC]);
    let is_of_a_read =
        |packet: &Packet| matches!(packet.message.kind, Some(message::Kind::Query(_) | message::Kind::Answer(_)));
    let seen = tap(&mut world, is_of_a_read, |_| Fate::Pass);
    world.insist(client, Operation::WeakGet(REGISTER));
    let mut asked = seen.borrow()[0].clone();
    let Some(message::Kind::Query(query)) = &mut asked.message.kind else { panic!("the query comes first") };
    (query.id, query.pinned) = (1001, true);
    let time_of_answer = |world: &mut World| {
        world.run_for(secs(1));
        seen.borrow_mut().clear();
        world.inject(asked.clone());
        world.run_for(secs(1));
        seen.borrow().iter().find_map(|packet| match &packet.message.kind {
            Some(message::Kind::Answer(answer)) if answer.id == 1001 => Some(answer.time_ms),
            _ => None,
        })
    };
    assert!(time_of_answer(&mut world) > Some(0));
    world.put(client);
    assert_eq!(time_of_answer(&mut world), Some(0));
}
