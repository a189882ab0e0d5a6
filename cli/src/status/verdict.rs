//! Turns the replicas' own reports into a verdict. Any f reports of a group may be false, so nothing is taken as a
//! fact on fewer than f+1.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spider_core::level::Level;
use spider_core::proto::{Member, Offence, ReplicaStatus};
use spider_core::quorum::{Quorums, execution_faults, vouched};

use super::report::{Agreement, Checkpoint, Evidence, Group, Health, Replica, Report, Store, Suspect};
use crate::output::printable;

/// A liar's report must not push everything else off the screen.
pub const MAX_ACCUSATIONS_PER_WITNESS: usize = 16;

/// Well above the time between the first report of a survey and its last.
const STALE_MS: u64 = 5000;

/// One group, with what each member said of itself or why it said nothing.
pub struct Survey {
    pub name: String,
    pub region: String,
    pub incarnation: u64,
    pub active: bool,
    /// Only the agreement group has them.
    pub quorums: Option<Quorums>,
    pub members: Vec<(Member, Result<ReplicaStatus, String>)>,
}

impl Survey {
    fn faults(&self) -> usize {
        self.quorums.as_ref().map_or(execution_faults(self.members.len()), Quorums::faults)
    }

    fn reports(&self) -> impl Iterator<Item = (&str, &ReplicaStatus)> {
        self.members.iter().filter_map(|(member, report)| Some((member.name.as_str(), report.as_ref().ok()?)))
    }

    /// A figure that a correct member has reached.
    fn reached(&self, figure: impl Fn(&ReplicaStatus) -> u64) -> Option<u64> {
        vouched(self.reports().map(|(_, report)| figure(report)), self.faults())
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

/// `seen` is what this client caught by itself. The report is yet to be concluded.
pub fn judge(cluster: String, agreement: &Survey, groups: &[Survey], seen: &[Offence]) -> Report {
    let everyone: Vec<&Survey> = [agreement].into_iter().chain(groups).collect();
    let suspects = suspects(&everyone, groups, seen);
    let furthest =
        |figure: fn(&ReplicaStatus) -> u64| everyone.iter().filter_map(|survey| survey.reached(figure)).max();
    let head = furthest(|report| report.seq).zip(furthest(|report| report.time_ms));
    let summarise = |survey| summarise(survey, head, &suspects);
    let leader =
        agreement.agreed(|report| report.agreement.as_ref().map(|status| (status.view, status.leader.as_str())));
    let mut report = Report {
        cluster,
        healthy: false,
        health: Health::Healthy,
        problems: Vec::new(),
        notes: Vec::new(),
        level: furthest(|report| Level::new(report.level).number().into()),
        store: store(&everyone),
        agreement: Agreement {
            era: 0,
            leader: leader.map(|(_, name)| printable(name)).filter(|name| !name.is_empty()),
            view: leader.map(|(view, _)| view),
            group: summarise(agreement),
        },
        groups: groups.iter().map(summarise).collect(),
        suspects: Vec::new(),
    };
    report.suspects = suspects;
    report
}

/// As the group that has come furthest has it.
fn store(everyone: &[&Survey]) -> Option<Store> {
    let of_group = |survey: &&Survey| {
        let gauge = |name| {
            vouched(survey.reports().filter_map(|(_, report)| report.gauges.get(name).copied()), survey.faults())
        };
        let store = Store {
            used_bytes: gauge("db_bytes")?,
            live_bytes: gauge("live_bytes")?,
            quota_bytes: gauge("quota_bytes")?,
            keys: gauge("keys")?,
            full: gauge("quota_alarm")? > 0,
        };
        survey.active.then(|| (survey.reached(|report| report.seq), store))
    };
    everyone.iter().filter_map(of_group).max_by_key(|(seq, _)| *seq).map(|(_, store)| store)
}

/// Each replica speaks of its own clock alone, so its word will do.
pub fn skewed_clocks(agreement: &Survey, bound_ms: u64) -> Vec<String> {
    let note = |(name, report): (&str, &ReplicaStatus)| {
        let skew_ms = Some(report.agreement.as_ref()?.clock_skew_ms).filter(|skew| skew.unsigned_abs() > bound_ms)?;
        let skew = humantime::format_duration(Duration::from_millis(skew_ms.unsigned_abs()));
        let side = if skew_ms > 0 { "ahead of" } else { "behind" };
        Some(format!("the clock of {} is {skew} {side} its group's; set it, and run NTP", printable(name)))
    };
    agreement.reports().filter_map(note).collect()
}

/// `head` is the newest batch that a correct replica has, and its time.
fn summarise(survey: &Survey, head: Option<(u64, u64)>, suspects: &[Suspect]) -> Group {
    let lag = |seq: u64| head.map(|(head, _)| head.saturating_sub(seq));
    // A replica that is cut off cannot know that it is behind. One batch may be on its way, however rare batches are.
    let staleness = |status: &ReplicaStatus| {
        let behind_ms = head?.1.saturating_sub(status.time_ms);
        (status.caught_up && behind_ms > STALE_MS && lag(status.seq)? > 1)
            .then(|| format!("its last batch is {} s older than the newest", behind_ms / 1000))
    };
    let replica = |(member, report): &(Member, Result<ReplicaStatus, String>)| {
        let (name, status) = (printable(&member.name), report.as_ref().ok());
        let stale = status.and_then(staleness);
        Replica {
            key: hex::encode(&member.key),
            reachable: status.is_some(),
            serving: status.is_some_and(|status| status.serving),
            caught_up: status.is_some_and(|status| status.caught_up) && stale.is_none(),
            lying: suspects.iter().any(|suspect| suspect.proven && suspect.replica == name),
            condition: stale
                .unwrap_or_else(|| printable(report.as_ref().map_or_else(|error| error, |status| &status.condition))),
            seq: status.map(|status| status.seq),
            lag: status.and_then(|status| lag(status.seq)),
            revision: status.map(|status| status.revision),
            checkpoint: status
                .and_then(checkpoint)
                .map(|(seq, digest)| Checkpoint { seq, digest: hex::encode(digest) }),
            damaged_chunks: status.map(|status| status.damaged_chunks),
            repaired_chunks: status.map(|status| status.repaired_chunks),
            forked_era: status.and_then(|status| status.forked_era),
            view_changes: status.and_then(|status| Some(status.agreement.as_ref()?.view_changes)),
            name,
        }
    };
    let replicas: Vec<Replica> = survey.members.iter().map(replica).collect();
    let sound: Vec<usize> =
        (0..replicas.len()).filter(|&index| replicas[index].serving && !replicas[index].lying).collect();
    Group {
        name: printable(&survey.name),
        incarnation: survey.incarnation,
        region: printable(&survey.region),
        state: if survey.active { "active" } else { "joining" },
        faults_tolerated: survey.faults(),
        faults_left: survey.faults().saturating_sub(replicas.len() - sound.len()),
        available: survey.quorums.as_ref().map_or(sound.len() > survey.faults(), |quorums| quorums.is_quorum(sound)),
        lag: survey.reached(|report| report.seq).and_then(lag),
        replicas,
    }
}

fn checkpoint(report: &ReplicaStatus) -> Option<(u64, &[u8])> {
    let digest = &report.checkpoint_digest[..report.checkpoint_digest.len().min(32)];
    (!digest.is_empty()).then_some((report.checkpoint_seq, digest))
}

fn suspects(everyone: &[&Survey], groups: &[Survey], seen: &[Offence]) -> Vec<Suspect> {
    let replicas: BTreeSet<&str> =
        everyone.iter().flat_map(|survey| &survey.members).map(|(member, _)| member.name.as_str()).collect();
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
