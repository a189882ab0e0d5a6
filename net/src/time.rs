//! The real clocks, as the protocol takes them.

use std::pin::Pin;
use std::time::{Duration, SystemTime};

use spider_core::types::Now;
use tokio::time::Sleep;

const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

/// Make it inside a tokio runtime.
#[derive(Debug)]
pub struct Clock {
    start: Duration,
    /// One timer serves every sleep, because moving it later is nearly free.
    timer: Pin<Box<Sleep>>,
}

impl Clock {
    pub fn start() -> Self {
        Self { start: uptime(), timer: Box::pin(tokio::time::sleep(LONGEST_SLEEP)) }
    }

    pub fn now(&self) -> Now {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now { monotonic: self.elapsed(), wall_ms: wall.as_millis() as u64 }
    }

    fn elapsed(&self) -> Duration {
        uptime().saturating_sub(self.start)
    }

    /// Waits for a monotonic time. If that has come, it only lets other tasks run.
    pub async fn sleep_until(&mut self, monotonic: Duration) {
        let left = monotonic.saturating_sub(self.elapsed());
        if left.is_zero() {
            return tokio::task::yield_now().await;
        }
        // tokio's timers run on the slewed clock, so this may end a little early or late.
        self.timer.as_mut().reset(tokio::time::Instant::now() + left.min(LONGEST_SLEEP));
        self.timer.as_mut().await;
    }
}

/// A time daemon can change the rate of `Instant` by a tenth, which would end leases early. It cannot change this one's.
#[cfg(target_os = "linux")]
fn uptime() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::MonotonicRaw);
    Duration::try_from(time).unwrap_or_default()
}

#[cfg(not(target_os = "linux"))]
fn uptime() -> Duration {
    static FIRST_USE: std::sync::LazyLock<std::time::Instant> = std::sync::LazyLock::new(std::time::Instant::now);
    FIRST_USE.elapsed()
}
