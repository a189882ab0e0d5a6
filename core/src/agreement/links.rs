//! Whom an agreement replica talks to.

use spider_proto::Member;

use super::{Agreement, Role};
use crate::crypto::PublicKey;
use crate::registry::{agreement_members, key_of, labelled};

impl Agreement {
    /// The replicas of every group, and of those that were just removed.
    pub(super) fn executors(&self) -> impl Iterator<Item = &Member> {
        self.ledger.groups.iter().flat_map(|(group, _)| &group.members).chain(self.channels.leaving())
    }

    pub(super) fn is_proposed(&self, key: &PublicKey) -> bool {
        self.ledger.next.as_ref().is_some_and(|next| next.index_of(key).is_some())
    }

    /// Whether it may read the state, which holds the history. The key of a member that has left may have leaked.
    pub(super) fn is_fellow(&self, key: &PublicKey) -> bool {
        self.lineage.genesis.index_of(key).is_some() || (self.is_current() && self.is_proposed(key))
    }

    /// All dial all, so that one who has missed an era finds out, or is found. A learner dials nobody before it has
    /// been reached at its proposed address.
    pub(super) fn update_links(&mut self) {
        let (me, chain, addressed) =
            (self.signer.public_key(), &self.lineage.genesis, &self.ledger.groups.directory().agreement);
        let is_other = |member: &&Member| member.key != me.0[..];
        let members = agreement_members(chain, addressed);
        let next =
            self.ledger.next.as_ref().filter(|_| self.is_current()).map(|next| agreement_members(next, addressed));
        let (staying, learners): (Vec<_>, Vec<_>) = next
            .into_iter()
            .flatten()
            .partition(|member| key_of(member).is_some_and(|key| chain.index_of(&key).is_some()));
        let learners = labelled(&learners, "learner", &members);
        self.has_leavers = chain.era() > 0 && !self.has_checkpoint_in_era();
        let leavers =
            if self.has_leavers { labelled(&self.lineage.leavers(), "leaving", &members) } else { Vec::new() };
        let dial: Vec<_> = match self.role() {
            Role::Member | Role::Leaver => members.iter().chain(&learners).collect(),
            Role::Learner if self.is_fellow(&me) => staying.iter().chain(&learners).collect(),
            Role::Learner | Role::Retired => Vec::new(),
        };
        let known = members.iter().chain(&learners).chain(&leavers).chain(self.executors()).filter(is_other).cloned();
        (self.links.dial, self.links.known) = (dial.into_iter().filter(is_other).cloned().collect(), known.collect());
        self.links.version += 1;
        self.sources = leavers.iter().filter(is_other).filter_map(key_of).collect();
        if chain.era() > 0 {
            let known = self.links.known_keys();
            self.out.offences.retain(|key| known.contains(key));
        }
    }
}
