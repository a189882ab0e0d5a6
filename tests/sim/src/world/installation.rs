//! What an operator decides about a machine: its release, its address, and its end.

use spider_core::crypto::PublicKey;
use spider_core::level::Level;
use spider_core::proto::Member;

use super::{NodeId, World};

/// Where a machine listens at first. Configs have this for the agreement replicas, and are never changed.
pub(super) fn first_address(name: &str) -> String {
    format!("{name}:7000")
}

impl World {
    /// The newest level that the machine's release runs.
    pub fn release(&self, id: NodeId) -> Level {
        self.nodes[id].release
    }

    /// An earlier release states no support for a raise, and gets no link from a replica that requires a later one.
    pub fn set_release(&mut self, id: NodeId, release: Level) {
        tracing::info!(node = self.name(id), %release, "has another release");
        self.nodes[id].release = release;
        self.redial();
    }

    /// It listens there too.
    pub fn listen_at(&mut self, id: NodeId, address: String) {
        self.nodes[id].addresses.push(address);
        self.redial();
    }

    pub fn leave_first_address(&mut self, id: NodeId) {
        tracing::info!(node = self.name(id), "leaves its address");
        self.nodes[id].addresses.remove(0);
        self.redial();
        self.machines().into_iter().for_each(|peer| self.reset_connection(id, peer));
    }

    pub(super) fn has_moved(&self, id: NodeId) -> bool {
        self.nodes[id].addresses[0] != first_address(self.name(id))
    }

    /// Ends the process for good.
    pub fn scrap(&mut self, id: NodeId) {
        self.kill(id);
        self.nodes[id].is_scrapped = true;
    }

    pub fn machines_of(&self, members: &[Member]) -> Vec<NodeId> {
        members.iter().filter_map(|member| self.machine_of(member)).collect()
    }

    pub(super) fn machine_of(&self, member: &Member) -> Option<NodeId> {
        self.find(&PublicKey::parse(&member.key)?)
    }

    /// The member's machine, if that listens at the address which the dialler has for it.
    pub(super) fn machine_at(&self, member: &Member) -> Option<NodeId> {
        let id = self.machine_of(member)?;
        let listens = if member.address.is_empty() {
            !self.has_moved(id)
        } else {
            self.nodes[id].addresses.contains(&member.address)
        };
        listens.then_some(id)
    }

    pub(super) fn redial(&mut self) {
        (0..self.nodes.len()).for_each(|id| self.resolve_links(id));
    }
}
