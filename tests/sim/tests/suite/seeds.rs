//! Whole random runs.

use spider_sim::{Tally, run};

/// Every seed that ever failed.
const ONCE_FAILED: &[u64] = &[
    57,
    101_516,
    104_130,
    104_149,
    105_575,
    1_003_333,
    1_003_418,
    1_004_968,
    42_044_597_819,
    157_876_872_902,
    157_876_873_133,
    157_876_873_320,
    157_876_874_257,
    157_876_875_945,
    157_876_881_923,
    157_876_882_319,
    157_876_882_723,
    442_041_101_003,
    442_041_101_763,
    484_355_891_835,
    484_355_896_935,
    484_355_900_383,
    680_195_551_391,
    912_345_690_559,
    539_395_574_030,
    539_395_576_753,
    764_807_995_923,
    764_807_998_011,
    39_108_760_317,
    1_010_053_850_498,
    227_946_086_321,
    633_921_599_229,
    633_921_603_637,
    633_921_619_623,
    141_716_896_055,
    860_847_876_663,
    860_847_880_283,
];

#[test]
fn seeds_that_once_failed_pass() {
    for &seed in ONCE_FAILED {
        run(seed).unwrap();
    }
}

/// Any change to the protocol changes what a seed does, so the seeds go on until the rarest feature has turned up.
#[test]
fn fixed_seeds_pass_and_reach_every_feature() {
    let features = [
        "writes",
        "strong reads",
        "weak reads",
        "reads at a past revision",
        "replicas that diverge",
        "watch answers",
        "compactions",
        "writes over the quota",
        "leases seen to end",
        "calls with an unknown outcome",
        "groups removed",
        "view changes",
        "state transfers",
        "storage errors",
        "chunks damaged unread",
        "indexes damaged",
        "stores mended",
        "changes of behaviour",
        "reactions",
        "times with over f wrong clocks",
        "ordered backups",
        "standing backups",
        "stable backups",
        "restores",
        "restores cancelled",
        "commands refused",
        "groups added by a region's admin",
        "revocations",
        "address changes",
        "upgrades",
        "raises refused",
        "raises",
        "raises by force",
        "full histories",
        "revocations with a full history",
        "slow links",
        "large results",
        "full registries",
        "floods from many clients",
        "stores discarded",
        "address changes with a full history",
        "removed replicas that stop",
        "calls timed",
        "faults that last minutes",
        "weak reads while home is away",
        "restarts while home is away",
        "leases timed",
        "eras",
        "eras with a full history",
        "dead members replaced",
        "members that retire",
        "proposals cancelled",
        "words of an ended era",
        "partial accept",
        "false carrier",
        "stale reads",
    ];
    let mut tally = Tally::default();
    for seed in 0..1000 {
        tally.merge(&run(seed).unwrap().tally);
        if features.iter().all(|feature| tally.get(feature) > 0) {
            return;
        }
    }
    let missing: Vec<_> = features.iter().filter(|feature| tally.get(feature) == 0).collect();
    panic!("no {missing:?} in:\n{tally}");
}

#[test]
fn a_seed_always_gives_the_same_run() {
    let summaries = |seeds: [u64; 6]| seeds.map(|seed| run(seed).unwrap());
    let first = summaries([100, 101, 102, 103, 104, 105]);
    // On another thread and in another order, so that nothing left over from an earlier run can hide a difference.
    let mut second = std::thread::spawn(move || summaries([105, 104, 103, 102, 101, 100])).join().unwrap();
    second.reverse();
    assert_eq!(first, second);
    assert_ne!(first[0].fingerprint, first[1].fingerprint);
}
