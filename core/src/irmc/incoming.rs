//! One subchannel at a receiver: its window, and the copies inside it.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::FIRST;
use super::slot::Slot;
use crate::link::crossing_time;
use crate::types::{Position, ReplicaIndex};

/// What a sender pays for each subchannel that it has touched.
pub(super) const SUBCHANNEL_OVERHEAD: usize = 1024;

/// What one sender has said of a subchannel.
#[derive(Clone, Copy)]
pub(super) struct Word {
    /// The window start that it asks for.
    pub start: Position,
    /// The highest position that it claims a certificate for.
    pub certified: Position,
    pub touched: Duration,
}

pub(super) struct Incoming {
    pub start: Position,
    /// The first position from `start` on that has not been delivered.
    pub next: Position,
    pub slots: BTreeMap<Position, Slot>,
    pub words: BTreeMap<ReplicaIndex, Word>,
    /// The `start` and `next` last sent to the senders. Set once this receiver has moved the window itself; until then
    /// the subchannel exists on the senders' word alone, and each one's part is forgotten when it falls silent.
    pub announced: Option<(Position, Position)>,
    /// The position that the collector has to reach, and by when.
    pub owed: Option<(Position, Duration)>,
}

impl Incoming {
    pub fn new() -> Self {
        let (slots, words) = Default::default();
        Self { start: FIRST, next: FIRST, slots, words, announced: None, owed: None }
    }

    pub fn delivered(&self, position: Position) -> Option<&Bytes> {
        Some(&self.slots.get(&position)?.delivered.as_ref()?.message)
    }

    pub fn advance(&mut self) {
        self.next = self.next.max(self.start);
        while self.next < Position(u64::MAX) && self.delivered(self.next).is_some() {
            self.next = self.next + 1;
        }
    }

    /// The senders that have not spoken of it for `patience`. A large message gets longer, since its match may be on a
    /// slower link.
    pub fn silent(&self, now: Duration, patience: Duration) -> Vec<ReplicaIndex> {
        let is_silent = |sender, word: &Word| {
            let due = word.touched + patience;
            due <= now && due + crossing_time(self.slots.values().map(|slot| slot.bytes_of(sender)).sum()) <= now
        };
        self.words.iter().filter(|(sender, word)| is_silent(**sender, word)).map(|(sender, _)| *sender).collect()
    }

    /// Forgets all that one sender has said. Returns what it was charged for that.
    pub fn withdraw(&mut self, sender: ReplicaIndex) -> usize {
        let mut bytes = self.words.remove(&sender).map_or(0, |_| SUBCHANNEL_OVERHEAD);
        self.slots.retain(|_, slot| {
            bytes += slot.withdraw(sender);
            slot.shed()
        });
        self.next = self.start;
        self.advance();
        bytes
    }

    /// Keeps only the messages before `next`.
    pub fn forget_senders(&mut self, keeps_copies: bool) {
        (self.words, self.announced, self.owed) = (BTreeMap::new(), Some(Default::default()), None);
        if !keeps_copies {
            self.slots.retain(|position, _| *position < self.next);
            self.slots.values_mut().for_each(Slot::forget_senders);
        }
    }

    /// Returns the slots that fall out of the window.
    pub fn slide(&mut self, start: Position) -> BTreeMap<Position, Slot> {
        if start <= self.start {
            return BTreeMap::new();
        }
        self.start = start;
        let kept = self.slots.split_off(&start);
        let dropped = std::mem::replace(&mut self.slots, kept);
        self.advance();
        dropped
    }
}
