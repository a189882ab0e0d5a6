//! One subchannel at a receiver: its window, and the copies inside it.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::{FIRST, weight};
use crate::link::crossing_time;
use crate::outbox::detach;
use crate::types::{Position, ReplicaIndex};

/// What a sender pays for each subchannel that it has touched.
pub(super) const SUBCHANNEL_OVERHEAD: usize = 1024;

/// One content for a position, and who has sent it.
pub(super) struct Version {
    pub message: Bytes,
    pub senders: Vec<ReplicaIndex>,
}

#[derive(Default)]
pub(super) struct Slot {
    pub versions: Vec<Version>,
    pub delivered: Option<Bytes>,
}

impl Slot {
    pub fn has_copy_of(&self, sender: ReplicaIndex) -> bool {
        self.versions.iter().any(|version| version.senders.contains(&sender))
    }

    /// Keeps each distinct content once.
    pub fn add(&mut self, sender: ReplicaIndex, message: &[u8]) -> &Version {
        let index = self.versions.iter().position(|version| version.message == message).unwrap_or_else(|| {
            self.versions.push(Version { message: detach(message), senders: Vec::new() });
            self.versions.len() - 1
        });
        self.versions[index].senders.push(sender);
        &self.versions[index]
    }

    /// What each sender was charged for this slot.
    pub fn charges(&self) -> impl Iterator<Item = (ReplicaIndex, usize)> {
        self.versions
            .iter()
            .flat_map(|version| version.senders.iter().map(|&sender| (sender, weight(&version.message))))
    }
}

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
        self.slots.get(&position)?.delivered.as_ref()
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
        let copies = |sender| self.slots.values().flat_map(Slot::charges).filter(move |(of, _)| *of == sender);
        let is_silent = |sender, word: &Word| {
            let due = word.touched + patience;
            due <= now && due + crossing_time(copies(sender).map(|(_, bytes)| bytes).sum()) <= now
        };
        self.words.iter().filter(|(sender, word)| is_silent(**sender, word)).map(|(sender, _)| *sender).collect()
    }

    /// Forgets all that one sender has said. Returns what it was charged for that.
    pub fn withdraw(&mut self, sender: ReplicaIndex) -> usize {
        let mut bytes = self.words.remove(&sender).map_or(0, |_| SUBCHANNEL_OVERHEAD);
        self.slots.retain(|_, slot| {
            slot.versions.retain_mut(|version| {
                bytes += version.senders.extract_if(.., |other| *other == sender).count() * weight(&version.message);
                !version.senders.is_empty()
            });
            !slot.versions.is_empty()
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
            self.slots.values_mut().for_each(|slot| slot.versions.clear());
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
