//! What dialled and accepted connections share: their tasks, and a count of the bytes that they hold.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming};
use spider_core::limits::{KIB, MIB};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::JoinSet;
use tonic::body::Body;

/// From the first packet to an open stream.
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// A link that is silent this long is pinged.
pub const PING_INTERVAL: Duration = Duration::from_secs(2);
pub const PING_TIMEOUT: Duration = Duration::from_secs(5);
/// The HTTP/2 window for what a replica sends: 32 MiB/s over a round trip of 250 ms.
pub const REPLICA_WINDOW: u32 = 8 * MIB as u32;
/// For what a client sends: its largest request in one round trip.
pub const CLIENT_WINDOW: u32 = 2 * MIB as u32;
/// What HTTP/2 may take from an outbox before it has written it. Control messages cannot overtake that.
pub const SEND_BUFFER_BYTES: usize = 128 * KIB;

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

/// Counts the bytes that a connection has received and that are not yet messages.
#[derive(Debug, Default)]
pub struct Meter {
    /// Read from the socket, HTTP/2's own frames included.
    unread: AtomicUsize,
    /// Those of them that are in the decoder's buffer.
    partial: AtomicUsize,
    /// The buffer never shrinks.
    most_partial: AtomicUsize,
}

impl Meter {
    pub fn body(self: Arc<Self>, body: Incoming) -> Body {
        Body::new(body.map_frame(move |frame: Frame<Bytes>| {
            let bytes = frame.data_ref().map_or(0, Bytes::len);
            self.most_partial.fetch_max(self.partial.fetch_add(bytes, Relaxed) + bytes, Relaxed);
            frame
        }))
    }

    pub fn decoded(&self, bytes: usize) {
        for count in [&self.unread, &self.partial] {
            count.update(Relaxed, Relaxed, |count| count.saturating_sub(bytes));
        }
    }

    /// HTTP/2 has handed over all that it had.
    pub fn drained(&self) {
        self.unread.store(self.partial.load(Relaxed), Relaxed);
    }

    pub fn held(&self) -> usize {
        self.unread.load(Relaxed).saturating_sub(self.partial.load(Relaxed)) + self.most_partial.load(Relaxed)
    }
}

pub struct Metered<T>(pub T, pub Arc<Meter>);

impl<T: AsyncRead + Unpin> AsyncRead for Metered<T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.0).poll_read(cx, buffer))?;
        self.1.unread.fetch_add(buffer.filled().len() - before, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Metered<T> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
