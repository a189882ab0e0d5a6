//! IRMC-SC at a receiver: choosing a collector, and leaving one that withholds.

use std::time::Duration;

use spider_proto::{Select, channel};

use super::incoming::Incoming;
use super::{Layout, REPEAT};
use crate::outbox::Outbox;
use crate::quorum::vouched;
use crate::types::{Interval, ReplicaIndex};

/// On a slow link every collector is late, and each that is tried sends another copy. So the timeout doubles with
/// every change, and halves again whenever a collector has kept its place for `CALM`.
const LEAST_TIMEOUT: Duration = Duration::from_millis(400);
const MOST_TIMEOUT: Duration = Duration::from_millis(12_800);
const CALM: Duration = Duration::from_secs(20);

/// One collector serves all of a receiver's subchannels.
pub(super) struct Selection {
    collector: ReplicaIndex,
    repeat: Interval,
    timeout: Duration,
    calm_since: Duration,
}

impl Selection {
    pub fn new(collector: ReplicaIndex) -> Self {
        Self { collector, repeat: Interval::new(REPEAT), timeout: LEAST_TIMEOUT, calm_since: Duration::ZERO }
    }

    /// Moves on from `sender`, if it is the collector.
    pub fn leave(&mut self, sender: ReplicaIndex, layout: &Layout) {
        if sender == self.collector {
            self.collector = (sender + 1) % layout.senders.keys.len();
            self.announce_soon();
        }
    }

    /// Leaves the collector if it still owes what f+1 senders, so a correct one, claimed a timeout ago.
    pub fn check<'a>(&mut self, now: Duration, subchannels: impl Iterator<Item = &'a mut Incoming>, layout: &Layout) {
        let mut waiting = Vec::new();
        for subchannel in subchannels {
            subchannel.owed.take_if(|(position, _)| *position < subchannel.next);
            let certified = vouched(subchannel.words.values().map(|word| word.certified), layout.senders.faults);
            // Only what the window has room for can be owed.
            let last = (subchannel.start + layout.capacity.positions).back(1);
            if let Some(position) = certified.map(|claimed| claimed.min(last)).filter(|owed| *owed >= subchannel.next) {
                waiting.push(&mut subchannel.owed.get_or_insert((position, now + self.timeout)).1);
            }
        }
        if waiting.iter().any(|deadline| **deadline <= now) {
            tracing::debug!(collector = self.collector, "leaving a collector that withholds");
            self.leave(self.collector, layout);
            (self.timeout, self.calm_since) = (MOST_TIMEOUT.min(2 * self.timeout), now);
            waiting.into_iter().for_each(|deadline| *deadline = now + self.timeout);
        } else if self.calm_since + CALM <= now {
            (self.timeout, self.calm_since) = (LEAST_TIMEOUT.max(self.timeout / 2), now);
        }
    }

    pub fn announce(&mut self, now: Duration, layout: &Layout, out: &mut Outbox) {
        if self.repeat.fire(now) {
            let select = layout.wrap(channel::Kind::Select(Select { collector: self.collector as u32 }));
            out.multicast(&layout.senders.keys, select);
        }
    }

    pub fn announce_soon(&mut self) {
        self.repeat = Interval::new(REPEAT);
    }
}
