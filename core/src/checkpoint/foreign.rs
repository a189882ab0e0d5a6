//! Other groups' checkpoints, for a replica that cannot go on without one.

use std::collections::{BTreeMap, BTreeSet};

use super::{Certified, Foreign, MAX_CERTIFICATES};
use crate::crypto::{Digest, Verified};
use crate::types::{GroupId, Seq};

#[derive(Default)]
pub(super) struct Witnesses {
    /// Each group's region, and its newest checkpoints. Groups are seldom at the same one.
    seen: BTreeMap<GroupId, (String, BTreeMap<Seq, Digest>)>,
    /// The newest that enough regions vouch for, by the group that completed it.
    vouched: BTreeMap<GroupId, Verified<Certified>>,
}

impl Witnesses {
    /// Whether the certificate could tell anything new.
    pub fn wants(&self, certified: &Certified) -> bool {
        let (group, seq) = (certified.group, certified.id.seq);
        self.vouched.get(&group).is_none_or(|known| known.id.seq < seq)
            && self.seen.get(&group).is_none_or(|(_, digests)| !digests.contains_key(&seq))
    }

    pub fn add(&mut self, by: Foreign, certified: Verified<Certified>) {
        let (_, digests) = self.seen.entry(certified.group).or_insert_with(|| (by.region, BTreeMap::new()));
        digests.insert(certified.id.seq, certified.id.digest);
        if digests.len() > MAX_CERTIFICATES {
            digests.pop_first();
        }
        let agree =
            self.seen.values().filter(|(_, digests)| digests.get(&certified.id.seq) == Some(&certified.id.digest));
        if by.witnesses == 1 || agree.map(|(region, _)| region).collect::<BTreeSet<_>>().len() >= by.witnesses {
            self.vouched.insert(certified.group, certified);
        }
    }

    pub fn vouched(&self) -> impl Iterator<Item = &Verified<Certified>> {
        self.vouched.values()
    }
}
