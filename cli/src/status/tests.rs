use spider_core::proto::{AgreementStatus, Member, Offence, ReplicaStatus};
use spider_core::quorum::Quorums;

use super::report::{Health, Report};
use super::verdict::{MAX_ACCUSATIONS_PER_WITNESS, Survey, judge, skewed_clocks};

fn survey(name: &str, size: usize) -> Survey {
    let is_agreement = name == "agreement";
    let report = ReplicaStatus {
        seq: 40,
        serving: true,
        caught_up: true,
        checkpoint_seq: 32,
        checkpoint_digest: vec![u8::from(is_agreement); 32].into(),
        agreement: is_agreement.then(|| AgreementStatus { leader: "agreement-0".into(), ..Default::default() }),
        ..Default::default()
    };
    Survey {
        name: name.into(),
        region: name.into(),
        incarnation: 1,
        active: true,
        quorums: is_agreement.then(|| Quorums::new(1, &[false; 4]).unwrap()),
        members: (0..size)
            .map(|index| (Member { name: format!("{name}-{index}"), ..Member::default() }, Ok(report.clone())))
            .collect(),
    }
}

/// Judges a healthy cluster after `change`, which gets the agreement group and Tokyo.
fn judged(change: impl FnOnce(&mut Survey, &mut Survey)) -> Report {
    let (mut agreement, mut tokyo) = (survey("agreement", 4), survey("tokyo", 3));
    change(&mut agreement, &mut tokyo);
    let mut report = judge(String::new(), &agreement, &[tokyo], &[]);
    report.conclude(&[], true);
    report
}

fn report_of(survey: &mut Survey, member: usize) -> &mut ReplicaStatus {
    survey.members[member].1.as_mut().unwrap()
}

fn accuse(survey: &mut Survey, witness: usize, peer: &str) {
    report_of(survey, witness).offences.push(Offence {
        peer: peer.into(),
        reason: "forged\x1b[2J".into(),
        count: 1,
        lie: true,
    });
}

#[test]
fn each_missing_replica_uses_up_a_fault_until_the_group_is_unavailable() {
    let with_missing = |missing| {
        judged(|_, tokyo| tokyo.members[..missing].iter_mut().for_each(|member| member.1 = Err("down".into())))
    };
    let outcome = |report: Report| (report.health, report.groups[0].faults_left);
    assert_eq!(
        [0, 1, 2].map(with_missing).map(outcome),
        [(Health::Healthy, 1), (Health::Degraded, 0), (Health::Unavailable, 0)]
    );
}

#[test]
fn one_replica_cannot_convict_another_however_often_it_says_so() {
    let report = judged(|_, tokyo| (0..100).for_each(|_| accuse(tokyo, 0, "tokyo-1")));
    assert!(!report.suspects[0].proven && !report.groups[0].replicas[1].lying);
    assert_eq!(report.suspects[0].evidence.len(), MAX_ACCUSATIONS_PER_WITNESS);
    assert!(!report.to_string().contains('\x1b'));
}

#[test]
fn witnesses_convict_only_when_f_plus_one_are_of_one_group() {
    let apart = judged(|agreement, tokyo| [agreement, tokyo].into_iter().for_each(|group| accuse(group, 0, "tokyo-1")));
    assert!(!apart.suspects[0].proven);
    let together = judged(|agreement, _| (0..2).for_each(|witness| accuse(agreement, witness, "tokyo-1")));
    assert!(together.groups[0].replicas[1].lying);
    assert_eq!(together.groups[0].faults_left, 0);
}

#[test]
fn an_outvoted_digest_convicts_and_an_older_checkpoint_does_not() {
    let report = judged(|_, tokyo| report_of(tokyo, 2).checkpoint_digest = vec![9; 32].into());
    assert!(report.groups[0].replicas[2].lying);
    let report = judged(|_, tokyo| {
        report_of(tokyo, 2).checkpoint_digest = vec![9; 32].into();
        report_of(tokyo, 2).checkpoint_seq = 16;
    });
    assert!(report.healthy);
}

#[test]
fn a_group_that_is_cut_off_is_behind_although_it_feels_well() {
    let with_agreement_ahead = |batches: u64, time_ms| {
        judged(|agreement, _| {
            for member in 0..4 {
                report_of(agreement, member).seq += batches;
                report_of(agreement, member).time_ms = time_ms;
            }
        })
    };
    assert!(with_agreement_ahead(500, 1000).healthy && with_agreement_ahead(1, 60_000).healthy);
    let report = with_agreement_ahead(60, 60_000);
    assert_eq!((report.health, report.groups[0].lag), (Health::Degraded, Some(60)));
    assert_eq!(report.problems[0], "tokyo-0 is behind: its last batch is 60 s older than the newest");
}

#[test]
fn one_report_moves_neither_the_leader_nor_the_lag() {
    let report = judged(|agreement, _| {
        report_of(agreement, 3).seq = u64::MAX;
        report_of(agreement, 3).agreement =
            Some(AgreementStatus { view: 7, leader: "agreement-3".into(), ..Default::default() });
    });
    assert_eq!((report.agreement.leader.as_deref(), report.groups[0].lag), (Some("agreement-0"), Some(0)));
}

#[test]
fn a_clock_beyond_the_bound_is_named_with_its_skew() {
    let mut agreement = survey("agreement", 4);
    for (member, skew_ms) in [(0, 1000), (1, -60_000), (2, i64::MIN)] {
        report_of(&mut agreement, member).agreement.as_mut().unwrap().clock_skew_ms = skew_ms;
    }
    let notes = skewed_clocks(&agreement, 1000);
    assert_eq!(notes.len(), 2);
    assert!(notes[0].starts_with("the clock of agreement-1 is 1m behind"), "{notes:?}");
}
