//! How much an accepted connection holds, and how fast a stranger's is read.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming};
use spider_core::limits::KIB;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Sleep;
use tonic::body::Body;

/// A stranger's socket rests after this much. HTTP/2's own frames cost CPU too, and no turn's budget sees them.
const STRANGER_BYTES: usize = 16 * KIB;
const STRANGER_REST: Duration = Duration::from_millis(250);

/// Counts the bytes that a connection has received and that are not yet messages.
#[derive(Debug, Default)]
pub struct Meter {
    /// Read from the socket, HTTP/2's own frames included.
    unread: AtomicUsize,
    /// Those of them that are in the decoder's buffer.
    partial: AtomicUsize,
    /// The buffer never shrinks.
    most_partial: AtomicUsize,
    known: AtomicBool,
}

impl Meter {
    pub fn body(self: Arc<Self>, body: Incoming) -> Body {
        Body::new(body.map_frame(move |frame: Frame<Bytes>| {
            let bytes = frame.data_ref().map_or(0, Bytes::len);
            self.most_partial.fetch_max(self.partial.fetch_add(bytes, Relaxed) + bytes, Relaxed);
            frame
        }))
    }

    pub fn set_known(&self, known: bool) {
        self.known.store(known, Relaxed);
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

pub struct Metered<T> {
    stream: T,
    meter: Arc<Meter>,
    since_rest: usize,
    rest: Option<Pin<Box<Sleep>>>,
}

impl<T> Metered<T> {
    pub fn new(stream: T, meter: Arc<Meter>) -> Self {
        Self { stream, meter, since_rest: 0, rest: None }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Metered<T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.since_rest >= STRANGER_BYTES {
            if !self.meter.known.load(Relaxed) {
                ready!(self.rest.get_or_insert_with(|| Box::pin(tokio::time::sleep(STRANGER_REST))).as_mut().poll(cx));
            }
            (self.since_rest, self.rest) = (0, None);
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        let read = buffer.filled().len() - before;
        self.since_rest += read;
        self.meter.unread.fetch_add(read, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Metered<T> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn only_a_known_peer_is_read_without_rest() {
        let meter = Arc::<Meter>::default();
        let (mut stream, mut buffer) = (Metered::new(tokio::io::repeat(0), meter.clone()), [0; STRANGER_BYTES]);
        let mut read = || stream.read_exact(&mut buffer).now_or_never().is_some();
        assert_eq!([read(), read()], [true, false]);
        meter.set_known(true);
        assert_eq!([read(), read()], [true, true]);
        assert_eq!(meter.held(), 3 * STRANGER_BYTES);
    }
}
