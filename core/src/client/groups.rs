//! Which replicas a client talks to, and which group it uses for what.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spider_proto::{Certificate, Directory, Hello, Member, Refusal, Welcome, message};

use super::welcomes::Welcomes;
use crate::crypto::{PublicKey, Signer};
use crate::genesis::Genesis;
use crate::level::{Level, Rule};
use crate::outbox::{Offence, Outbox, detach_message};
use crate::quorum::execution_faults;
use crate::registry::{DirectoryTracker, labelled, member_keys};
use crate::types::{GroupId, Seq};

const HELLO_PERIOD: Duration = Duration::from_secs(2);
/// While calls wait for a group to welcome the client.
const EAGER_HELLO_PERIOD: Duration = Duration::from_millis(100);
/// A replica that has not answered for this long is taken to be gone.
const WELCOME_LIFE: Duration = Duration::from_secs(5);
/// Groups that lose home together notice it within this of each other.
const STILL_GRACE: Duration = Duration::from_secs(1);
/// How long the preferred groups get to answer before all are tried.
const SEARCH_AFTER: Duration = Duration::from_secs(1);
/// How long a group that failed is avoided, and how long links outlive their use.
const MEMORY: Duration = Duration::from_secs(30);
/// A client that was just added may not yet be known in a distant region.
const REFUSAL_GRACE: Duration = Duration::from_millis(700);

const MAX_REFUSAL_BYTES: usize = 4096;

/// Each has a group of its own, so that weak reads stay local while writes have to go elsewhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Purpose {
    Ordered,
    Weak,
    Commands,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Target {
    pub id: GroupId,
    /// Of the agreement group's members. Replies are counted within one.
    era: u64,
    pub keys: Vec<PublicKey>,
    pub faults: usize,
    is_local: bool,
}

impl Target {
    pub fn is(&self, other: &Self) -> bool {
        (self.id, self.era) == (other.id, other.era)
    }
}

#[derive(Default)]
struct Choice {
    group: Option<GroupId>,
    /// Since when calls have waited without a group that works.
    wanting_since: Option<Duration>,
    avoided: BTreeMap<GroupId, Duration>,
    /// Since when calls have waited for the group to stop refusing this client.
    refused_since: Option<Duration>,
    /// When that wait last ended. It ends for every queue, or the busiest would keep the others waiting.
    refused_at: Option<Duration>,
}

#[derive(Default)]
struct Link {
    greeted: Option<Duration>,
    welcome: Option<(Welcome, Duration)>,
    backed_up_at: Option<Duration>,
}

pub(super) struct Groups {
    pub genesis: Genesis,
    region: String,
    pub directory: DirectoryTracker,
    /// The agreement group, then every active group.
    targets: Vec<Target>,
    choices: [Choice; 3],
    links: BTreeMap<PublicKey, Link>,
    /// The groups that are dialled, and until when.
    dialled: BTreeMap<GroupId, Duration>,
    pub members: (u64, Vec<Member>),
    /// Since when each group is known to stand still.
    still_since: BTreeMap<GroupId, Duration>,
}

impl Groups {
    pub fn new(genesis: Genesis, region: String, now: Duration) -> Self {
        let (directory, targets, choices, links, dialled, members, still_since) = Default::default();
        let mut groups = Self { genesis, region, directory, targets, choices, links, dialled, members, still_since };
        groups.dialled.insert(GroupId::AGREEMENT, now);
        groups.follow_directory();
        groups
    }

    pub fn connected(&mut self, replica: PublicKey) {
        self.links.insert(replica, Link::default());
    }

    pub fn disconnected(&mut self, replica: &PublicKey) {
        self.links.remove(replica);
    }

    pub fn is_connected(&self, replica: &PublicKey) -> bool {
        self.links.contains_key(replica)
    }

    pub fn on_welcome(&mut self, now: Duration, from: &PublicKey, welcome: &Welcome) {
        let mut welcome = detach_message(welcome);
        welcome
            .refusal
            .iter_mut()
            .filter(|it| it.message.len() > MAX_REFUSAL_BYTES)
            .for_each(|it| it.message = "".into());
        if let Some(link) = self.links.get_mut(from) {
            link.welcome = Some((welcome, now));
        }
    }

    pub fn on_backed_up(&mut self, now: Duration, replica: &PublicKey) {
        self.links.get_mut(replica).into_iter().for_each(|link| link.backed_up_at = Some(now));
    }

    /// Whether large messages are crossing slowly, to or from f+1 replicas and so a correct one.
    pub fn is_backed_up(&self, now: Duration, target: &Target) -> bool {
        let times = target.keys.iter().filter_map(|key| self.links.get(key)?.backed_up_at);
        times.filter(|at| now < *at + HELLO_PERIOD).count() > target.faults
    }

    pub fn on_directory(&mut self, certificate: &Certificate, signer: &Signer) -> Result<(), Offence> {
        if self.directory.offer(certificate, &self.genesis, signer)? {
            self.follow_directory();
        }
        Ok(())
    }

    pub fn on_chain(&mut self, handovers: &[Certificate], signer: &Signer) -> Result<(), Offence> {
        let era = self.genesis.era();
        let followed = self.genesis.follow(handovers, signer);
        if self.genesis.era() > era {
            // The new members are asked for their directory and their welcome at once.
            self.links.values_mut().for_each(|link| link.greeted = None);
            self.choices.iter_mut().for_each(|choice| _ = choice.avoided.remove(&GroupId::AGREEMENT));
            self.follow_directory();
        }
        followed.map_err(|_| Offence::Unexpected)
    }

    fn follow_directory(&mut self) {
        let (keys, faults) = (self.genesis.agreement_keys().to_vec(), self.genesis.faults());
        let active = self.directory.groups().iter().filter(|group| group.active).map(|group| Target {
            id: GroupId(group.id),
            era: 0,
            keys: member_keys(group),
            faults: execution_faults(group.members.len()),
            is_local: group.region == self.region,
        });
        let home = Target { id: GroupId::AGREEMENT, era: self.genesis.era(), keys, faults, is_local: true };
        self.targets = [home].into_iter().chain(active).collect();
        self.list_members();
    }

    fn list_members(&mut self) {
        let groups = self.directory.groups().iter().filter(|group| self.dialled.contains_key(&GroupId(group.id)));
        let mut members: Vec<Member> = groups.flat_map(|group| group.members.clone()).collect();
        if self.dialled.contains_key(&GroupId::AGREEMENT) {
            let (agreement, learners) = self.directory.home(&self.genesis);
            members.extend(labelled(learners, "learner", &agreement).into_iter().chain(agreement));
        }
        if members != self.members.1 {
            self.members = (self.members.0 + 1, members);
        }
    }

    fn candidates(&self, purpose: Purpose) -> &[Target] {
        let (agreement, groups) = self.targets.split_at(1);
        if purpose == Purpose::Commands || self.genesis.hosts_application() { agreement } else { groups }
    }

    pub fn target(&self, purpose: Purpose) -> Option<&Target> {
        self.candidates(purpose).iter().find(|target| Some(target.id) == self.choices[purpose as usize].group)
    }

    pub fn is_listed(&self, group: &Target) -> bool {
        self.targets.iter().any(|target| target.is(group))
    }

    pub fn lacks_groups(&self) -> bool {
        self.directory.get().is_some() && self.candidates(Purpose::Weak).is_empty()
    }

    /// Whether it is known that the cluster has no other way for them.
    pub fn orders_strong_reads(&self) -> bool {
        let lacks_rule = |(directory, _): (&Directory, _)| !Level::new(directory.level).has(Rule::UnorderedReads);
        self.genesis.hosts_application() || self.directory.get().is_some_and(lacks_rule)
    }

    fn welcome(&self, now: Duration, replica: &PublicKey) -> Option<&(Welcome, Duration)> {
        let Link { welcome, backed_up_at, .. } = self.links.get(replica)?;
        welcome.as_ref().filter(|(_, at)| now < backed_up_at.unwrap_or_default().max(*at) + WELCOME_LIFE)
    }

    pub fn has_welcome(&self, now: Duration, replica: &PublicKey) -> bool {
        self.welcome(now, replica).is_some()
    }

    fn welcomes(&self, now: Duration, target: &Target) -> Welcomes<'_> {
        Welcomes { heard: target.keys.iter().filter_map(|key| self.welcome(now, key)).collect(), faults: target.faults }
    }

    pub fn birth(&self, now: Duration, target: &Target) -> Option<Seq> {
        self.welcomes(now, target).birth()
    }

    pub fn standstill(&self, now: Duration) -> Option<Duration> {
        self.welcomes(now, self.target(Purpose::Weak)?).standstill()
    }

    /// Whether time stands still in the group, and another has got further. That other must be moving, or already in
    /// use: when home is away all groups stop, and a batch more or less is not worth the distance.
    fn is_left_behind(&self, now: Duration, purpose: Purpose, target: &Target) -> bool {
        let Some(since) = self.still_since.get(&target.id) else { return false };
        let reached = |other: &Target| match self.choices[purpose as usize].group == Some(other.id) {
            true => self.welcomes(now, other).seq(),
            false => self.welcomes(now, other).moving_after(*since + STILL_GRACE),
        };
        self.candidates(purpose).iter().filter_map(reached).max() > self.welcomes(now, target).seq()
    }

    /// Asks for fresh welcomes, since the last ones gave a birth that is no longer admitted.
    pub fn forget_births(&mut self) {
        self.links.values_mut().for_each(|link| *link = Link::default());
    }

    /// Whether calls may be sent. If not, they wait, or fail with a refusal that has lasted.
    pub fn admission(&mut self, now: Duration, purpose: Purpose) -> Result<Option<Target>, Refusal> {
        let Some(target) = self.target(purpose).cloned() else { return Ok(None) };
        let (refusal, choice) = (self.welcomes(now, &target).refusal(), &mut self.choices[purpose as usize]);
        let Some(refusal) = refusal else {
            choice.refused_since = None;
            return Ok(Some(target));
        };
        if choice.refused_at != Some(now) && now < *choice.refused_since.get_or_insert(now) + REFUSAL_GRACE {
            return Ok(None);
        }
        (choice.refused_since, choice.refused_at) = (None, Some(now));
        Err(refusal)
    }

    /// The group has let a call wait for too long.
    pub fn avoid(&mut self, now: Duration, purpose: Purpose, group: GroupId) {
        self.choices[purpose as usize].avoided.insert(group, now + MEMORY);
    }

    /// Picks a group for each purpose, dials what that takes, and greets. `busy` tells which purposes have calls.
    pub fn choose(&mut self, now: Duration, busy: [bool; 3], instance: u64, out: &mut Outbox) {
        let still = self.targets.iter().filter(|target| self.welcomes(now, target).standstill().is_some());
        self.still_since = still.map(|target| (target.id, *self.still_since.get(&target.id).unwrap_or(&now))).collect();
        let mut wanted = BTreeSet::new();
        let mut is_eager = false;
        if self.directory.get().is_none() {
            wanted.insert(GroupId::AGREEMENT);
            is_eager = true;
        }
        for (purpose, is_busy) in [Purpose::Ordered, Purpose::Weak, Purpose::Commands].into_iter().zip(busy) {
            self.choices[purpose as usize].avoided.retain(|_, until| now < *until);
            let (choice, candidates) = (&self.choices[purpose as usize], self.candidates(purpose));
            // Among distant groups, the first to answer is the nearest, and it stays. Of all that failed, the one that
            // did so longest ago gets another try.
            let rank = |target: &&Target| {
                let (failed, is_behind) = (choice.avoided.get(&target.id), self.is_left_behind(now, purpose, target));
                (failed, is_behind, !target.is_local, Some(target.id) != choice.group)
            };
            let best = candidates.iter().filter(|target| self.welcomes(now, target).suffice()).min_by_key(rank);
            let is_poor =
                |best: &Target| choice.avoided.contains_key(&best.id) || self.still_since.contains_key(&best.id);
            let is_wanting = is_busy && best.is_none_or(is_poor);
            let has_waited = choice.wanting_since.is_some_and(|since| since + SEARCH_AFTER <= now);
            let is_searching =
                is_wanting && (has_waited || best.is_some() || !candidates.iter().any(|one| one.is_local));
            if is_busy || purpose != Purpose::Commands {
                let dialled = candidates.iter().filter(|one| is_searching || one.is_local || Some(*one) == best);
                wanted.extend(dialled.map(|target| target.id).chain(is_searching.then_some(GroupId::AGREEMENT)));
            }
            is_eager |= is_busy && best.is_none_or(|best| purpose != Purpose::Weak && self.birth(now, best).is_none());
            let (group, wanting_since) =
                (best.map(|best| best.id), is_wanting.then(|| choice.wanting_since.unwrap_or(now)));
            let choice = &mut self.choices[purpose as usize];
            (choice.group, choice.wanting_since) = (group, wanting_since);
            choice.refused_since = choice.refused_since.filter(|_| is_busy);
            is_eager |= choice.refused_since.is_some();
        }
        let before = self.dialled.len();
        self.dialled.extend(wanted.into_iter().map(|group| (group, now + MEMORY)));
        let added = self.dialled.len() > before;
        if self.dialled.extract_if(.., |_, until| *until <= now).count() > 0 || added {
            self.list_members();
        }
        let directory_version = self.directory.version(&self.genesis);
        let hello = Hello { instance, directory_version, level: Level::NEWEST.number() };
        let period = if is_eager { EAGER_HELLO_PERIOD } else { HELLO_PERIOD };
        for (&key, link) in self.links.iter_mut().filter(|(_, link)| link.greeted.is_none_or(|at| at + period <= now)) {
            link.greeted = Some(now);
            out.send(key, message::Kind::Hello(hello));
        }
    }
}
