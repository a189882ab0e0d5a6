//! The agreement group's machines, from one era to the next.

use spider_core::genesis::Genesis;
use spider_core::proto::{Member, Seat};

use super::{NodeId, Role, World};

impl World {
    /// The members of the newest era, in their order.
    pub fn agreement(&self) -> Vec<NodeId> {
        self.members_of(&self.era)
    }

    pub fn members_of(&self, era: &Genesis) -> Vec<NodeId> {
        era.agreement_keys().iter().map(|key| self.find(key).expect("every member has a machine")).collect()
    }

    /// Each era that needs this machine, with its f. The newest comes first.
    pub(super) fn eras_of(&self, id: NodeId) -> Vec<(Vec<NodeId>, usize)> {
        let eras = [&self.era].into_iter().chain(&self.other_era).filter(|era| era.index_of(&self.key(id)).is_some());
        eras.map(|era| (self.members_of(era), era.faults())).collect()
    }

    /// Sets up a machine for this seat of a later era, and does not start it.
    pub fn provide_learner(&mut self, seat: usize, region: usize) -> NodeId {
        let id = self.add_node(format!("newcomer-{}", self.nodes.len()), Role::Agreement(seat), region);
        self.nodes[id].first_start = false;
        id
    }

    /// Gives the machine a config that carries the chain so far.
    pub fn renew_config(&mut self, id: NodeId) {
        self.nodes[id].configured = Some(self.era.clone());
    }

    pub fn seat(&self, id: NodeId, heavy: bool) -> Seat {
        let (name, key, node) = (self.name(id).into(), self.key(id).to_bytes(), &self.nodes[id]);
        let (address, region) = (node.addresses.last().cloned().unwrap_or_default(), format!("region-{}", node.region));
        Seat { member: Some(Member { name, key, address, region, ..Member::default() }), heavy }
    }

    /// Nothing more is expected of this agreement replica, though it may run on.
    pub fn write_off(&mut self, id: NodeId) {
        self.nodes[id].has_left = true;
    }

    pub fn is_scrapped(&self, id: NodeId) -> bool {
        self.nodes[id].is_scrapped
    }

    pub(crate) fn has_saved(&self, id: NodeId, seq: u64) -> bool {
        self.nodes[id].ever_saved.contains(&seq)
    }

    /// The newest era that the process knows.
    pub fn chain(&self, id: NodeId) -> Option<&Genesis> {
        self.nodes[id].chain()
    }

    /// Takes note of a new era, as soon as a correct replica has.
    pub(super) fn follow_chain(&mut self, id: NodeId) {
        let Some(chain) = self.chain(id).filter(|chain| chain.era() > 0 && self.is_correct(id)).cloned() else {
            return;
        };
        self.machines().into_iter().for_each(|id| self.observe(id));
        self.check_chain(id, &chain);
        if chain.era() > self.era.era() {
            tracing::info!(era = chain.era(), members = ?self.names(&self.members_of(&chain)), "an era begins");
            (self.config.faults, self.config.parameters) = (chain.faults(), chain.parameters().clone());
            self.other_era = Some(std::mem::replace(&mut self.era, chain));
        }
    }

    /// As the real driver does, which also destroys the key.
    pub(super) fn retire(&mut self, id: NodeId) {
        tracing::info!(node = self.name(id), "retires");
        self.scrap(id);
        self.write_off(id);
        self.checkers.tally.add("members that retire", 1);
    }
}
