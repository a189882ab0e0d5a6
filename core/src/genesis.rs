//! The genesis: all that a client needs to trust.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use spider_proto::{self as proto, Founder, Parameters};

use crate::crypto::{Digest, PublicKey, encode};
use crate::level::Level;
use crate::limits::{MAX_FAULTS, MIB};
use crate::quorum::Quorums;
use crate::types::ReplicaIndex;

const VERSION: u32 = 1;

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum GenesisError {
    #[error("the genesis is damaged")]
    Damaged,
    #[error("the genesis has version {0}, and this release reads version {VERSION}; upgrade Spider")]
    Version(u32),
    #[error("an agreement group has 3f+1 replicas (4, 7, 10 and so on, up to {most}), not {0}", most = 3 * MAX_FAULTS + 1)]
    Size(usize),
    #[error("weighted votes need more than 3f+1 replicas, of which exactly 2f are heavy")]
    Weights,
    #[error("every agreement replica needs a name and a key of its own")]
    Duplicate,
    #[error("the parameter {0}")]
    Parameter(&'static str),
}

/// A checked genesis. Clones share it.
#[derive(Clone, Debug)]
pub struct Genesis(Arc<Checked>);

#[derive(Debug)]
struct Checked {
    bytes: Bytes,
    id: Digest,
    founders: Vec<Founder>,
    keys: Vec<PublicKey>,
    admin: PublicKey,
    quorums: Quorums,
    hosts_application: bool,
    parameters: Parameters,
    level: Level,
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
        let heavy = agreement.iter().filter(|founder| founder.heavy).count();
        let faults = if heavy > 0 { heavy / 2 } else { agreement.len().saturating_sub(1) / 3 };
        Self::decode(encode(&proto::Genesis {
            version: VERSION,
            faults: faults as u32,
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

    pub fn decode(bytes: Bytes) -> Result<Self, GenesisError> {
        let genesis = proto::Genesis::decode(bytes.clone()).map_err(|_| GenesisError::Damaged)?;
        if genesis.version != VERSION {
            return Err(GenesisError::Version(genesis.version));
        }
        let founders = genesis.agreement;
        let heavy: Vec<bool> = founders.iter().map(|founder| founder.heavy).collect();
        let quorums = Some(genesis.faults as usize)
            .filter(|_| founders.len() <= 3 * MAX_FAULTS + 1)
            .and_then(|faults| Quorums::new(faults, &heavy))
            .ok_or(if heavy.contains(&true) { GenesisError::Weights } else { GenesisError::Size(founders.len()) })?;
        let keys: Option<Vec<_>> = founders.iter().map(|founder| PublicKey::parse(&founder.key)).collect();
        let (keys, admin) = keys.zip(PublicKey::parse(&genesis.admin_key)).ok_or(GenesisError::Damaged)?;
        let names: BTreeSet<_> = founders.iter().map(|founder| &founder.name).collect();
        if names.len() < keys.len() || keys.iter().chain([&admin]).collect::<BTreeSet<_>>().len() <= keys.len() {
            return Err(GenesisError::Duplicate);
        }
        let parameters = genesis.parameters.ok_or(GenesisError::Damaged)?;
        check_parameters(&parameters).map_err(GenesisError::Parameter)?;
        let (id, hosts_application, level) = (Digest::of(&bytes), genesis.hosts_application, Level::new(genesis.level));
        Ok(Self(Arc::new(Checked { bytes, id, founders, keys, admin, quorums, hosts_application, parameters, level })))
    }

    pub fn bytes(&self) -> &Bytes {
        &self.0.bytes
    }

    pub fn cluster_id(&self) -> Digest {
        self.0.id
    }

    pub fn founders(&self) -> &[Founder] {
        &self.0.founders
    }

    pub fn agreement_keys(&self) -> &[PublicKey] {
        &self.0.keys
    }

    pub fn index_of(&self, key: &PublicKey) -> Option<ReplicaIndex> {
        self.0.keys.iter().position(|founder| founder == key)
    }

    pub fn admin(&self) -> PublicKey {
        self.0.admin
    }

    pub fn quorums(&self) -> &Quorums {
        &self.0.quorums
    }

    pub fn faults(&self) -> usize {
        self.0.quorums.faults()
    }

    /// Whether this is Spider-0E.
    pub fn hosts_application(&self) -> bool {
        self.0.hosts_application
    }

    pub fn parameters(&self) -> &Parameters {
        &self.0.parameters
    }

    /// The level that the cluster started at. Clients work at any, so a later one than this release's is no error.
    pub fn level(&self) -> Level {
        self.0.level
    }
}

fn check_parameters(p: &Parameters) -> Result<(), &'static str> {
    const DAY_MS: u64 = 86_400_000;
    let require = |holds: bool, rule| if holds { Ok(()) } else { Err(rule) };
    let is_time = |ms: &u64| (1..=DAY_MS).contains(ms);
    require((1..=64).contains(&p.pipeline), "pipeline must be from 1 to 64")?;
    require((2..=1 << 16).contains(&p.checkpoint_batches), "checkpoint_batches must be from 2 to 65536")?;
    require((1..=64 * MIB as u64).contains(&p.checkpoint_bytes), "checkpoint_bytes must be from 1 to 64 MiB")?;
    require(p.history_batches >= 3 * p.checkpoint_batches, "history_batches must hold three checkpoint intervals")?;
    require(p.history_bytes >= 3 * p.checkpoint_bytes, "history_bytes must hold three checkpoint intervals")?;
    require(p.sessions_per_client > 0, "sessions_per_client must be positive")?;
    let times = [p.checkpoint_ms, p.history_ms, p.heartbeat_ms, p.view_timeout_ms, p.clock_bound_ms, p.session_idle_ms];
    require(times.iter().all(is_time), "for each time must be from 1 ms to a day")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(replicas: u8) -> Result<Genesis, GenesisError> {
        let founder = |n| Founder { name: format!("agreement-{n}"), key: vec![n; 32].into(), heavy: false };
        Genesis::new((0..replicas).map(founder).collect(), PublicKey([255; 32]), false, Genesis::default_parameters())
    }

    #[test]
    fn p6_five_or_six_agreement_replicas_are_refused_naming_the_right_sizes() {
        for replicas in [0, 1, 3, 5, 6] {
            assert!(found(replicas).unwrap_err().to_string().contains("4, 7, 10"));
        }
        assert_eq!([4, 7, 10].map(|replicas| found(replicas).unwrap().faults()), [1, 2, 3]);
    }
}
