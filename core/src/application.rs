//! The deterministic state machine that Spider replicates.

use bytes::Bytes;
use spider_proto::Rights;

use crate::level::Level;
use crate::storage::{ReadState, Result, State};

/// Who asks, and how much may be answered.
#[derive(Clone, Copy, Debug)]
pub struct Caller<'a> {
    /// The application enforces them. `admin` stands for every right.
    pub rights: &'a Rights,
    /// What is left of the request's result budget. A result that would be larger should name a revision instead, at
    /// which the client reads it in pages. The first operation of a request has the whole budget, and may pass it by
    /// up to `MAX_OPERATION_BYTES` in a read. No result should otherwise pass it by much more than its operation's size.
    pub budget: usize,
}

/// The agreed time of a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Clock {
    /// It advances by at most one heartbeat a batch, so it stands still during an outage.
    pub elapsed_ms: u64,
    /// How far faulty leaders can put `elapsed_ms` ahead of real time. A deadline that must not come early adds it.
    pub allowance_ms: u64,
}

/// An application keeps all its state in the map that it is given, so checkpoints, transfer and backups need nothing
/// from it. Every method must be deterministic, and must answer any bytes with a result: an `Err` is the disk's alone.
pub trait Application: Send + 'static {
    /// Counts changes, and never goes back. Weak reads are ordered by it.
    fn revision(&self, state: &dyn ReadState) -> Result<u64>;

    /// Runs an operation that may write.
    fn execute(&self, state: &mut dyn State, clock: Clock, caller: Caller<'_>, operation: &Bytes) -> Result<Bytes>;

    /// Runs a read, as if `at` were the newest revision. `at` is at most `revision`. Returns `None` if it is older
    /// and the application cannot answer for it; the client then reads strongly.
    fn query(&self, state: &dyn ReadState, at: u64, caller: Caller<'_>, operation: &Bytes) -> Result<Option<Bytes>>;

    /// Runs before each batch, also before empty ones. Its work should be bounded.
    fn tick(&self, _state: &mut dyn State, _clock: Clock) -> Result<()> {
        Ok(())
    }

    /// Runs once on a state that came from a backup, before any client uses it. `clock` is the new cluster's, which has
    /// nothing to do with the one that the state was written under. `options` are the admin's, and may be any bytes.
    fn restored(&self, _state: &mut dyn State, _clock: Clock, _options: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Tells the level of the batches that follow. Until it is called, that is the first. An application that changes
    /// what it answers or stores does so from a level on, so that replicas can be upgraded one at a time.
    fn set_level(&mut self, _level: Level) {}

    /// Whether a new era may have these settings in place of others. It must depend on nothing but the bytes, and the
    /// application must work under any that pass, in any state.
    fn check_settings(&self, _settings: &[u8]) -> std::result::Result<(), String> {
        Err("this application's settings cannot be changed".into())
    }

    /// Tells the settings of the batches that follow: those of the genesis, or others that have passed `check_settings`.
    fn set_settings(&mut self, _settings: &[u8]) {}

    /// Named figures for status and metrics.
    fn gauges(&self, _state: &dyn ReadState) -> Result<Vec<(&'static str, u64)>> {
        Ok(Vec::new())
    }
}
