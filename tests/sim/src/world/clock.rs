//! One machine's two clocks.

use std::time::Duration;

use spider_core::types::Now;

const EPOCH_MS: u64 = 1_800_000_000_000;
const MILLION: u64 = 1_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    /// Monotonic milliseconds in a true second.
    pub rate: u64,
    /// Further microseconds in a true second.
    pub drift: i64,
    /// How far the wall clock is from the true time.
    pub offset_ms: i64,
    /// The true time at which the monotonic clock read zero.
    pub(super) zero: Duration,
}

impl Default for Clock {
    fn default() -> Self {
        Self { rate: 1000, drift: 0, offset_ms: 0, zero: Duration::ZERO }
    }
}

impl Clock {
    fn micros(&self) -> u64 {
        (self.rate * 1000).saturating_add_signed(self.drift)
    }

    pub fn read(&self, time: Duration) -> Now {
        Now {
            monotonic: Duration::from_nanos((time - self.zero).as_nanos() as u64 * self.micros() / MILLION),
            wall_ms: (EPOCH_MS + time.as_millis() as u64).saturating_add_signed(self.offset_ms),
        }
    }

    /// The first true time at which the monotonic clock reads at least this.
    pub fn when(&self, monotonic: Duration) -> Duration {
        self.zero
            + Duration::from_nanos((monotonic.as_nanos() * u128::from(MILLION)).div_ceil(self.micros().into()) as u64)
    }
}
