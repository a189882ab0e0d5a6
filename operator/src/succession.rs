//! How an execution group moves from one incarnation to the next.
//!
//! An incarnation gets its keys, then its place in the registry, and only then volumes and pods. So one that has
//! volumes and is not in the registry has been removed. Nothing else is remembered between passes.

use std::collections::BTreeMap;

use spider_client::proto::Group;

use crate::conditions::{Problem, Result};
use crate::names::annotation;
use crate::platform::{Child, Children, Kind, Owner};
use crate::resources::{Shape, secret};
use crate::site::Site;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Unregistered,
    Joining,
    Active,
}

/// An incarnation of which this namespace has something.
#[derive(Clone, Debug)]
pub struct Held {
    pub number: u64,
    pub shape: Shape,
    pub standing: Standing,
    pub has_volumes: bool,
    /// It has StatefulSets. One without was kept from an earlier resource, and its volumes are not ours to delete.
    pub in_use: bool,
}

impl Held {
    /// Has keys, and may or may not get into the registry with them.
    fn is_draft(&self) -> bool {
        self.standing == Standing::Unregistered && !self.has_volumes && !self.in_use
    }
}

/// One group, as Kubernetes and the registry have it.
pub struct View {
    pub held: Vec<Held>,
    /// Above every number that an object or the registry has.
    pub next_number: u64,
    /// The registry's entries for this name in this region.
    ours: Vec<Group>,
    others: Vec<Group>,
    name: String,
}

impl View {
    pub fn new(children: &Children, owner: &Owner, site: &Site, groups: Vec<Group>) -> Self {
        let is_ours = |group: &Group| group.name == owner.name && group.region == site.spec.region;
        let (ours, others): (Vec<_>, _) = groups.into_iter().partition(is_ours);
        let numbers = children.of(owner).filter_map(Child::incarnation).chain(ours.iter().map(|one| one.incarnation));
        let next_number = numbers.max().unwrap_or(0).saturating_add(1);
        let held = recover(children.of(owner), &site.genesis.cluster_id().to_string(), &ours);
        Self { held, next_number, ours, others, name: owner.name.clone() }
    }

    pub fn registered(&self, number: u64) -> Option<&Group> {
        self.ours.iter().find(|group| group.incarnation == number)
    }

    pub fn holds_only_copy(&self, number: u64) -> bool {
        let active = self.ours.iter().chain(&self.others).filter(|group| group.active).count();
        active == 1 && self.registered(number).is_some_and(|group| group.active)
    }

    pub fn require_name_is_free(&self) -> Result {
        self.others.iter().find(|group| group.name == self.name).map_or(Ok(()), |group| {
            let message = format!("region {} has a group named {}; use another name", group.region, group.name);
            Err(Problem::new("NameTaken", message))
        })
    }

    /// Whether the target is active, and if not, whether it can become so.
    pub fn judge(&self, target: u64, site: &Site) -> Result<String> {
        let Some(target) = self.registered(target) else {
            return Err(Problem::new("Joining", "a new incarnation is being added"));
        };
        let (name, number) = (&self.name, target.incarnation);
        let is_stray = |group: &&Group| !self.held.iter().any(|held| held.number == group.incarnation);
        let stray = self.ours.iter().find(is_stray).map(|group| {
            let number = group.incarnation;
            format!("incarnation {number} of {name} is in the registry and does not run here; see spider group remove")
        });
        if target.active {
            return Ok(format!(
                "incarnation {number} is active{}",
                stray.map(|text| format!("; {text}")).unwrap_or_default()
            ));
        }
        let sources = || self.ours.iter().chain(&self.others).filter(|group| group.active);
        let is_exposed = |group: &Group| group.members.iter().any(|member| !member.external_address.is_empty());
        let is_reachable = |group: &Group| match group.region == site.spec.region {
            true => group.name != *name || !is_stray(&group),
            false => is_exposed(group),
        };
        match sources().next().filter(|_| !sources().any(is_reachable)) {
            None => Err(Problem::new("Joining", format!("incarnation {number} is fetching the data"))),
            Some(source) => {
                let unexposed = || format!("set expose in the SpiderCluster of region {}", source.region);
                let message = format!("no group with the data can be reached: {}", stray.unwrap_or_else(unexposed));
                Err(Problem::new("NoSource", message))
            }
        }
    }
}

/// Recovers incarnations from a group's objects, and from the registry's entries for its name and region.
fn recover<'a>(children: impl Iterator<Item = &'a Child>, cluster_id: &str, registered: &[Group]) -> Vec<Held> {
    let mut objects = BTreeMap::<u64, Vec<&Child>>::new();
    for child in children.filter(|child| child.annotation(annotation::CLUSTER_ID) == Some(cluster_id)) {
        if let Some(number) = child.incarnation().filter(|_| !child.is_terminating()) {
            objects.entry(number).or_default().push(child);
        }
    }
    let held = |(number, objects): (u64, Vec<&Child>)| {
        let of_kind = |kind| objects.iter().filter(move |child| child.kind == kind);
        // Another installation under the same region name may have taken the number.
        let has_our_keys = |group: &&Group| {
            let mut keys = of_kind(Kind::Secret).filter_map(|child| secret::read_key(child).ok());
            keys.all(|key| group.members.iter().any(|member| member.key == key.public_key().to_bytes()))
        };
        Some(Held {
            number,
            shape: objects.iter().find_map(|child| serde_json::from_str(child.annotation(annotation::SHAPE)?).ok())?,
            standing: match registered.iter().find(|group| group.incarnation == number).filter(has_our_keys) {
                None => Standing::Unregistered,
                Some(group) if group.active => Standing::Active,
                Some(_) => Standing::Joining,
            },
            has_volumes: of_kind(Kind::PersistentVolumeClaim).next().is_some(),
            in_use: of_kind(Kind::StatefulSet).next().is_some(),
        })
    };
    objects.into_iter().filter_map(held).collect()
}

/// The incarnation that meets the spec, if there is one yet.
pub fn target<'a>(held: &'a [Held], shape: &Shape) -> Option<&'a Held> {
    let usable = held.iter().filter(|one| one.standing != Standing::Unregistered || one.is_draft());
    usable.filter(|one| one.shape == *shape).max_by_key(|one| (one.standing, one.number))
}

/// What becomes of an incarnation that is not the target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It serves until the target can.
    Run,
    Deregister,
    /// Its objects go, volumes and keys included.
    Delete,
    Leave,
}

/// `target_serves` means that the target is active, with every replica ready.
pub fn fate(other: &Held, all: &[Held], target_serves: bool) -> Fate {
    let data_is_elsewhere = all.iter().any(|one| one.standing == Standing::Active);
    match other.standing {
        Standing::Active if !target_serves => Fate::Run,
        Standing::Active | Standing::Joining => Fate::Deregister,
        Standing::Unregistered if other.is_draft() || (other.in_use && data_is_elsewhere) => Fate::Delete,
        Standing::Unregistered => Fate::Leave,
    }
}

#[cfg(test)]
mod tests {
    use Fate::*;
    use Standing::*;
    use spider_client::proto::Member;

    use super::*;
    use crate::fixtures;

    fn shape(replicas: usize) -> Shape {
        Shape { replicas, ..Shape::default() }
    }

    fn running(number: u64, replicas: usize, standing: Standing) -> Held {
        Held { number, shape: shape(replicas), standing, has_volumes: true, in_use: true }
    }

    fn check(held: &[Held], replicas: usize, ready: bool, expected: Option<u64>, fates: &[Fate]) {
        let target = target(held, &shape(replicas));
        let serves = ready && target.is_some_and(|target| target.standing == Active);
        let number = target.map(|target| target.number);
        let others = held.iter().filter(|one| Some(one.number) != number);
        assert_eq!((number, others.map(|one| fate(one, held, serves)).collect()), (expected, fates.to_vec()));
    }

    #[test]
    fn the_old_incarnation_goes_only_after_its_successor_serves() {
        check(&[running(1, 3, Active)], 5, true, None, &[Run]);
        check(&[running(1, 3, Active), running(2, 5, Joining)], 5, true, Some(2), &[Run]);
        check(&[running(1, 3, Active), running(2, 5, Active)], 5, false, Some(2), &[Run]);
        check(&[running(1, 3, Active), running(2, 5, Active)], 5, true, Some(2), &[Deregister]);
        check(&[running(1, 3, Unregistered), running(2, 5, Active)], 5, true, Some(2), &[Delete]);
    }

    #[test]
    fn a_further_change_abandons_a_joining_successor() {
        let held = [running(1, 3, Active), running(2, 5, Joining)];
        check(&held, 3, true, Some(1), &[Deregister]);
        check(&held, 7, true, None, &[Run, Deregister]);
    }

    #[test]
    fn k12_kept_volumes_resume_or_stay() {
        let kept = |standing| Held { in_use: false, ..running(1, 3, standing) };
        check(&[kept(Active)], 3, false, Some(1), &[]);
        check(&[kept(Unregistered)], 3, false, None, &[Leave]);
        check(&[kept(Unregistered), running(2, 3, Active)], 3, true, Some(2), &[Leave]);
    }

    #[test]
    fn an_incarnation_removed_by_someone_else_keeps_its_data_until_another_has_it() {
        check(&[running(1, 3, Unregistered), running(2, 3, Joining)], 3, true, Some(2), &[Leave]);
    }

    #[test]
    fn a_group_with_no_reachable_source_says_so() {
        let (site, owner) = (fixtures::site("{region: tokyo}"), fixtures::owner());
        let judge = |external_address: &str| {
            let ours = Group { name: owner.name.clone(), region: "tokyo".into(), incarnation: 1, ..Group::default() };
            let members = vec![Member { external_address: external_address.into(), ..Member::default() }];
            let source = Group { name: "v".into(), region: "virginia".into(), active: true, members, ..ours.clone() };
            let view = View::new(&Children::default(), &owner, &site, vec![ours, source]);
            View { held: vec![running(1, 3, Joining)], ..view }.judge(1, &site).unwrap_err()
        };
        assert_eq!(judge("192.0.2.1:7400").reason, "Joining");
        assert!(judge("").message.ends_with("set expose in the SpiderCluster of region virginia"));
    }

    #[test]
    fn keys_written_before_a_crash_are_used_or_dropped() {
        let draft = |number| Held { has_volumes: false, in_use: false, ..running(number, 3, Unregistered) };
        check(&[draft(1)], 3, false, Some(1), &[]);
        check(&[draft(1), draft(2)], 3, false, Some(2), &[Delete]);
        check(&[draft(1)], 5, false, None, &[Delete]);
    }
}
