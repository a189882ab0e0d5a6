//! The genesis, and the handovers that lead from it to an era: all that a client needs to trust.

mod chain;
mod rules;

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use spider_proto::{self as proto, Era, Founder, Member, Parameters, Seat};

pub(crate) use self::chain::Broken;
use self::chain::Link;
use self::rules::{Rules, implied_faults};
use crate::crypto::{Digest, PublicKey, encode};
use crate::level::{Level, Rule};
use crate::limits::{MAX_FAULTS, MIB};
use crate::quorum::Quorums;
use crate::types::{ReplicaIndex, Seq};

const VERSION: u32 = 1;
/// That of a genesis which comes with handovers.
const LINEAGE_VERSION: u32 = 2;

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum GenesisError {
    #[error("the genesis is damaged")]
    Damaged,
    #[error("the genesis has version {0}, and this release reads versions up to {LINEAGE_VERSION}; upgrade Spider")]
    Version(u32),
    #[error(
        "an agreement group has 3f+1 replicas (4, 7, 10 and so on, up to {most}) or, from level 2, any number between, \
         not {0}",
        most = 3 * MAX_FAULTS + 1
    )]
    Size(usize),
    #[error("weighted votes need more than 3f+1 replicas, of which exactly 2f are heavy")]
    Weights,
    #[error("every agreement replica needs a name and a key of its own")]
    Duplicate,
    #[error("the parameter {0}")]
    Parameter(&'static str),
}

/// A checked genesis, as of one era. Members, quorums and parameters are that era's. Clones share it.
#[derive(Clone, Debug)]
pub struct Genesis {
    root: Arc<Root>,
    rules: Arc<Rules>,
    /// From era 0 on.
    chain: Arc<[Link]>,
}

/// What no era changes.
#[derive(Debug)]
struct Root {
    bytes: Bytes,
    id: Digest,
    admin: PublicKey,
    hosts_application: bool,
    level: Level,
    first: Arc<Rules>,
}

impl Genesis {
    pub fn default_parameters() -> Parameters {
        Parameters {
            pipeline: 8,
            checkpoint_batches: 1024,
            checkpoint_bytes: 4 * MIB as u64,
            checkpoint_ms: 60_000,
            history_batches: 1 << 18,
            history_bytes: 1024 * MIB as u64,
            history_ms: 60_000,
            heartbeat_ms: 1000,
            view_timeout_ms: 1000,
            clock_bound_ms: 1000,
            sessions_per_client: 4096,
            session_idle_ms: 600_000,
            application: Bytes::new(),
            checkpoint_witnesses: 0,
        }
    }

    /// The number of heavy founders gives f where votes are weighted, and the number of founders otherwise.
    /// The first founder leads the first view. The cluster starts at the newest level.
    pub fn new(
        agreement: Vec<Founder>,
        admin: PublicKey,
        hosts_application: bool,
        parameters: Parameters,
    ) -> Result<Self, GenesisError> {
        Self::decode(encode(&proto::Genesis {
            version: VERSION,
            faults: implied_faults(&agreement.iter().map(|founder| founder.heavy).collect::<Vec<_>>()) as u32,
            agreement,
            admin_key: admin.to_bytes(),
            hosts_application,
            parameters: Some(parameters),
            level: Level::NEWEST.to_field(),
        }))
    }

    /// The genesis of another cluster, which differs from this one only in the level that it starts at.
    pub fn starting_at(&self, level: Level) -> Result<Self, GenesisError> {
        let genesis = proto::Genesis::decode(self.bytes().clone()).map_err(|_| GenesisError::Damaged)?;
        Self::decode(encode(&proto::Genesis { level: level.to_field(), ..genesis }))
    }

    /// Reads [`Self::bytes`] or [`Self::bytes_with_chain`].
    pub fn decode(bytes: Bytes) -> Result<Self, GenesisError> {
        match proto::Lineage::decode(bytes.clone()) {
            Ok(lineage) if lineage.version == LINEAGE_VERSION => Self::from_lineage(lineage),
            _ => Self::decode_root(bytes),
        }
    }

    fn decode_root(bytes: Bytes) -> Result<Self, GenesisError> {
        let genesis = proto::Genesis::decode(bytes.clone()).map_err(|_| GenesisError::Damaged)?;
        if genesis.version != VERSION {
            return Err(GenesisError::Version(genesis.version));
        }
        let (admin, level) = (PublicKey::parse(&genesis.admin_key), Level::new(genesis.level));
        let (admin, parameters) = admin.zip(genesis.parameters).ok_or(GenesisError::Damaged)?;
        let seat =
            |Founder { name, key, heavy }| Seat { member: Some(Member { name, key, ..Member::default() }), heavy };
        let era = Era {
            number: 0,
            seats: genesis.agreement.into_iter().map(seat).collect(),
            first_seq: 1,
            window_batches: parameters.checkpoint_batches,
            window_bytes: parameters.checkpoint_bytes,
            parameters: Some(parameters),
        };
        let first = Arc::new(Rules::check(era, genesis.faults as usize, admin)?);
        if !level.has(Rule::Eras) {
            first.check_for_first_level()?;
        }
        let (id, hosts_application) = (Digest::of(&bytes), genesis.hosts_application);
        let root = Arc::new(Root { bytes, id, admin, hosts_application, level, first: first.clone() });
        Ok(Self { root, rules: first, chain: Arc::default() })
    }

    /// The same cluster under the members and parameters of this era. Nothing vouches for it, so it has no chain.
    pub fn under(&self, era: &Era) -> Result<Self, GenesisError> {
        let faults = implied_faults(&era.seats.iter().map(|seat| seat.heavy).collect::<Vec<_>>());
        let rules = Arc::new(Rules::check(crate::outbox::detach_message(era), faults, self.admin())?);
        Ok(Self { root: self.root.clone(), rules, chain: Arc::default() })
    }

    /// The genesis itself, in any era.
    pub fn bytes(&self) -> &Bytes {
        &self.root.bytes
    }

    pub fn cluster_id(&self) -> Digest {
        self.root.id
    }

    pub fn era(&self) -> u64 {
        self.rules.era.number
    }

    /// The era, with the addresses that it was proposed with. Era 0 has none.
    pub fn definition(&self) -> &Era {
        &self.rules.era
    }

    pub(crate) fn first_seq(&self) -> Seq {
        Seq(self.rules.era.first_seq)
    }

    /// The members of the era.
    pub fn founders(&self) -> &[Founder] {
        &self.rules.founders
    }

    /// The same, with the addresses that a directory or the era's proposal has for them.
    pub fn members(&self, directory: Option<&proto::Directory>) -> Vec<Member> {
        crate::registry::agreement_members(self, directory.map_or(&[], |directory| &directory.agreement))
    }

    /// The members of an earlier era that have no seat in this one.
    pub fn leavers_of(&self, before: &Self) -> Vec<Member> {
        let seats = before.members(None).into_iter().zip(before.agreement_keys());
        seats.filter(|(_, key)| self.index_of(key).is_none()).map(|(member, _)| member).collect()
    }

    pub fn agreement_keys(&self) -> &[PublicKey] {
        &self.rules.keys
    }

    pub fn index_of(&self, key: &PublicKey) -> Option<ReplicaIndex> {
        self.rules.keys.iter().position(|founder| founder == key)
    }

    pub fn admin(&self) -> PublicKey {
        self.root.admin
    }

    pub fn quorums(&self) -> &Quorums {
        &self.rules.quorums
    }

    pub fn faults(&self) -> usize {
        self.rules.quorums.faults()
    }

    /// Whether this is Spider-0E.
    pub fn hosts_application(&self) -> bool {
        self.root.hosts_application
    }

    pub fn parameters(&self) -> &Parameters {
        &self.rules.parameters
    }

    /// From this size on, a payload is worth sending only once, although the receiver may then have to ask for it.
    pub(crate) fn large_bytes(&self) -> usize {
        (self.parameters().checkpoint_bytes as usize / 8).min(2 * crate::limits::KIB)
    }

    /// Those of era 0. The application is made from them, and learns of later ones in order.
    pub fn first_parameters(&self) -> &Parameters {
        &self.root.first.parameters
    }

    /// The level that the cluster started at. Clients work at any, so a later one than this release's is no error.
    pub fn level(&self) -> Level {
        self.root.level
    }
}

impl PartialEq for Genesis {
    fn eq(&self, other: &Self) -> bool {
        self.cluster_id() == other.cluster_id() && self.definition() == other.definition()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(replicas: u8) -> Result<Genesis, GenesisError> {
        let founder = |n| Founder { name: format!("agreement-{n}"), key: vec![n; 32].into(), heavy: false };
        Genesis::new((0..replicas).map(founder).collect(), PublicKey([255; 32]), false, Genesis::default_parameters())
    }

    #[test]
    fn p6_a_size_that_the_level_has_no_quorum_for_is_refused_naming_the_right_sizes() {
        let at_first_level = |replicas| found(replicas)?.starting_at(Level::FIRST);
        for refused in [found(0), found(1), found(3), found(32), at_first_level(5), at_first_level(6)] {
            assert!(refused.unwrap_err().to_string().contains("4, 7, 10"));
        }
        assert_eq!([4, 5, 6, 7, 9, 10].map(|replicas| found(replicas).unwrap().faults()), [1, 1, 1, 2, 2, 3]);
    }
}
