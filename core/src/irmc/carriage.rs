//! IRMC-RC at a receiver: one sender, the *carrier*, sends a large message whole, and the others only vouch for it.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Mark, Select, channel};

use super::incoming::Incoming;
use super::{Layout, REPEAT};
use crate::limits::MIB;
use crate::outbox::Outbox;
use crate::types::{Interval, Position, ReplicaIndex};

/// How long a message may come after f+1 vouchers. On a slow link every carrier is late, so it doubles with each change
/// of carrier, and halves again after `CALM`. A faulty carrier can delay a message by no more than this.
const LEAST_PATIENCE: Duration = Duration::from_millis(8);
const MOST_PATIENCE: Duration = Duration::from_millis(512);
const CALM: Duration = Duration::from_secs(2);
/// A new carrier has only vouched for what is on its way, so it keeps the role for a round trip at least.
const TERM: Duration = Duration::from_millis(500);
/// Messages also get the time that they take at this rate, one after another.
const BYTES_PER_SECOND: f64 = 32.0 * MIB as f64;

/// A message that f+1 senders vouch for, and that has not come.
struct Missing {
    due: Duration,
    asked: Vec<ReplicaIndex>,
}

pub(super) struct Carriage {
    carrier: ReplicaIndex,
    chosen_at: Option<Duration>,
    patience: Duration,
    calm_since: Duration,
    missing: BTreeMap<(Bytes, Position), Missing>,
    /// When the last of those will have crossed.
    crossed_at: Duration,
    /// Set by the first voucher. A release that sends none knows no carriers either.
    announcement: Option<Interval>,
}

impl Carriage {
    pub fn new(carrier: ReplicaIndex) -> Self {
        let (missing, crossed_at, calm_since, chosen_at, announcement) = Default::default();
        Self { carrier, chosen_at, patience: LEAST_PATIENCE, calm_since, missing, crossed_at, announcement }
    }

    pub fn announce_soon(&mut self) {
        self.announcement.iter_mut().for_each(|announcement| *announcement = Interval::new(REPEAT));
    }

    /// Moves on from `sender`, if it is the carrier.
    pub fn leave(&mut self, sender: ReplicaIndex, layout: &Layout) {
        if sender == self.carrier {
            self.carrier = (sender + 1) % layout.senders.keys.len();
            self.announce_soon();
        }
    }

    pub fn expect(&mut self, now: Duration, name: Bytes, position: Position, length: usize) {
        self.announcement.get_or_insert_with(|| Interval::new(REPEAT));
        let start = if self.missing.is_empty() { now } else { self.crossed_at.max(now) };
        self.missing.entry((name, position)).or_insert_with(|| {
            self.crossed_at = start + Duration::from_secs_f64(length as f64 / BYTES_PER_SECOND);
            Missing { due: self.crossed_at + self.patience, asked: Vec::new() }
        });
    }

    /// Asks for what is overdue, of one voucher after another. Returns when to look again.
    pub fn flush(
        &mut self,
        now: Duration,
        subchannels: &BTreeMap<Bytes, Incoming>,
        layout: &Layout,
        out: &mut Outbox,
    ) -> Duration {
        let (senders, mut heir) = (&layout.senders, None);
        self.missing.retain(|(name, position), missing| {
            let slot = subchannels.get(name).and_then(|subchannel| subchannel.slots.get(position));
            let Some(mut vouchers) = slot.and_then(|slot| slot.vouchers_of_missing(senders.faults)) else {
                return false;
            };
            if now < missing.due {
                return true;
            }
            vouchers.sort_by_key(|sender| (sender + senders.keys.len() - self.carrier - 1) % senders.keys.len());
            heir = heir.or(missing.asked.is_empty().then_some(vouchers[0]));
            let unasked = vouchers.iter().copied().find(|sender| !missing.asked.contains(sender));
            missing.due =
                now + if unasked.is_some() { self.patience + TERM * missing.asked.len() as u32 / 2 } else { REPEAT };
            missing.asked.extend(unasked);
            let want = layout.wrap(channel::Kind::Want(Mark { subchannel: name.clone(), position: position.0 }));
            unasked
                .map_or(vouchers, |one| vec![one])
                .into_iter()
                .for_each(|to| out.send(senders.keys[to], want.clone()));
            true
        });
        if let Some(heir) = heir.filter(|_| self.chosen_at.is_none_or(|at| at + TERM <= now)) {
            tracing::debug!(carrier = self.carrier, heir, "leaving a carrier that is late");
            (self.carrier, self.chosen_at) = (heir, Some(now));
            (self.patience, self.calm_since) = (MOST_PATIENCE.min(2 * self.patience), now);
            self.announce_soon();
        } else if self.calm_since + CALM <= now {
            (self.patience, self.calm_since) = (LEAST_PATIENCE.max(self.patience / 2), now);
        }
        if self.announcement.as_mut().is_some_and(|announcement| announcement.fire(now)) {
            out.multicast(&senders.keys, layout.wrap(channel::Kind::Select(Select { collector: self.carrier as u32 })));
        }
        self.missing.values().map(|missing| missing.due).min().unwrap_or(Duration::MAX)
    }
}
