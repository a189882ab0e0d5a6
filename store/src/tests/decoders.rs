//! The fuzz targets, on seeded inputs. Each test also checks that enough of them get past the decoder.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::TestRunner;

use super::*;

#[path = "../../../fuzz/src/lib.rs"]
mod targets;

fn check(cases: u32, inputs: impl Strategy<Value = Vec<u8>>, run: fn(&[u8]) -> bool) {
    let accepted = std::cell::Cell::new(0);
    let count = |input: Vec<u8>| {
        accepted.update(|count| count + u32::from(run(&input)));
        Ok(())
    };
    TestRunner::new(seeded(cases)).run(&inputs, count).unwrap();
    assert!(accepted.get() > cases / 20, "only {} inputs were accepted", accepted.get());
}

#[test]
fn no_log_causes_a_panic() {
    check(2000, vec(any::<u8>(), 0..20), targets::log::run);
}

#[test]
fn no_chunk_causes_a_panic() {
    check(2000, vec(prop_oneof![0..4u8, 200..=u8::MAX], 0..100), targets::chunk::run);
}

#[test]
fn no_manifest_causes_a_panic() {
    let sound = prop::sample::select(vec![Manifest::new(Seq(1), Default::default()), newest(&churned(3))]);
    let inputs = (sound, vec(any::<(usize, u8)>(), 0..4)).prop_map(|(sound, edits)| mutate(&sound.encode(), &edits));
    check(2000, inputs, targets::manifest::run);
}

#[test]
fn p16_no_message_causes_a_panic() {
    assert!((0..4).all(|mode| targets::wire::run(&[mode])), "the cluster works when nothing is changed");
    let byte = prop_oneof![4 => 0..2u8, 2 => 0..20u8, 1 => any::<u8>()];
    check(100, vec(byte, 0..2000), targets::wire::run);
}
