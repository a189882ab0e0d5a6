//! Turns the replicas' own reports into a verdict. Any f reports of a group may be false, so nothing is taken as a
//! fact on fewer than f+1.

use std::collections::{BTreeMap, BTreeSet};

use spider_core::proto::{Offence, ReplicaStatus};
use spider_core::quorum::{Quorums, execution_faults, vouched};

use super::report::{Agreement, Checkpoint, Evidence, Group, Health, Replica, Report, Suspect};
use crate::output::printable;

/// A liar's report must not push everything else off the screen.
const MAX_ACCUSATIONS_PER_WITNESS: usize = 16;

/// One group, with what each member said of itself or why it said nothing.
pub struct Survey {
    pub name: String,
    pub region: String,
    pub active: bool,
    /// Only the agreement group has them.
    pub quorums: Option<Quorums>,
    pub members: Vec<(String, Result<ReplicaStatus, String>)>,
}

impl Survey {
    fn faults(&self) -> usize {
        self.quorums.as_ref().map_or(execution_faults(self.members.len()), Quorums::faults)
    }

    fn reports(&self) -> impl Iterator<Item = (&str, &ReplicaStatus)> {
        self.members.iter().filter_map(|(name, report)| Some((name.as_str(), report.as_ref().ok()?)))
    }

    /// A sequence number that a correct member has reached.
    fn seq(&self) -> Option<u64> {
        vouched(self.reports().map(|(_, report)| report.seq), self.faults())
    }

    /// The value that most members give, if f+1 do.
    fn agreed<'a, T: Ord>(&'a self, claim: impl Fn(&'a ReplicaStatus) -> Option<T>) -> Option<T> {
        let mut votes = BTreeMap::new();
        for value in self.reports().filter_map(|(_, report)| claim(report)) {
            *votes.entry(value).or_insert(0) += 1;
        }
        votes
            .into_iter()
            .filter(|(_, count)| *count > self.faults())
            .max_by_key(|(_, count)| *count)
            .map(|(value, _)| value)
    }
}

/// `seen` is what this client caught by itself.
pub fn judge(cluster: String, agreement: &Survey, groups: &[Survey], seen: &[Offence]) -> Report {
    let everyone: Vec<&Survey> = [agreement].into_iter().chain(groups).collect();
    let suspects = suspects(&everyone, groups, seen);
    let head = everyone.iter().filter_map(|survey| survey.seq()).max();
    let summarise = |survey| summarise(survey, head, &suspects);
    let leader =
        agreement.agreed(|report| report.agreement.as_ref().map(|status| (status.view, status.leader.as_str())));
    let mut report = Report {
        cluster,
        healthy: false,
        health: Health::Healthy,
        problems: Vec::new(),
        agreement: Agreement {
            leader: leader.map(|(_, name)| printable(name)).filter(|name| !name.is_empty()),
            view: leader.map(|(view, _)| view),
            group: summarise(agreement),
        },
        groups: groups.iter().map(summarise).collect(),
        suspects: Vec::new(),
    };
    report.suspects = suspects;
    let history_full = agreement.agreed(|report| report.agreement.as_ref()?.history_full.then_some(())).is_some();
    report.conclude(history_full);
    report
}

fn summarise(survey: &Survey, head: Option<u64>, suspects: &[Suspect]) -> Group {
    let lag = |seq: u64| head.map(|head| head.saturating_sub(seq));
    let replica = |(name, report): &(String, Result<ReplicaStatus, String>)| {
        let (name, status) = (printable(name), report.as_ref().ok());
        Replica {
            reachable: status.is_some(),
            serving: status.is_some_and(|status| status.serving),
            caught_up: status.is_some_and(|status| status.caught_up),
            lying: suspects.iter().any(|suspect| suspect.proven && suspect.replica == name),
            condition: printable(report.as_ref().map_or_else(|error| error, |status| &status.condition)),
            seq: status.map(|status| status.seq),
            lag: status.and_then(|status| lag(status.seq)),
            revision: status.map(|status| status.revision),
            checkpoint: status
                .and_then(checkpoint)
                .map(|(seq, digest)| Checkpoint { seq, digest: hex::encode(digest) }),
            view_changes: status.and_then(|status| Some(status.agreement.as_ref()?.view_changes)),
            name,
        }
    };
    let replicas: Vec<Replica> = survey.members.iter().map(replica).collect();
    let sound: Vec<usize> =
        (0..replicas.len()).filter(|&index| replicas[index].serving && !replicas[index].lying).collect();
    Group {
        name: printable(&survey.name),
        region: printable(&survey.region),
        state: if survey.active { "active" } else { "joining" },
        faults_tolerated: survey.faults(),
        faults_left: survey.faults().saturating_sub(replicas.len() - sound.len()),
        available: survey.quorums.as_ref().map_or(sound.len() > survey.faults(), |quorums| quorums.is_quorum(sound)),
        lag: survey.seq().and_then(lag),
        replicas,
    }
}

fn checkpoint(report: &ReplicaStatus) -> Option<(u64, &[u8])> {
    let digest = &report.checkpoint_digest[..report.checkpoint_digest.len().min(32)];
    (!digest.is_empty()).then_some((report.checkpoint_seq, digest))
}

fn suspects(everyone: &[&Survey], groups: &[Survey], seen: &[Offence]) -> Vec<Suspect> {
    let replicas: BTreeSet<&str> =
        everyone.iter().flat_map(|survey| &survey.members).map(|(name, _)| name.as_str()).collect();
    let is_lie_of_a_replica = |offence: &&Offence| offence.lie && replicas.contains(offence.peer.as_str());
    let mut files = Files::default();
    for offence in seen.iter().filter(is_lie_of_a_replica) {
        files
            .add(&offence.peer, Evidence { witness: None, what: printable(&offence.reason), count: offence.count })
            .proven = true;
    }
    for survey in everyone {
        let mut witnesses: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
        for (witness, report) in survey.reports() {
            for offence in report.offences.iter().filter(is_lie_of_a_replica).take(MAX_ACCUSATIONS_PER_WITNESS) {
                let accusers = witnesses.entry(&offence.peer).or_default();
                accusers.insert(witness);
                let evidence = Evidence {
                    witness: Some(printable(witness)),
                    what: printable(&offence.reason),
                    count: offence.count,
                };
                files.add(&offence.peer, evidence).proven |= accusers.len() > survey.faults();
            }
        }
        // Execution groups have equal digests at equal sequence numbers. The agreement group's state is its own.
        let peers = if survey.quorums.is_some() { std::slice::from_ref(*survey) } else { groups };
        for (seq, agreed) in peers.iter().filter_map(|peer| peer.agreed(checkpoint)).collect::<BTreeSet<_>>() {
            for (name, report) in survey.reports() {
                if checkpoint(report).is_some_and(|own| own.0 == seq && own.1 != agreed) {
                    let what = format!("its digest of checkpoint {seq} differs from the one that a quorum reports");
                    files.add(name, Evidence { witness: None, what, count: 1 }).proven = true;
                }
            }
        }
    }
    files.0.into_values().collect()
}

#[derive(Default)]
struct Files(BTreeMap<String, Suspect>);

impl Files {
    fn add(&mut self, replica: &str, evidence: Evidence) -> &mut Suspect {
        let new = || Suspect { replica: printable(replica), proven: false, evidence: Vec::new() };
        let suspect = self.0.entry(replica.to_owned()).or_insert_with(new);
        suspect.evidence.push(evidence);
        suspect
    }
}

#[cfg(test)]
mod tests {
    use spider_core::proto::AgreementStatus;

    use super::*;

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
            active: true,
            quorums: is_agreement.then(|| Quorums::new(1, &[false; 4]).unwrap()),
            members: (0..size).map(|index| (format!("{name}-{index}"), Ok(report.clone()))).collect(),
        }
    }

    /// Judges a healthy cluster after `change`, which gets the agreement group and Tokyo.
    fn judged(change: impl FnOnce(&mut Survey, &mut Survey)) -> Report {
        let (mut agreement, mut tokyo) = (survey("agreement", 4), survey("tokyo", 3));
        change(&mut agreement, &mut tokyo);
        judge(String::new(), &agreement, &[tokyo], &[])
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
        let apart =
            judged(|agreement, tokyo| [agreement, tokyo].into_iter().for_each(|group| accuse(group, 0, "tokyo-1")));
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
    fn one_report_moves_neither_the_leader_nor_the_lag() {
        let report = judged(|agreement, _| {
            report_of(agreement, 3).seq = u64::MAX;
            report_of(agreement, 3).agreement =
                Some(AgreementStatus { view: 7, leader: "agreement-3".into(), ..Default::default() });
        });
        assert_eq!((report.agreement.leader.as_deref(), report.groups[0].lag), (Some("agreement-0"), Some(0)));
    }
}
