//! Tells a slow connection from a dead one.
//!
//! A ping waits behind whatever was sent before it, so its round trip says little. A connection lives for as long as
//! bytes arrive, or a full socket takes more.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use spider_core::link::{BUSY_BYTES, Wire};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Sleep;

use super::transport::{ANSWER_TIME, lock};

#[derive(Debug)]
pub struct Pulse {
    pub start: Instant,
    signs: Mutex<Signs>,
}

/// Times count from `start`.
#[derive(Debug, Default)]
struct Signs {
    read: u64,
    wire: Wire,
    is_backed_up: bool,
    alive_at: Duration,
    /// For how long the other end may have nothing to say.
    quiet: Duration,
}

#[derive(Clone, Copy)]
pub struct Sample {
    read: u64,
    /// Only while the socket is full. What it takes at once says nothing about the link, or about the other end.
    written: Option<u64>,
}

impl Sample {
    pub fn was_busy_since(self, earlier: Self) -> bool {
        let written = self.written.zip(earlier.written).map_or(0, |(now, before)| now - before);
        written.max(self.read - earlier.read) >= BUSY_BYTES
    }
}

impl Pulse {
    pub fn expect_ping_after(&self, quiet: Duration) {
        lock(&self.signs).quiet = quiet;
    }

    pub fn wire(&self, now: Duration) -> Wire {
        let signs = lock(&self.signs);
        if signs.is_backed_up { Wire { backed_up_at: now, ..signs.wire } } else { signs.wire }
    }

    pub fn sample(&self) -> Sample {
        let signs = lock(&self.signs);
        Sample { read: signs.read, written: signs.is_backed_up.then_some(signs.wire.written) }
    }

    pub fn moved_bytes(&self) -> u64 {
        let signs = lock(&self.signs);
        signs.read + signs.wire.written
    }
}

/// A socket that fails once it shows no sign of life.
#[derive(Debug)]
pub struct Watched {
    pub stream: TcpStream,
    pub pulse: Arc<Pulse>,
    timer: Pin<Box<Sleep>>,
}

impl Watched {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        // The kernel would take megabytes, which nothing can overtake. Without the option, a link is only slower.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(super::transport::UNSENT_BYTES);
        let pulse = Arc::new(Pulse { start: Instant::now(), signs: Mutex::default() });
        Ok(Self { stream, pulse, timer: Box::pin(tokio::time::sleep(ANSWER_TIME)) })
    }

    fn poll_death<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        loop {
            ready!(self.timer.as_mut().poll(cx));
            let signs = lock(&self.pulse.signs);
            let patience = signs.quiet + ANSWER_TIME;
            let deadline = self.pulse.start + signs.alive_at + patience;
            if deadline <= Instant::now() {
                return Poll::Ready(Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    format!("no answer within {patience:?}"),
                )));
            }
            self.timer.as_mut().reset(deadline.into());
        }
    }

    fn on_write(&mut self, cx: &mut Context<'_>, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        let Poll::Ready(written) = written? else {
            lock(&self.pulse.signs).is_backed_up = true;
            return self.poll_death(cx);
        };
        let mut signs = lock(&self.pulse.signs);
        signs.wire.written += written as u64;
        if std::mem::take(&mut signs.is_backed_up) {
            signs.alive_at = self.pulse.start.elapsed();
            signs.wire.backed_up_at = signs.alive_at;
        }
        Poll::Ready(Ok(written))
    }
}

impl AsyncRead for Watched {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        if Pin::new(&mut self.stream).poll_read(cx, buffer)?.is_pending() {
            return self.poll_death(cx);
        }
        let mut signs = lock(&self.pulse.signs);
        signs.read += (buffer.filled().len() - before) as u64;
        signs.alive_at = self.pulse.start.elapsed();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Watched {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.on_write(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// A socket has no buffer of its own.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
