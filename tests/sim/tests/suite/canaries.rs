//! With a deliberate bug in the protocol, ordinary random seeds must find it.

use spider_core::canary::{Canary, release};
use spider_sim::{Property, run};

/// The search stops at the first find.
const SEEDS: u64 = 2000;

pub fn assert_caught(canary: Canary, by: &[Property]) {
    assert_caught_in(0..SEEDS, canary, by);
}

pub fn assert_caught_in(seeds: impl Iterator<Item = u64>, canary: Canary, by: &[Property]) {
    release(Some(canary));
    let caught = seeds.filter_map(|seed| run(seed).err()).find(|failure| by.iter().any(|&one| failure.breaks(one)));
    release(None);
    let failure = caught.unwrap_or_else(|| panic!("the seeds do not find {canary:?}"));
    println!("{canary:?} is caught: {failure:?}");
    run(failure.seed).expect("the seed passes without the bug");
}

#[test]
fn a_quorum_one_too_small_is_caught() {
    assert_caught(Canary::QuorumOneTooSmall, &[Property::Agreement]);
}

#[test]
fn a_vote_sent_before_its_sync_is_caught() {
    assert_caught(Canary::VoteBeforeSync, &[Property::Durability]);
}

#[test]
fn a_leader_that_censors_in_turns_is_caught() {
    assert_caught(Canary::LagExcusesCensor, &[Property::Promptness, Property::Progress]);
}

#[test]
fn the_abuse_of_rejoin_is_caught() {
    assert_caught(Canary::TrustRejoiners, &[Property::Stability]);
}

#[test]
fn a_channel_that_delivers_on_f_copies_is_caught() {
    assert_caught(Canary::DeliverOnFCopies, &[Property::ExactlyOnce, Property::EqualDigests]);
}

#[test]
fn a_payload_that_is_not_the_one_vouched_for_is_caught() {
    assert_caught(Canary::VouchersMatchAnything, &[Property::ExactlyOnce, Property::EqualDigests]);
}
