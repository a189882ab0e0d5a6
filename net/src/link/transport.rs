//! What dialled and accepted connections share: their settings and their tasks.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use spider_core::limits::{KIB, MIB};
use tokio::task::JoinSet;

/// How long the other end may give no sign of life while it owes an answer.
pub const ANSWER_TIME: Duration = Duration::from_secs(5);
/// From the first packet to an open stream, however lively the other end is.
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(30);
/// A link that is silent this long is pinged.
pub const PING_INTERVAL: Duration = Duration::from_secs(2);
/// Ends a link on which bytes move, but a ping is never answered.
pub const PING_TIMEOUT: Duration = Duration::from_secs(120);
/// A link on which nothing arrives for this long is dead.
pub const SILENCE: Duration = PING_INTERVAL.saturating_add(ANSWER_TIME);
/// The HTTP/2 window for what a replica sends: 32 MiB/s over a round trip of 250 ms.
pub const REPLICA_WINDOW: u32 = 8 * MIB as u32;
/// For what a client sends: its largest request in one round trip.
pub const CLIENT_WINDOW: u32 = 2 * MIB as u32;
/// What HTTP/2 may take from an outbox before it has written it. Control messages cannot overtake that.
pub const SEND_BUFFER_BYTES: usize = 128 * KIB;

/// The same for what the kernel has not yet sent.
#[cfg(target_os = "linux")]
pub const UNSENT_BYTES: u32 = 256 * KIB as u32;

/// A warning about one peer is repeated no sooner than this.
pub const WARNING_PERIOD: Duration = Duration::from_secs(60);

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The tasks of one connection. Dropping it ends them, whatever the peer does, and so closes the socket.
#[derive(Default)]
pub struct Tasks(Arc<Mutex<JoinSet<()>>>);

#[derive(Clone)]
pub struct Spawner(Weak<Mutex<JoinSet<()>>>);

impl Tasks {
    pub fn spawner(&self) -> Spawner {
        Spawner(Arc::downgrade(&self.0))
    }
}

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for Spawner {
    fn execute(&self, future: F) {
        if let Some(tasks) = self.0.upgrade() {
            let mut tasks = lock(&tasks);
            while tasks.try_join_next().is_some() {}
            tasks.spawn(async move { drop(future.await) });
        }
    }
}
