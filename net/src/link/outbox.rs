//! The messages that wait to leave on one link.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use futures::Stream;
use spider_core::limits::{KIB, MIB};
use spider_proto::message::Kind;
use spider_proto::{Message, channel, consensus, entry};

use super::alarm::Alarm;
use super::codec::Frame;
use super::transport::lock;

/// A commit window, and a few chunks beside it.
pub const REPLICA_QUEUE_BYTES: usize = 24 * MIB;
pub const CLIENT_QUEUE_BYTES: usize = 12 * MIB;
const CONTROL_QUEUE_BYTES: usize = 4 * MIB;
/// Up to this much bulk, messages keep the order in which they were sent.
const BACKLOG_BYTES: usize = 64 * KIB;

/// The sending side. Once it is dropped, the stream ends after the last message.
pub struct Outbox {
    queues: Arc<Mutex<Queues>>,
    capacity: usize,
    delay: Duration,
}

/// The stream that HTTP/2 pulls from. tonic puts all that is ready into one write.
pub struct Outgoing {
    queues: Arc<Mutex<Queues>>,
    alarm: Option<Alarm>,
}

#[derive(Default)]
struct Queues {
    control: Queue,
    bulk: Queue,
    /// The encoder's buffer never shrinks.
    largest: usize,
    closed: bool,
    waker: Option<Waker>,
}

#[derive(Default)]
struct Queue {
    frames: VecDeque<(Instant, Frame)>,
    bytes: usize,
}

pub fn outbox(capacity: usize, delay: Duration) -> io::Result<(Outbox, Outgoing)> {
    let queues = Arc::<Mutex<Queues>>::default();
    let alarm = if delay.is_zero() { None } else { Some(Alarm::new()?) };
    Ok((Outbox { queues: queues.clone(), capacity, delay }, Outgoing { queues, alarm }))
}

impl Outbox {
    /// Returns false if the message was dropped because its queue is full.
    pub fn push(&self, frame: Frame) -> bool {
        let queues = &mut *lock(&self.queues);
        let (queue, capacity) = match is_control(&frame.message) {
            true => (&mut queues.control, CONTROL_QUEUE_BYTES),
            false => (&mut queues.bulk, self.capacity),
        };
        if !queue.frames.is_empty() && queue.bytes + weight(&frame) > capacity {
            return false;
        }
        queues.largest = queues.largest.max(frame.bytes);
        queue.bytes += weight(&frame);
        queue.frames.push_back((Instant::now() + self.delay, frame));
        if let Some(waker) = queues.waker.take() {
            waker.wake();
        }
        true
    }

    pub fn held(&self) -> usize {
        let queues = lock(&self.queues);
        queues.control.bytes + queues.bulk.bytes + queues.largest
    }

    pub fn close(&self) {
        let mut queues = lock(&self.queues);
        queues.closed = true;
        if let Some(waker) = queues.waker.take() {
            waker.wake();
        }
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
        let Self { queues, alarm } = self.get_mut();
        let queues = &mut *lock(queues);
        let [control, bulk] = [&queues.control, &queues.bulk].map(|queue| queue.frames.front().map(|(due, _)| *due));
        let Some(first) = control.into_iter().chain(bulk).min() else {
            if queues.closed {
                return Poll::Ready(None);
            }
            queues.waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        if let Some(alarm) = alarm
            && ready!(alarm.poll_until(cx, first)).is_err()
        {
            return Poll::Ready(None);
        }
        let overtakes = |due| queues.bulk.bytes > BACKLOG_BYTES && due <= Instant::now();
        let queue = match control {
            Some(due) if due == first || overtakes(due) => &mut queues.control,
            _ => &mut queues.bulk,
        };
        let frame = queue.frames.pop_front().map(|(_, frame)| frame);
        queue.bytes -= frame.as_ref().map_or(0, weight);
        Poll::Ready(frame)
    }
}

fn weight(frame: &Frame) -> usize {
    frame.bytes + size_of::<(Instant, Frame)>()
}

/// Whether progress depends on this message getting past requests, batches and chunks.
fn is_control(message: &Message) -> bool {
    use {channel::Kind as Channel, consensus::Kind as Consensus};
    match &message.kind {
        Some(Kind::Consensus(inner)) => {
            !matches!(inner.kind, Some(Consensus::Proposal(_) | Consensus::Decided(_) | Consensus::FetchedBatch(_)))
        }
        // A `Progress` that overtook its certificates would make a good collector look as if it withheld them.
        Some(Kind::RequestChannel(inner) | Kind::CommitChannel(inner)) => {
            !matches!(inner.kind, Some(Channel::Send(_) | Channel::Progress(_)))
        }
        Some(Kind::Order(entry)) => !matches!(entry.kind, Some(entry::Kind::Request(_))),
        Some(
            Kind::Request(_) | Kind::Reply(_) | Kind::Query(_) | Kind::Answer(_) | Kind::Chunk(_) | Kind::Piece(_),
        ) => false,
        _ => true,
    }
}
