//! What a correct replica may take for the next era.

use spider_core::genesis::Genesis;

use super::violation;
use crate::world::{NodeId, World};

impl World {
    pub(crate) fn check_chain(&self, id: NodeId, chain: &Genesis) {
        let shared = chain.era().min(self.era.era());
        if chain.at(shared) != self.era.at(shared) {
            violation!(Eras, "{} and another replica differ on era {shared}", self.name(id));
        }
        for era in shared..chain.era() {
            let [ended, next] = [era, era + 1].map(|era| chain.at(era).expect("the chain leads through it"));
            let last = next.definition().first_seq - 1;
            let members = self.members_of(&ended).into_iter().enumerate();
            let signers = members.filter(|(_, member)| !self.is_correct(*member) || self.has_saved(*member, last));
            if !ended.quorums().is_quorum(signers.map(|(seat, _)| seat)) {
                violation!(Eras, "{} leaves era {era} before a quorum has saved checkpoint {last}", self.name(id));
            }
        }
    }
}
