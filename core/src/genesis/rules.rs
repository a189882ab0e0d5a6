//! One era's members and parameters, checked.

use std::collections::BTreeSet;

use spider_proto::{Era, Founder, Parameters, Seat};

use super::GenesisError;
use crate::crypto::PublicKey;
use crate::limits::{MAX_FAULTS, MIB};
use crate::quorum::Quorums;

const MAX_CHECKPOINT_BATCHES: u64 = 1 << 16;
const MAX_CHECKPOINT_BYTES: u64 = 64 * MIB as u64;

#[derive(Debug)]
pub(super) struct Rules {
    pub era: Era,
    pub founders: Vec<Founder>,
    pub keys: Vec<PublicKey>,
    pub quorums: Quorums,
    pub parameters: Parameters,
}

/// Half the heavy members where votes are weighted, and otherwise as many as the group can bear.
pub(super) fn implied_faults(heavy: &[bool]) -> usize {
    match heavy.iter().filter(|heavy| **heavy).count() {
        0 => heavy.len().saturating_sub(1) / 3,
        count => count / 2,
    }
}

impl Rules {
    pub fn check(era: Era, faults: usize, admin: PublicKey) -> Result<Self, GenesisError> {
        let founder = |seat: &Seat| {
            let member = seat.member.clone().unwrap_or_default();
            Founder { name: member.name, key: member.key, heavy: seat.heavy }
        };
        let founders: Vec<_> = era.seats.iter().map(founder).collect();
        let heavy: Vec<bool> = founders.iter().map(|founder| founder.heavy).collect();
        let quorums = Some(faults)
            .filter(|_| founders.len() <= 3 * MAX_FAULTS + 1)
            .and_then(|faults| Quorums::new(faults, &heavy))
            .ok_or(if heavy.contains(&true) { GenesisError::Weights } else { GenesisError::Size(founders.len()) })?;
        let keys: Option<Vec<_>> = founders.iter().map(|founder| PublicKey::parse(&founder.key)).collect();
        let keys = keys.ok_or(GenesisError::Damaged)?;
        let names: BTreeSet<_> = founders.iter().map(|founder| &founder.name).collect();
        if names.len() < keys.len() || keys.iter().chain([&admin]).collect::<BTreeSet<_>>().len() <= keys.len() {
            return Err(GenesisError::Duplicate);
        }
        let parameters = era.parameters.clone().ok_or(GenesisError::Damaged)?;
        check_parameters(&parameters).map_err(GenesisError::Parameter)?;
        if era.window_batches > MAX_CHECKPOINT_BATCHES || era.window_bytes > MAX_CHECKPOINT_BYTES {
            return Err(GenesisError::Damaged);
        }
        Ok(Self { era, founders, keys, quorums, parameters })
    }

    /// The first release must be able to run a cluster of its level.
    pub fn check_for_first_level(&self) -> Result<(), GenesisError> {
        let is_weighted = self.founders.iter().any(|founder| founder.heavy);
        if !is_weighted && self.keys.len() != 3 * self.quorums.faults() + 1 {
            return Err(GenesisError::Size(self.keys.len()));
        }
        let is_plain = self.parameters.checkpoint_witnesses <= 1;
        is_plain.then_some(()).ok_or(GenesisError::Parameter("checkpoint_witnesses needs level 2"))
    }
}

fn check_parameters(p: &Parameters) -> Result<(), &'static str> {
    const DAY_MS: u64 = 86_400_000;
    let require = |holds: bool, rule| if holds { Ok(()) } else { Err(rule) };
    let is_time = |ms: &u64| (1..=DAY_MS).contains(ms);
    require((1..=64).contains(&p.pipeline), "pipeline must be from 1 to 64")?;
    require(
        (2..=MAX_CHECKPOINT_BATCHES).contains(&p.checkpoint_batches),
        "checkpoint_batches must be from 2 to 65536",
    )?;
    require((1..=MAX_CHECKPOINT_BYTES).contains(&p.checkpoint_bytes), "checkpoint_bytes must be from 1 to 64 MiB")?;
    require(p.history_batches >= 3 * p.checkpoint_batches, "history_batches must hold three checkpoint intervals")?;
    require(p.history_bytes >= 3 * p.checkpoint_bytes, "history_bytes must hold three checkpoint intervals")?;
    require(p.sessions_per_client > 0, "sessions_per_client must be positive")?;
    require(p.checkpoint_witnesses <= 2, "checkpoint_witnesses must be 1 or 2")?;
    let times = [p.checkpoint_ms, p.history_ms, p.heartbeat_ms, p.view_timeout_ms, p.clock_bound_ms, p.session_idle_ms];
    require(times.iter().all(is_time), "for each time must be from 1 ms to a day")
}
