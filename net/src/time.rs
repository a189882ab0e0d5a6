//! The real clocks, as the protocol takes them.

use std::pin::Pin;
use std::time::{Duration, Instant, SystemTime};

use spider_core::types::Now;
use tokio::time::Sleep;

const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

/// Make it inside a tokio runtime.
#[derive(Debug)]
pub struct Clock {
    start: Instant,
    /// One timer serves every sleep, because moving it later is nearly free.
    timer: Pin<Box<Sleep>>,
}

impl Clock {
    pub fn start() -> Self {
        Self { start: Instant::now(), timer: Box::pin(tokio::time::sleep(LONGEST_SLEEP)) }
    }

    pub fn now(&self) -> Now {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now { monotonic: self.start.elapsed(), wall_ms: wall.as_millis() as u64 }
    }

    /// Waits for a monotonic time. If that has come, it only lets other tasks run.
    pub async fn sleep_until(&mut self, monotonic: Duration) {
        let now = self.start.elapsed();
        if monotonic <= now {
            return tokio::task::yield_now().await;
        }
        self.timer.as_mut().reset((self.start + monotonic.min(now + LONGEST_SLEEP)).into());
        self.timer.as_mut().await;
    }
}
