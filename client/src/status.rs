//! Asking every replica how it is.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_core::crypto::PublicKey;
use spider_core::node::Peer;
use spider_net::Event;
use spider_net::config::AgreementAddress;
use spider_proto::message::Kind;
use spider_proto::{Directory, Empty, Group, Member, ReplicaStatus, Welcome};

use crate::engine::{Engine, key_of};
use crate::{Client, Error, Genesis};

/// How long a replica that is frozen or cut off holds up the report, once another has answered.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Status {
    /// As of the newest era that a replica has shown.
    pub genesis: Genesis,
    /// That era's members, in its order.
    pub agreement: Vec<ReplicaReport>,
    /// The newcomers of a proposed era.
    pub learners: Vec<ReplicaReport>,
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
    /// Asks every replica of the era and the directory at once. It fails only if none answers.
    pub async fn status(&self) -> Result<Status, Error> {
        // It has links of its own, so that the client's calls keep to their group.
        let known = self.with_timeout(Duration::ZERO).directory().await;
        let mut survey = Survey { engine: Engine::beside(self).await, answers: BTreeMap::new() };
        if let Ok(known) = known {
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
        let (mut deadline, mut dialled, mut refusal) = (timeout, None::<Vec<Member>>, None);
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
            let members: Vec<Member> = report.everyone().map(|replica| replica.member.clone()).collect();
            if dialled.as_ref() != Some(&members) {
                self.engine.network.dial(dialled.insert(members), &self.engine.config.seeds);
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
        let version = self.directory_of_era().map_or(0, |directory| directory.version);
        self.engine.network.send(peer, Kind::AskDirectory(version).into());
        self.engine.network.send(peer, Kind::AskStatus(Empty {}).into());
    }

    fn directory_of_era(&self) -> Option<&Directory> {
        let directory = self.engine.core.directory().map(|(directory, _)| directory);
        directory.filter(|directory| directory.era == self.engine.config.genesis.era())
    }

    fn is_complete(&self, report: &Status) -> bool {
        let settled = |replica: &ReplicaReport| replica.status.is_ok() || self.failure(&replica.member).is_some();
        let newest_era = self.answers.values().map(|answer| answer.era).max();
        newest_era.is_some_and(|era| era <= report.genesis.era())
            && self.directory_of_era().is_some()
            && report.everyone().all(settled)
    }

    fn failure(&self, member: &Member) -> Option<&spider_net::DialFailure> {
        let key = PublicKey::parse(&member.key);
        self.engine.network.failures().find(|failure| failure.key == key && failure.tried_all)
    }

    fn report(&self) -> Status {
        let (config, directory) = (&self.engine.config, self.engine.core.directory().map(|(directory, _)| directory));
        let (genesis, learners) = (&config.genesis, self.directory_of_era().map(|directory| &directory.learners));
        // A config names the members of its own era, and era 0 has no other addresses.
        let configured = AgreementAddress::members(&config.agreement, genesis);
        let addressed =
            |(member, configured): (Member, Member)| if member.address.is_empty() { configured } else { member };
        let agreement = genesis.members(directory).into_iter().zip(configured).map(addressed);
        let group = |group: &Group| GroupReport {
            replicas: group.members.iter().map(|member| self.replica(member.clone())).collect(),
            group: group.clone(),
        };
        Status {
            genesis: genesis.clone(),
            agreement: agreement.map(|member| self.replica(member)).collect(),
            learners: learners.into_iter().flatten().map(|member| self.replica(member.clone())).collect(),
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
    fn everyone(&self) -> impl Iterator<Item = &ReplicaReport> {
        self.replicas().chain(&self.learners)
    }

    /// The agreement replicas, and then those of each group.
    pub fn replicas(&self) -> impl Iterator<Item = &ReplicaReport> {
        self.agreement.iter().chain(self.groups.iter().flat_map(|group| &group.replicas))
    }
}
