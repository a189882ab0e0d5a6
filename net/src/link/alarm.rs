//! A timer for emulated delays. tokio's own would round half a millisecond up to between one and two.

use std::io;
use std::task::{Context, Poll};
use std::time::Instant;

#[cfg(target_os = "linux")]
pub struct Alarm {
    timer: tokio::io::unix::AsyncFd<std::os::fd::OwnedFd>,
    set_for: Option<Instant>,
}

#[cfg(target_os = "linux")]
impl Alarm {
    #[allow(deprecated, reason = "it is unsound only for a descriptor that is not owned")]
    pub fn new() -> io::Result<Self> {
        use rustix::time::{TimerfdClockId, TimerfdFlags, timerfd_create};
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
        Ok(Self {
            timer: tokio::io::unix::AsyncFd::with_interest(timer, tokio::io::Interest::READABLE)?,
            set_for: None,
        })
    }

    pub fn poll_until(&mut self, cx: &mut Context<'_>, due: Instant) -> Poll<io::Result<()>> {
        use rustix::time::{Itimerspec, TimerfdTimerFlags, Timespec, timerfd_settime};
        loop {
            let left = due.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return Poll::Ready(Ok(()));
            }
            if self.set_for.replace(due) != Some(due) {
                let it_value = Timespec::try_from(left).map_err(io::Error::other)?;
                let once = Itimerspec { it_interval: Timespec::default(), it_value };
                timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &once)?;
            }
            // Setting the timer clears its count, and tokio waits for edges, so nothing needs to be read.
            std::task::ready!(self.timer.poll_read_ready(cx))?.clear_ready();
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub struct Alarm(std::pin::Pin<Box<tokio::time::Sleep>>);

#[cfg(not(target_os = "linux"))]
impl Alarm {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Box::pin(tokio::time::sleep_until(Instant::now().into()))))
    }

    pub fn poll_until(&mut self, cx: &mut Context<'_>, due: Instant) -> Poll<io::Result<()>> {
        self.0.as_mut().reset(due.into());
        self.0.as_mut().poll(cx).map(Ok)
    }
}
