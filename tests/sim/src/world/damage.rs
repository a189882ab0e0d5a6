//! Damage that lies unread in running replicas. None of it counts among a group's f faults.

use std::collections::BTreeMap;

use super::{NodeId, Role, World};

impl World {
    /// Damages up to `count` chunks of each correct replica in the group of `member`, and returns how many in all.
    ///
    /// Each chunk keeps one good copy more than the group may still lose replicas.
    pub fn rot_chunks(&mut self, member: NodeId, count: usize) -> u64 {
        // The good copy could be with a member that is about to leave.
        if self.other_era.is_some() && !matches!(self.role(member), Role::Execution { .. }) {
            return 0;
        }
        let (group, faults) = self.group_of(member);
        let sound: Vec<_> = group.iter().copied().filter(|&id| !self.counts_as_fault(id)).collect();
        // Any other fault can end without that replica having the chunk, and the next may then strike a holder.
        let adversaries = group.iter().filter(|&&id| self.nodes[id].adversary.is_some()).count();
        let needed = 1 + faults.saturating_sub(adversaries);
        let mut holders: BTreeMap<String, Vec<NodeId>> = BTreeMap::new();
        for &id in &sound {
            // The chunks of a transfer are no copies yet, since a crash can still lose them.
            let node = &self.nodes[id];
            node.volume
                .sound_files_of(&node.saved)
                .into_iter()
                .for_each(|path| holders.entry(path).or_default().push(id));
        }
        let mut damaged = 0;
        for id in sound.iter().copied().cycle().take(count * sound.len()) {
            let elsewhere =
                |path: &String| holders.get(path).into_iter().flatten().filter(|other| **other != id).count();
            let spare: Vec<_> = self.sound_chunks(id).into_iter().filter(|path| elsewhere(path) >= needed).collect();
            if let Some(path) = self.dice.pick_any(&spare.iter().collect::<Vec<_>>()).cloned() {
                holders.entry(path.clone()).or_default().retain(|holder| *holder != id);
                self.damage_file(id, &path);
                damaged += 1;
            }
        }
        self.checkers.tally.add("chunks damaged unread", damaged);
        damaged
    }

    /// The paths of the manifests and chunks that are what their names say.
    pub fn sound_chunks(&self, id: NodeId) -> Vec<String> {
        self.nodes[id].volume.sound_chunks()
    }

    pub fn files(&self, id: NodeId) -> Vec<String> {
        self.nodes[id].volume.files()
    }

    /// Flips a bit of this file, and leaves the process running.
    pub fn damage_file(&mut self, id: NodeId, path: &str) {
        tracing::info!(node = self.name(id), path, "a file rots");
        let bit = self.dice.any();
        self.edit_file(id, path, |bytes| {
            let at = (bit / 8) as usize % bytes.len().max(1);
            bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= 1 << (bit % 8));
        });
    }

    pub fn edit_file(&mut self, id: NodeId, path: &str, edit: impl FnOnce(&mut Vec<u8>)) {
        self.nodes[id].volume.edit(path, edit);
    }

    /// Makes the store report a damaged index. Here the index is in memory, so it has no bits to flip.
    pub fn damage_index(&mut self, id: NodeId) {
        tracing::info!(node = self.name(id), "the index rots");
        self.nodes[id].volume.expect_damage();
        self.nodes[id].probe.damage_index();
        self.checkers.tally.add("indexes damaged", 1);
    }
}
