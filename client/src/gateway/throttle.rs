//! Holding clients back by not reading their sockets, while more calls are open than the cluster can use.
//!
//! A call that waits in its client costs nothing here, and one that is refused costs a whole HTTP/2 stream.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

/// Well below where the client refuses, since one turn at a socket can bring a thousand calls.
const CROWDED: usize = spider_core::client::MAX_OPEN_CALLS / 4;
const PAUSE: Duration = Duration::from_millis(2);
/// After this, a connection is read once whatever the others do, so that it waits for no one's flood.
const LONGEST_WAIT: Duration = Duration::from_millis(250);

/// The calls of all connections.
#[derive(Default)]
pub struct Calls {
    open: AtomicUsize,
    ended: AtomicU64,
}

/// Counts as open until it is dropped.
pub struct OpenCall(Arc<Calls>);

impl Calls {
    pub fn open(self: &Arc<Self>) -> OpenCall {
        self.open.fetch_add(1, Relaxed);
        OpenCall(self.clone())
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
        self.0.ended.fetch_add(1, Relaxed);
    }
}

/// One connection's turn to be read.
pub struct Throttle {
    calls: Arc<Calls>,
    /// When the wait began, how many calls had ended then, and its timer.
    waiting: Option<(Instant, u64, Pin<Box<Sleep>>)>,
    /// No call has ended since this many had. They are stuck, and new ones may not be: weak reads while home is away.
    stuck_at: Option<u64>,
}

impl Throttle {
    pub fn new(calls: Arc<Calls>) -> Self {
        Self { calls, waiting: None, stuck_at: None }
    }

    pub fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let ended = self.calls.ended.load(Relaxed);
        while self.calls.open.load(Relaxed) >= CROWDED && self.stuck_at != Some(ended) {
            let (since, ended_then, timer) =
                self.waiting.get_or_insert_with(|| (Instant::now(), ended, Box::pin(sleep(PAUSE))));
            ready!(timer.as_mut().poll(cx));
            if since.elapsed() >= LONGEST_WAIT {
                self.stuck_at = Some(*ended_then);
                break;
            }
            timer.as_mut().reset(Instant::now() + PAUSE);
        }
        self.waiting = None;
        Poll::Ready(())
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_crowd_holds_a_connection_back_until_it_thins_or_is_stuck() {
        let calls = Arc::<Calls>::default();
        let mut throttle = Throttle::new(calls.clone());
        let has_turn = |throttle: &mut Throttle| poll_fn(|cx| throttle.poll_turn(cx)).now_or_never().is_some();
        let mut open: Vec<_> = (0..CROWDED).map(|_| calls.open()).collect();
        assert!(!has_turn(&mut throttle));
        open.pop();
        assert!(has_turn(&mut throttle));

        open.extend([calls.open(), calls.open()]);
        poll_fn(|cx| throttle.poll_turn(cx)).await;
        assert!(has_turn(&mut throttle), "none has ended");
        open.pop();
        assert!(!has_turn(&mut throttle));
    }
}
