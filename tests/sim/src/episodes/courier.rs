//! The admin's links to every replica that holds the application's state, for backups and restores.

use spider_core::backup::{Origin, holders, provenance};
use spider_core::proto::message::Kind;
use spider_core::proto::{Basis, Certificate, Group};
use spider_core::types::Interval;

use crate::dice::ms;
use crate::world::{NodeId, World};

pub struct Courier {
    directory: Option<Certificate>,
    /// The directory's era and version.
    version: (u64, u64),
    pub groups: Vec<Group>,
    round: Interval,
}

impl Courier {
    pub fn new() -> Self {
        Self { directory: None, version: (0, 0), groups: Vec::new(), round: Interval::new(ms(100)) }
    }

    /// Whether it is time to ask again. It then takes up the admin's directory too.
    pub fn is_due(&mut self, world: &mut World) -> bool {
        let is_due = self.round.fire(world.now());
        if is_due
            && let Some((directory, certificate)) = world.certified_directory(world.admin)
            && (directory.era, directory.version) > self.version
        {
            (self.version, self.directory) = ((directory.era, directory.version), Some(certificate.clone()));
            self.groups = holders(&world.era, directory);
            world.open_mailbox(self.groups.iter().flat_map(|group| group.members.clone()).collect());
        }
        is_due
    }

    pub fn members(&self, world: &World) -> Vec<NodeId> {
        self.groups.iter().flat_map(|group| world.machines_of(&group.members)).collect()
    }

    pub fn group_of(&self, world: &World, id: NodeId) -> Option<&Group> {
        self.groups.iter().find(|group| world.machines_of(&group.members).contains(&id))
    }

    pub fn broadcast(&self, world: &mut World, letter: Kind) {
        self.members(world).into_iter().for_each(|id| world.post(id, letter.clone()));
    }

    /// `None` unless the claim's signatures suffice, by the check that a backup file gets.
    pub fn check(&self, world: &World, claim: Certificate, basis: Basis) -> Option<Origin> {
        Origin::check(&provenance(&world.era, self.directory.clone(), claim, basis)).ok()
    }
}
