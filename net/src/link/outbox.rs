//! Joins a link's queue to its HTTP/2 stream.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures::Stream;
use spider_core::link::{CLIENT_QUEUE_BYTES, Pushed, Queue, REPLICA_QUEUE_BYTES};

use super::Role;
use super::alarm::Alarm;
use super::codec::Frame;
use super::pulse::Pulse;
use super::transport::lock;

/// The sending side. Once it is dropped, the stream ends after the last message.
pub struct Outbox {
    shared: Arc<Mutex<Shared>>,
    pub pulse: Arc<Pulse>,
}

/// The stream that HTTP/2 pulls from. tonic puts all that is ready into one write.
pub struct Outgoing {
    shared: Arc<Mutex<Shared>>,
    pulse: Arc<Pulse>,
    alarm: Option<Alarm>,
}

struct Shared {
    queue: Queue,
    /// The encoder's buffer never shrinks.
    largest: usize,
    closed: bool,
    waker: Option<Waker>,
}

/// `dialler` is what the end that dialled is.
pub fn outbox(dialler: Role, delay: Duration, pulse: Arc<Pulse>) -> io::Result<(Outbox, Outgoing)> {
    let queue = Queue::new(if dialler == Role::Client { CLIENT_QUEUE_BYTES } else { REPLICA_QUEUE_BYTES }, delay);
    let shared = Arc::new(Mutex::new(Shared { queue, largest: 0, closed: false, waker: None }));
    let alarm = if delay.is_zero() { None } else { Some(Alarm::new()?) };
    Ok((Outbox { shared: shared.clone(), pulse: pulse.clone() }, Outgoing { shared, pulse, alarm }))
}

impl Outbox {
    pub fn push(&self, Frame { message, bytes }: Frame) -> Pushed {
        let mut shared = lock(&self.shared);
        let now = self.pulse.start.elapsed();
        let pushed = shared.queue.push(now, self.pulse.wire(now), message, bytes);
        if pushed == Pushed::Queued {
            shared.largest = shared.largest.max(bytes);
            shared.waker.take().into_iter().for_each(Waker::wake);
        }
        pushed
    }

    pub fn held(&self) -> usize {
        let shared = lock(&self.shared);
        shared.queue.bytes() + shared.largest
    }

    pub fn close(&self) {
        let mut shared = lock(&self.shared);
        shared.closed = true;
        shared.waker.take().into_iter().for_each(Waker::wake);
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.close();
    }
}

impl Stream for Outgoing {
    type Item = Frame;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Frame>> {
        let Self { shared, pulse, alarm } = self.get_mut();
        let mut shared = lock(shared);
        let Some(due) = shared.queue.due() else {
            if shared.closed {
                return Poll::Ready(None);
            }
            shared.waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        if let Some(alarm) = alarm
            && ready!(alarm.poll_until(cx, pulse.start + due)).is_err()
        {
            return Poll::Ready(None);
        }
        let now = pulse.start.elapsed();
        Poll::Ready(shared.queue.pop(now, pulse.wire(now)).map(|(message, bytes)| Frame { message, bytes }))
    }
}
