//! Noticing that agreed time stands still, by this replica's own monotonic clock.

use std::time::Duration;

use spider_proto::Parameters;

#[derive(Debug)]
pub struct Pulse {
    /// Longer than a heartbeat and a change of leader.
    patience: Duration,
    elapsed_ms: Option<u64>,
    since: Duration,
}

impl Pulse {
    pub fn new(now: Duration, parameters: &Parameters) -> Self {
        let patience = Duration::from_millis(parameters.heartbeat_ms + 2 * parameters.view_timeout_ms);
        Self { patience, elapsed_ms: None, since: now }
    }

    pub fn set_parameters(&mut self, parameters: &Parameters) {
        self.patience = Self::new(self.since, parameters).patience;
    }

    /// Takes the agreed time of a batch that has just come.
    pub fn beat(&mut self, now: Duration, elapsed_ms: u64) {
        if self.elapsed_ms.replace(elapsed_ms) != Some(elapsed_ms) {
            self.since = now;
        }
    }

    /// Zero while time moves. After a start, it is not known to move until a batch has come.
    pub fn still_ms(&self, now: Duration) -> u64 {
        let silence = now.saturating_sub(self.since);
        if self.elapsed_ms.is_some() && silence < self.patience { 0 } else { (silence.as_millis() as u64).max(1) }
    }
}
