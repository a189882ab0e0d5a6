//! What one level does and the other must not.

use prost::Message as _;
use spider_core::client::CallError;
use spider_core::level::Level;
use spider_core::node::Peer;
use spider_core::proto::{Message, consensus, message};
use spider_sim::adversaries::{Adversary, Context, consensus_of};
use spider_sim::{Config, Fate, GroupShape, Operation, workload};

use crate::support::*;

/// It puts text where level 2 has the stamp.
struct Scribbler;

impl Adversary for Scribbler {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        let Some(consensus::Kind::Proposal(proposal)) = consensus_of(&message) else { return cx.send(to, message) };
        let mut batch = proposal.batch.to_vec();
        prost::encoding::string::encode(3, &"noon".to_owned(), &mut batch);
        cx.lie(to, cx.proposal(proposal.view, proposal.seq, batch.into()));
    }
}

#[test]
fn level_1_ignores_a_malformed_stamp_as_the_first_release_does() {
    for (level, is_refused) in [(Level::FIRST, false), (Level::NEWEST, true)] {
        let (mut world, client) = deploy_with(1, Config { level, ..Config::with_groups(&[]) });
        world.corrupt(0, Box::new(Scribbler));
        world.put(client);
        assert_eq!(is_reported(&world, &[1, 2, 3], 0, "invalid batch"), is_refused);
        world.conclude(&[client]);
    }
}

#[test]
fn from_level_2_a_refusal_is_ordered_without_its_text_and_answered_with_one() {
    for (level, has_text) in [(Level::FIRST, true), (Level::NEWEST, false)] {
        let (mut world, client) = deploy_with(2, Config { level, ..Config::with_groups(&[GroupShape::RC]) });
        let is_commit =
            |packet: &spider_sim::Packet| matches!(packet.message.kind, Some(message::Kind::CommitChannel(_)));
        let sent = tap(&mut world, is_commit, |_| Fate::Pass);
        world.command(workload::remove_client(&world, client));
        let Err(CallError::Refused(refusal)) = world.attempt(client, Operation::Put(REGISTER)) else {
            panic!("it wrote")
        };
        assert!(refusal.message.contains("is revoked"), "{refusal:?}");
        let says_so =
            |packet: &spider_sim::Packet| packet.message.encode_to_vec().windows(10).any(|text| text == b"is revoked");
        assert_eq!(sent.borrow().iter().any(says_so), has_text);
    }
}
