//! Asking every replica how it is.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_core::crypto::PublicKey;
use spider_core::node::Peer;
use spider_net::Event;
use spider_net::config::AgreementAddress;
use spider_proto::message::Kind;
use spider_proto::{Empty, Group, Member, ReplicaStatus, Welcome};

use crate::engine::{Engine, key_of};
use crate::{Client, Error};

/// How long a replica that is frozen or cut off holds up the report, once another has answered.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Status {
    /// In the order of the genesis.
    pub agreement: Vec<ReplicaReport>,
    /// The groups of the certified directory. Empty if the replicas that answered could not give one.
    pub groups: Vec<GroupReport>,
    /// The version of that directory.
    pub directory_version: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct GroupReport {
    pub group: Group,
    /// In the order of the group's members.
    pub replicas: Vec<ReplicaReport>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ReplicaReport {
    pub member: Member,
    /// The address that was dialled.
    pub address: String,
    /// The replica's own word, which nobody has voted on, or why it gave none.
    pub status: Result<ReplicaStatus, String>,
}

impl Client {
    /// Asks every replica of the genesis and the directory at once. It fails only if none answers.
    pub async fn status(&self) -> Result<Status, Error> {
        // It has links of its own, so that the client's calls keep to their group.
        let mut survey = Survey { engine: Engine::new(self.config().clone()), answers: BTreeMap::new() };
        if let Ok(known) = self.with_timeout(Duration::ZERO).directory().await {
            let (now, from) = (survey.engine.clock.now(), self.config().genesis.agreement_keys()[0]);
            survey.engine.core.handle(now, from, Kind::Directory(known.certificate).into());
        }
        survey.run(self.timeout()).await
    }
}

struct Survey {
    engine: Engine,
    answers: BTreeMap<PublicKey, ReplicaStatus>,
}

impl Survey {
    async fn run(mut self, timeout: Duration) -> Result<Status, Error> {
        let (mut deadline, mut dialled, mut refusal) = (timeout, None, None);
        loop {
            let mut linked = Vec::new();
            self.engine.receive(|event| match event {
                Event::Connected(peer) => linked.push(*peer),
                Event::Message(peer, message) => match &message.kind {
                    Some(Kind::Status(status)) => drop(self.answers.insert(key_of(*peer), status.clone())),
                    Some(Kind::Welcome(Welcome { refusal: Some(reason), .. })) => refusal = Some(reason.clone()),
                    _ => {}
                },
                Event::Disconnected(_) => {}
            });
            self.engine.flush();
            linked.into_iter().for_each(|peer| self.ask(peer));
            let (report, now) = (self.report(), self.engine.clock.now().monotonic);
            if dialled.replace(report.directory_version) != Some(report.directory_version) {
                let members: Vec<Member> = report.replicas().map(|replica| replica.member.clone()).collect();
                self.engine.network.dial(&members, &self.engine.config.seeds);
            }
            if let Some(error) = self.engine.wrong_cluster() {
                return Err(error);
            }
            if !self.answers.is_empty() || refusal.is_some() {
                deadline = deadline.min(now + PATIENCE);
            }
            if now >= deadline || self.is_complete(&report) {
                return match refusal {
                    _ if !self.answers.is_empty() => Ok(report),
                    Some(refusal) => Err(Error::Refused(refusal)),
                    None => Err(Error::Unreachable { timeout, failures: self.engine.failures() }),
                };
            }
            self.engine.wait(deadline).await;
        }
    }

    fn ask(&mut self, peer: Peer) {
        let version = self.engine.core.directory().map_or(0, |(directory, _)| directory.version);
        self.engine.network.send(peer, Kind::AskDirectory(version).into());
        self.engine.network.send(peer, Kind::AskStatus(Empty {}).into());
    }

    fn is_complete(&self, report: &Status) -> bool {
        let settled = |replica: &ReplicaReport| replica.status.is_ok() || self.failure(&replica.member).is_some();
        report.directory_version.is_some() && !self.answers.is_empty() && report.replicas().all(settled)
    }

    fn failure(&self, member: &Member) -> Option<&spider_net::DialFailure> {
        let key = PublicKey::parse(&member.key);
        self.engine.network.failures().find(|failure| failure.key == key && failure.tried_all)
    }

    fn report(&self) -> Status {
        let (config, directory) = (&self.engine.config, self.engine.core.directory().map(|(directory, _)| directory));
        let registered = |member: Member| {
            let mut moved = directory.into_iter().flat_map(|directory| &directory.agreement);
            moved
                .find(|moved| moved.key == member.key)
                .map_or(member.clone(), |moved| Member { name: member.name, ..moved.clone() })
        };
        let agreement = AgreementAddress::members(&config.agreement, &config.genesis).into_iter().map(registered);
        let group = |group: &Group| GroupReport {
            replicas: group.members.iter().map(|member| self.replica(member.clone())).collect(),
            group: group.clone(),
        };
        Status {
            agreement: agreement.map(|member| self.replica(member)).collect(),
            groups: directory.into_iter().flat_map(|directory| &directory.groups).map(group).collect(),
            directory_version: directory.map(|directory| directory.version),
        }
    }

    fn replica(&self, member: Member) -> ReplicaReport {
        let answer = PublicKey::parse(&member.key).and_then(|key| self.answers.get(&key)).cloned();
        let why_not =
            || self.failure(&member).map_or("it did not answer in time".into(), |failure| failure.reason.clone());
        let address = self.engine.network.address_of(&member).unwrap_or_default();
        ReplicaReport { status: answer.ok_or_else(why_not), address, member }
    }
}

impl Status {
    /// The agreement replicas, and then those of each group.
    pub fn replicas(&self) -> impl Iterator<Item = &ReplicaReport> {
        self.agreement.iter().chain(self.groups.iter().flat_map(|group| &group.replicas))
    }
}
