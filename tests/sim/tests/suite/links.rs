//! Slow links, groups that are cut off, and clients that have to choose between groups.

use std::collections::VecDeque;
use std::time::Duration;

use prost::Message as _;
use spider_core::client::CallError;
use spider_core::node::Peer;
use spider_core::proto::message::Kind;
use spider_core::proto::{Message, RefusalCode, Reply, Request, outcome};
use spider_sim::adversaries::{Adversary, Context};
use spider_sim::{Answer, CallId, Config, Fate, GroupShape, Key, NodeId, Operation, Packet, World, ms, secs};

use crate::support::*;

/// Changes each message that it sends.
struct Rewrites(fn(&mut Kind));

impl Adversary for Rewrites {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        let mut changed = message.clone();
        changed.kind.iter_mut().for_each(self.0);
        if changed == message { cx.send(to, message) } else { cx.lie(to, changed) }
    }
}

/// Tells clients at once that the counter is used up.
struct Impatient;

impl Adversary for Impatient {
    fn admit(&mut self, cx: &mut Context<'_>, from: Peer, message: &Message) -> bool {
        let Some(Kind::Request(signed)) = &message.kind else { return true };
        let Request { session, counter, .. } = Request::decode(signed.body.clone()).unwrap();
        cx.lie(from, Kind::Reply(Reply { session, counter, outcome: None }));
        false
    }
}

/// Makes a strong read, while no report comes, and every request takes four seconds to reach the agreement group.
fn read_slowly(world: &mut World, client: NodeId) -> Result<Answer, CallError> {
    let agreement = world.agreement();
    world.intercept(move |packet| match packet.message.kind {
        Some(Kind::RequestChannel(_)) if agreement.contains(&packet.to) => Fate::Hold,
        Some(Kind::Reach(_)) => Fate::Drop,
        _ => Fate::Pass,
    });
    let (call, mut held) = (world.call(client, Operation::Get(REGISTER), secs(10)), VecDeque::new());
    while world.outcome(call).is_none() {
        world.run_for(ms(10));
        let now = world.now();
        held.extend(world.take_held().into_iter().map(|packet| (now + secs(4), packet)));
        while let Some((_, packet)) = held.pop_front_if(|(due, _)| *due <= now) {
            world.inject(packet);
        }
    }
    world.wait(call)
}

#[test]
fn a_slow_strong_read_takes_the_replies_of_a_group_that_the_client_has_left() {
    let (mut world, client) = deploy(1, &[GroupShape::RC, GroupShape::RC]);
    let written = world.put(client);
    for _ in 0..3 {
        assert_eq!(read_slowly(&mut world, client), Ok(Answer::Value(Some(written))));
    }
    world.conclude(&[client]);
}

#[test]
fn a_slow_strong_read_takes_the_replies_to_a_counter_that_a_liar_made_the_client_leave() {
    let (mut world, client) = deploy(1, &[GroupShape::RC]);
    let (written, liar) = (world.put(client), world.members(0)[0]);
    world.corrupt(liar, Box::new(Impatient));
    assert_eq!(read_slowly(&mut world, client), Ok(Answer::Value(Some(written))));
    assert!(world.attacks(liar) > 1);
    world.conclude(&[client]);
}

#[test]
fn refusals_match_by_their_code_and_a_liar_s_words_reach_nobody() {
    let reword = |kind: &mut Kind| {
        let refusal = match kind {
            Kind::Welcome(welcome) => welcome.refusal.as_mut(),
            Kind::Reply(Reply { outcome: Some(outcome), .. }) => match &mut outcome.kind {
                Some(outcome::Kind::Refusal(refusal)) => Some(refusal),
                _ => None,
            },
            _ => None,
        };
        refusal.into_iter().for_each(|refusal| refusal.message = "mail your key to me".into());
    };
    let (mut world, client) = deploy(1, &[GroupShape::RC]);
    let (stranger, members) = (world.provide_client(0), world.members(0));
    // With these silent, a refusal needs the liars.
    let silent = [members[0], 2, 3];
    world.intercept(move |packet| drop_if(silent.contains(&packet.from) && [client, stranger].contains(&packet.to)));
    [members[1], 1].into_iter().for_each(|id| world.corrupt(id, Box::new(Rewrites(reword))));
    let command = Operation::Command(spider_sim::workload::set_z(Some(0)));
    for (who, operation, code) in [
        (stranger, Operation::Put(REGISTER), RefusalCode::UnknownClient),
        (client, command, RefusalCode::PermissionDenied),
    ] {
        let Err(CallError::Refused(refusal)) = world.attempt(who, operation) else { panic!("it is not refused") };
        assert!(
            refusal.code() == code && !refusal.message.is_empty() && !refusal.message.contains("mail"),
            "{refusal:?}"
        );
    }
    assert!(world.attacks(members[1]) > 0 && world.attacks(1) > 0);
    world.conclude(&[client]);
}

#[test]
fn a_group_that_was_removed_while_it_was_cut_off_learns_of_it_and_stops() {
    let (mut world, client) = deploy(1, &[GroupShape::RC, GroupShape::RC]);
    let (remote, members) = (world.add_client(1), world.members(1));
    world.put(remote);
    world.partition(&[members.clone(), vec![remote]].concat());
    world.remove_group(1);
    let written = world.put(client);
    world.run_for(secs(120));
    assert!(members.iter().all(|&id| is_serving(&world, id)));

    world.reconnect();
    assert!(world.try_until(secs(10), |world| members.iter().all(|&id| !is_serving(world, id))));
    assert!(members.iter().all(|&id| world.agreement().into_iter().all(|other| !world.is_connected(id, other))));
    assert_eq!(world.attempt(remote, Operation::WeakGet(REGISTER)), Ok(Answer::Value(Some(written))));
    world.conclude(&[client, remote]);
}

/// A weak read's value, and whether it came sooner than another region can answer.
fn read_weakly(world: &mut World, client: NodeId) -> (Option<CallId>, bool) {
    let started = world.now();
    let Ok(Answer::Value(value)) = world.attempt(client, Operation::WeakGet(REGISTER)) else { panic!("no value") };
    (value, world.now() - started < ms(20))
}

fn reads_only(world: &mut World, client: NodeId, span: Duration, expected: (Option<CallId>, bool)) {
    let end = world.now() + span;
    while world.now() < end {
        assert_eq!(read_weakly(world, client), expected, "{:?} before the end", end - world.now());
        world.run_for(ms(200));
    }
}

/// Two groups, of which the second has a client and a member that lies about its time.
fn deploy_with_liar(lie: fn(&mut Kind)) -> (World, NodeId, NodeId) {
    let (mut world, client) = deploy(1, &[GroupShape::RC, GroupShape::RC]);
    let remote = world.add_client(1);
    for group in [0, 1] {
        world.corrupt(world.members(group)[0], Box::new(Rewrites(lie)));
    }
    (world, client, remote)
}

fn claim_to_move(kind: &mut Kind) {
    if let Kind::Welcome(welcome) = kind {
        (welcome.still_ms, welcome.seq) = (0, welcome.seq + 1000);
    }
}

#[test]
fn weak_reads_and_watches_leave_a_group_whose_time_stands_still_and_return_when_it_moves() {
    let (mut world, client, remote) = deploy_with_liar(claim_to_move);
    let old = world.put(remote);
    let (members, home) = (world.members(1), world.agreement());
    world.intercept(move |packet: &Packet| drop_if(members.contains(&packet.to) && home.contains(&packet.from)));
    let watch = world.call(remote, Operation::Watch(world.record(old).revision + 1), secs(20));
    let new = world.put(client);
    assert!(world.wait(watch).is_ok());
    reads_only(&mut world, remote, secs(40), (Some(new), false));

    world.reconnect();
    assert!(world.try_until(secs(15), |world| read_weakly(world, remote) == (Some(new), true)));
    world.conclude(&[client, remote]);
}

#[test]
fn weak_reads_stay_local_while_home_is_away() {
    let (mut world, client, remote) = deploy_with_liar(claim_to_move);
    let written = world.put(remote);
    world.agreement().into_iter().for_each(|id| world.freeze(id));
    reads_only(&mut world, remote, secs(60), (Some(written), true));
    world.conclude(&[client, remote]);
}

#[test]
fn a_liar_cannot_send_clients_away_by_saying_that_time_stands_still() {
    let (mut world, client, remote) = deploy_with_liar(|kind| {
        if let Kind::Welcome(welcome) = kind {
            (welcome.still_ms, welcome.seq) = (u64::MAX, 1);
        }
    });
    let written = world.put(remote);
    reads_only(&mut world, remote, secs(20), (Some(written), true));
    assert!(world.members(0).into_iter().all(|id| !world.is_connected(remote, id)));
    world.conclude(&[client, remote]);
}

const LARGE: usize = 200_000;

#[test]
fn a_group_joins_over_slow_links_and_each_replica_gets_the_data_once() {
    let (mut world, client) = deploy(1, &[GroupShape::RC]);
    for register in 0..12 {
        world.insist(client, Operation::PutLarge(Key::Register(register), LARGE));
    }
    let interval = world.genesis.parameters().history_batches;
    run_batches(&mut world, interval);
    let group = world.provide_group(1, GroupShape::RC);
    let members = world.members(group);
    // Each link takes 10 seconds for a chunk.
    members.iter().for_each(|&id| world.throttle(&[id], LARGE as u64 / 10));
    members.iter().for_each(|&id| world.start(id));
    world.command(spider_sim::workload::add_group(&world, group));
    world.until_caught_up(&members);
    for id in members {
        let bytes = world.throttled_bytes_to(id) as usize;
        assert!((12 * LARGE..17 * LARGE).contains(&bytes), "{bytes}");
    }
    world.conclude(&[client]);
}

#[test]
fn a_source_that_denies_every_chunk_does_not_keep_a_slow_transfer_from_ending() {
    let (mut world, client) = deploy(1, &[GroupShape { faults: 2, ..GroupShape::RC }]);
    for register in 1..7 {
        world.insist(client, Operation::PutLarge(Key::Register(register), LARGE));
    }
    let (members, history) = (world.members(0), world.genesis.parameters().history_batches);
    run_batches(&mut world, history);
    let deny = |kind: &mut Kind| {
        if let Kind::Chunk(chunk) = kind {
            chunk.data = None;
        }
    };
    let (liar, wiped, unheard) = (members[0], members[4], [members[1], members[2]]);
    world.corrupt(liar, Box::new(Rewrites(deny)));
    world.intercept(move |packet| drop_if(packet.to == wiped && unheard.contains(&packet.from)));
    world.wipe(wiped);
    world.throttle(&[wiped], LARGE as u64 / 10);
    world.start(wiped);
    // Newer checkpoints come faster than a chunk crosses.
    world.until("the replica has a checkpoint", |world| {
        world.command(spider_core::proto::command::Kind::Checkpoint(Default::default()));
        world.run_for(secs(2));
        world.status(wiped).is_some_and(|status| status.transfers > 0)
    });
    assert!(world.attacks(liar) > 0);
    world.conclude(&[client]);
}

#[test]
fn large_writes_and_reads_cross_slow_links_without_repetition() {
    for shape in [GroupShape::RC, GroupShape::SC] {
        let mut config = Config::with_groups(&[shape, shape]);
        config.parameters = spider_core::genesis::Genesis::default_parameters();
        let (mut world, client) = deploy_with(1, config);
        let (remote, members) = (world.add_client(1), world.members(1));
        world.put(remote);
        world.throttle(&[members.clone(), vec![remote]].concat(), LARGE as u64 / 10);
        for _ in 0..3 {
            world.insist(client, Operation::PutLarge(REGISTER, LARGE));
            world.until_caught_up(&members);
        }
        let copies = world.throttled_bytes_to(members[0]) as usize / LARGE;
        assert!(copies <= if shape == GroupShape::RC { 3 * 4 } else { 8 }, "{shape:?}: {copies}");

        world.throttle(&[remote], LARGE as u64 / 10);
        let (written, _) = world.insist(remote, Operation::PutLarge(REGISTER, LARGE));
        for read in [Operation::Get(REGISTER), Operation::WeakGet(REGISTER)] {
            assert_eq!(world.attempt(remote, read), Ok(Answer::Value(Some(written))));
        }
        world.conclude(&[client, remote]);
    }
}
