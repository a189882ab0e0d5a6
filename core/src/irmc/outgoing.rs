//! One subchannel at a sender: its window, its messages, and how far each receiver has come.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Mark, Send, channel};

use super::collector::Collection;
use super::slot::Content;
use super::{Capacity, FIRST, Layout, weight};
use crate::outbox::Outbox;
use crate::quorum::vouched;
use crate::types::{Position, ReplicaIndex};

const FIRST_RESEND: Duration = Duration::from_secs(1);
const LAST_RESEND: Duration = Duration::from_secs(4);

pub(super) struct Queued {
    pub content: Content,
    /// Only with sender-side collection.
    pub collection: Option<Collection>,
}

/// What a receiver gets from this sender.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Service {
    Copies,
    /// For large messages. Small ones are sent whole.
    Vouchers,
    Nothing,
}

/// One receiver's progress.
#[derive(Clone, Debug)]
struct Cursor {
    heard: bool,
    start: Position,
    /// The first position that it says it lacks.
    next: Position,
    /// The first position not yet transmitted to it, and the bytes of its window before that.
    unsent: Position,
    sent_bytes: usize,
    /// The highest window start that it was asked for since the last rewind.
    told: Position,
    resend_at: Option<Duration>,
    patience: Duration,
}

pub(super) struct Outgoing {
    /// The window start that this sender has asked for.
    requested: Position,
    pub start: Position,
    /// The window's messages, and older ones for as long as a slow receiver wants them and there is room.
    pub messages: BTreeMap<Position, Queued>,
    window_bytes: usize,
    cursors: Vec<Cursor>,
}

impl Outgoing {
    pub fn new(receivers: usize) -> Self {
        let cursor = Cursor {
            heard: false,
            start: FIRST,
            next: FIRST,
            unsent: FIRST,
            sent_bytes: 0,
            told: FIRST,
            resend_at: None,
            patience: FIRST_RESEND,
        };
        let cursors = vec![cursor; receivers];
        Self { requested: FIRST, start: FIRST, messages: BTreeMap::new(), window_bytes: 0, cursors }
    }

    pub fn forget_receivers(&mut self, receivers: usize) {
        self.cursors = Self::new(receivers).cursors;
        (0..receivers).for_each(|receiver| self.rewind(receiver));
    }

    pub fn fits(&self, position: Position, message: &[u8], capacity: Capacity) -> bool {
        position < self.start + capacity.positions && self.window_bytes + weight(message) <= capacity.bytes
    }

    pub fn fill(&self, capacity: Capacity) -> f64 {
        let positions = self.messages.range(self.start..).count();
        (positions as f64 / capacity.positions as f64).max(self.window_bytes as f64 / capacity.bytes as f64)
    }

    /// The position that `faults` + 1 receivers say they have reached, once that many have spoken.
    pub fn received(&self, faults: usize) -> Option<Position> {
        vouched(self.cursors.iter().filter(|cursor| cursor.heard).map(|cursor| cursor.next), faults)
    }

    pub fn lacks(&self, receiver: ReplicaIndex, position: Position) -> bool {
        self.cursors[receiver].next <= position
    }

    pub fn insert(&mut self, position: Position, queued: Queued) {
        self.window_bytes += weight(&queued.content.message);
        self.messages.insert(position, queued);
        for receiver in 0..self.cursors.len() {
            if self.lacks(receiver, position) && position < self.cursors[receiver].unsent {
                self.seek(receiver, position);
            }
        }
    }

    pub fn request_start(&mut self, start: Position, capacity: Capacity) {
        if start > self.requested {
            self.requested = start;
            self.slide(start, capacity);
        }
    }

    /// Moves the window to the (f+1)-highest start asked for, so at least one correct receiver has let go of whatever
    /// is dropped. The window never moves back, but a receiver does when it restarts.
    pub fn on_move(&mut self, now: Duration, from: ReplicaIndex, start: Position, next: Position, layout: &Layout) {
        let cursor = &mut self.cursors[from];
        let (moved, next) = (start != cursor.start, next.max(start));
        if next != cursor.next {
            cursor.patience = FIRST_RESEND;
            cursor.resend_at = Some(if next < cursor.next { now } else { now + FIRST_RESEND });
        }
        (cursor.heard, cursor.start, cursor.next) = (true, start, next);
        let unsent = cursor.unsent;
        if moved {
            let agreed = vouched(self.cursors.iter().map(|cursor| cursor.start), layout.receivers.faults);
            self.slide(agreed.unwrap_or(FIRST), layout.capacity);
        } else if next > unsent {
            self.seek(from, next);
        }
    }

    fn slide(&mut self, start: Position, capacity: Capacity) {
        self.start = self.start.max(start);
        self.window_bytes = self.bytes_between(self.start, Position(u64::MAX));
        let slowest = self.cursors.iter().map(|cursor| cursor.start).min().unwrap_or(FIRST);
        let wanted = slowest.max(self.requested).max(self.start.back(capacity.positions)).min(self.start);
        // The window may have moved past what this sender never sent. A slow receiver must then be told to skip.
        let wanted = if self.messages.contains_key(&self.start.back(1)) { wanted } else { self.start };
        self.messages = self.messages.split_off(&wanted);
        let mut spare_bytes = self.bytes_between(wanted, self.start);
        while spare_bytes > capacity.bytes {
            spare_bytes -= self.messages.pop_first().map_or(spare_bytes, |(_, oldest)| weight(&oldest.content.message));
        }
        for receiver in 0..self.cursors.len() {
            self.seek(receiver, self.cursors[receiver].unsent);
        }
    }

    /// Starts over from what the receiver last said it lacks.
    pub fn rewind(&mut self, receiver: ReplicaIndex) {
        self.cursors[receiver].told = FIRST;
        self.seek(receiver, FIRST);
    }

    /// Rewinds the receivers that have made no progress for too long.
    pub fn rewind_overdue(&mut self, now: Duration) {
        for receiver in 0..self.cursors.len() {
            let cursor = &mut self.cursors[receiver];
            if cursor.resend_at.take_if(|due| *due <= now).is_some() {
                cursor.patience = LAST_RESEND.min(2 * cursor.patience);
                self.rewind(receiver);
            }
        }
    }

    fn seek(&mut self, receiver: ReplicaIndex, to: Position) {
        let from = self.cursors[receiver].start.max(self.requested);
        let unsent = to.max(from).max(self.cursors[receiver].next);
        let sent_bytes = self.bytes_between(from, unsent);
        (self.cursors[receiver].unsent, self.cursors[receiver].sent_bytes) = (unsent, sent_bytes);
    }

    fn bytes_between(&self, from: Position, to: Position) -> usize {
        self.messages.range(from..to.max(from)).map(|(_, queued)| weight(&queued.content.message)).sum()
    }

    /// The whole message, for a receiver that has only vouchers.
    pub fn copy(&self, subchannel: Bytes, position: Position) -> Option<Send> {
        let message = self.messages.get(&position)?.content.message.clone();
        Some(Send { subchannel, position: position.0, message, start: self.requested.0, ..Send::default() })
    }

    /// Sends one receiver what its window has room for, or asks it to skip what is gone.
    pub fn transmit(
        &mut self,
        now: Duration,
        subchannel: &Bytes,
        (receiver, service): (ReplicaIndex, Service),
        layout: &Layout,
        out: &mut Outbox,
    ) {
        let oldest = self.messages.keys().next().map_or(self.start, |first| self.start.min(*first));
        let cursor = &mut self.cursors[receiver];
        let from = cursor.start.max(self.requested);
        let mut send = |kind| {
            out.send(layout.receivers.keys[receiver], layout.wrap(kind));
            cursor.resend_at.get_or_insert(now + cursor.patience);
        };
        let is_served = service != Service::Nothing && cursor.unsent >= oldest;
        for (&position, queued) in self.messages.range(cursor.unsent..).take_while(|_| is_served) {
            let sent_bytes = cursor.sent_bytes + weight(&queued.content.message);
            if position >= from + layout.capacity.positions || sent_bytes > layout.capacity.bytes {
                break;
            }
            let Some(signatures) = queued.collection.as_ref().map_or(Some(Vec::new()), Collection::certificate) else {
                break;
            };
            let (content, subchannel, start) = (&queued.content, subchannel.clone(), self.requested.0);
            let is_carried = service == Service::Copies || content.message.len() < layout.large_bytes;
            let (message, voucher) =
                if is_carried { (content.message.clone(), None) } else { (Bytes::new(), Some(content.voucher())) };
            send(channel::Kind::Send(Send { subchannel, position: position.0, message, start, signatures, voucher }));
            (cursor.unsent, cursor.sent_bytes) = (position + 1, sent_bytes);
            cursor.told = cursor.told.max(self.requested);
        }
        let skip_to = if cursor.next < oldest { oldest } else { self.requested };
        if skip_to > cursor.start.max(cursor.told) {
            send(channel::Kind::Skip(Mark { subchannel: subchannel.clone(), position: skip_to.0 }));
            cursor.told = skip_to;
        }
    }
}
