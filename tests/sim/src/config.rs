//! The shape of a simulated deployment.

use spider_core::genesis::Genesis;
use spider_core::level::Level;
use spider_core::proto::{ChannelKind, Parameters};
use spider_kv::messages::Settings;

use crate::dice::Dice;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupShape {
    pub faults: usize,
    pub channel: ChannelKind,
}

#[derive(Clone, Debug)]
pub struct Config {
    /// The level that the cluster starts at.
    pub level: Level,
    /// The agreement group's f.
    pub faults: usize,
    /// Agreement replicas beyond 3f+1.
    pub spares: usize,
    /// Whether votes are weighted where there are spares. Level 1 knows no other way.
    pub weighted: bool,
    /// Each agreement replica is in a region of its own.
    pub stretched: bool,
    /// One for each region, from the home region on. With none, this is Spider-0E.
    pub groups: Vec<GroupShape>,
    pub z: Option<u32>,
    pub parameters: Parameters,
    pub store: Settings,
    /// What a backup rests on is signed with Ed25519, which is slow, so that the real check of its origin applies.
    pub signs_for_backups: bool,
}

impl GroupShape {
    pub const RC: Self = Self { faults: 1, channel: ChannelKind::ReceiverCollected };
    pub const SC: Self = Self { faults: 1, channel: ChannelKind::SenderCollected };

    pub fn random(dice: &mut Dice) -> Self {
        Self { faults: if dice.percent(8) { 2 } else { 1 }, ..dice.pick(&[Self::RC, Self::SC]) }
    }
}

impl Config {
    /// f = 1, with windows so small that a short run moves them many times.
    pub fn with_groups(groups: &[GroupShape]) -> Self {
        let parameters = Parameters {
            pipeline: 4,
            checkpoint_batches: 8,
            checkpoint_bytes: 1 << 16,
            checkpoint_ms: 5000,
            history_batches: 32,
            history_bytes: 1 << 20,
            history_ms: 1000,
            heartbeat_ms: 500,
            view_timeout_ms: 500,
            clock_bound_ms: 500,
            sessions_per_client: 16,
            ..Genesis::default_parameters()
        };
        Self {
            level: Level::NEWEST,
            faults: 1,
            spares: 0,
            weighted: true,
            stretched: false,
            groups: groups.to_vec(),
            z: None,
            parameters,
            store: Settings::default(),
            signs_for_backups: false,
        }
    }

    pub fn random(dice: &mut Dice) -> Self {
        let group_count = dice.pick(&[0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3]);
        let groups: Vec<_> = (0..group_count).map(|_| GroupShape::random(dice)).collect();
        let level = if dice.percent(25) { Level::FIRST } else { Level::NEWEST };
        let parameters = random_parameters(dice, level, groups.is_empty());
        Self {
            level,
            faults: if dice.percent(7) { 2 } else { 1 },
            spares: if dice.percent(15) { dice.pick(&[1, 1, 2]) } else { 0 },
            weighted: level == Level::FIRST || dice.percent(50),
            stretched: dice.percent(if groups.is_empty() { 50 } else { 10 }),
            z: dice.pick(&[None, None, Some(0), Some(1), Some(2)]),
            groups,
            parameters,
            store: random_settings(dice),
            signs_for_backups: false,
        }
    }

    pub fn agreement_size(&self) -> usize {
        3 * self.faults + 1 + self.spares
    }

    pub fn hosts_application(&self) -> bool {
        self.groups.is_empty()
    }
}

pub(crate) fn random_parameters(dice: &mut Dice, level: Level, hosts_application: bool) -> Parameters {
    // Each group's proof may take a batch of its own. With shorter intervals, those alone would fill the next one.
    let checkpoint_batches = dice.pick(if hosts_application { &[2, 3, 8, 16] } else { &[5, 8, 16, 32] });
    let checkpoint_bytes = dice.pick(&[600, 4000, 1 << 16]);
    Parameters {
        pipeline: dice.pick(&[1, 2, 4, 8]),
        checkpoint_batches,
        checkpoint_bytes,
        checkpoint_ms: dice.pick(&[1000, 5000, 60_000]),
        history_batches: checkpoint_batches * dice.pick(&[3, 4, 8]),
        history_bytes: checkpoint_bytes * dice.pick(&[3, 8, 100]),
        history_ms: dice.pick(&[1, 1000, 60_000]),
        heartbeat_ms: dice.pick(&[300, 500, 1000]),
        view_timeout_ms: dice.pick(&[300, 500, 1000]),
        clock_bound_ms: dice.pick(&[200, 1000]),
        sessions_per_client: dice.pick(&[2, 4, 64]),
        session_idle_ms: dice.pick(&[2000, 600_000]),
        checkpoint_witnesses: if level > Level::FIRST && dice.percent(30) { 2 } else { 0 },
        ..Genesis::default_parameters()
    }
}

/// Zero stands for the default, which a run never reaches.
pub(crate) fn random_settings(dice: &mut Dice) -> Settings {
    Settings {
        quota_bytes: dice.pick(&[0, 0, 0, 3000]),
        history_ms: dice.pick(&[0, 0, 2000]),
        history_revisions: dice.pick(&[0, 0, 8]),
        grace_ms: dice.pick(&[0, 1, 500]),
    }
}
