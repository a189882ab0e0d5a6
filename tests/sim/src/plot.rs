//! What is special about a run. It follows from the seed's remainder, so any range of seeds has its share of each.

use spider_core::limits::MIB;

use crate::config::{Config, GroupShape};
use crate::dice::Dice;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plot {
    Plain,
    Backups,
    /// The data is lost after a backup, and the run goes on with what is restored.
    Restore,
    RegionAdmin,
    Relocation,
    FullHistory,
    HomeAway,
    TimedLease,
    LargeResults,
    FullRegistry,
    Hogs,
    /// The agreement group changes several times. Other plots may have one change.
    Eras,
    /// Some faults last for minutes.
    Outage,
}

impl Plot {
    /// The costly ones are rare.
    pub fn of(seed: u64) -> Self {
        match (seed % 400, seed % 20) {
            (7, _) => Self::Outage,
            (27, _) => Self::LargeResults,
            (37, _) => Self::FullRegistry,
            (47, _) => Self::Hogs,
            (_, 1) => Self::Backups,
            (_, 3) => Self::Restore,
            (_, 5) => Self::RegionAdmin,
            (_, 9) => Self::Relocation,
            (_, 11) => Self::FullHistory,
            (_, 13) => Self::HomeAway,
            (_, 15) => Self::TimedLease,
            (_, 17..=19) => Self::Eras,
            _ => Self::Plain,
        }
    }

    /// Whether it can take place under any members and parameters.
    pub fn bears_eras(self) -> bool {
        !matches!(self, Self::TimedLease | Self::LargeResults | Self::FullRegistry | Self::Hogs)
    }

    /// A random deployment in which the plot can take place.
    pub fn config(self, dice: &mut Dice) -> Config {
        let fewest_groups = match self {
            Self::FullHistory => 2,
            Self::HomeAway | Self::Hogs => 1,
            _ => 0,
        };
        let mut config = Config::random(dice);
        while config.groups.len() < fewest_groups {
            config = Config::random(dice);
        }
        config.signs_for_backups = matches!(self, Self::Backups | Self::Restore | Self::HomeAway | Self::LargeResults);
        let limits = &mut config.parameters;
        match self {
            Self::FullHistory => {
                limits.checkpoint_batches = limits.checkpoint_batches.min(8);
                limits.history_batches = 3 * limits.checkpoint_batches;
            }
            // With checkpoints every few heartbeats, a slow disk holds up the batch that ends the lease.
            Self::TimedLease => {
                (limits.checkpoint_batches, limits.checkpoint_ms) = (32, limits.checkpoint_ms.max(5000));
                limits.history_batches = limits.history_batches.max(3 * limits.checkpoint_batches);
            }
            Self::LargeResults => {
                (limits.sessions_per_client, limits.session_idle_ms) = (1024, 600_000);
                (limits.checkpoint_bytes, limits.history_bytes) = (MIB as u64, 8 * MIB as u64);
                config.store.quota_bytes = 0;
                config.groups.truncate(1);
                config.groups.iter_mut().for_each(|shape| *shape = GroupShape { faults: 1, ..*shape });
                config.faults = 1;
            }
            _ => {}
        }
        config
    }
}
