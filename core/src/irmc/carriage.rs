//! IRMC-RC at a receiver: one sender, the *carrier*, sends a large message whole, and the others only vouch for it.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Mark, Select, channel};

use super::incoming::Incoming;
use super::{Layout, Purpose, REPEAT};
use crate::limits::MIB;
use crate::outbox::Outbox;
use crate::types::{Interval, Position, ReplicaIndex};

/// How long a message may come after f+1 vouchers. On a slow link every carrier is late, so it doubles with each change
/// of carrier, and halves again after `CALM`.
const LEAST_PATIENCE: Duration = Duration::from_millis(8);
const MOST_PATIENCE: Duration = Duration::from_millis(512);
/// A faulty client can make any carrier of its requests late.
const MOST_PATIENCE_FOR_REQUESTS: Duration = Duration::from_millis(64);
const CALM: Duration = Duration::from_secs(2);
/// A new carrier has only vouched for what is on its way, so it keeps the role for a round trip at least.
const TERM: Duration = Duration::from_millis(500);
/// A message also gets the time that all which is awaited takes at this rate, up to `TERM`.
const BYTES_PER_SECOND: f64 = 32.0 * MIB as f64;

/// A message that f+1 senders vouch for, and that has not come.
struct Missing {
    length: usize,
    due: Duration,
    asked: Vec<ReplicaIndex>,
}

pub(super) struct Carriage {
    carrier: ReplicaIndex,
    chosen_at: Option<Duration>,
    patience: Duration,
    calm_since: Duration,
    missing: BTreeMap<(Bytes, Position), Missing>,
    /// Of those that nobody was asked for yet.
    awaited_bytes: usize,
    /// Set by the first voucher. A release that sends none knows no carriers either.
    announcement: Option<Interval>,
}

impl Carriage {
    pub fn new(carrier: ReplicaIndex) -> Self {
        let (missing, awaited_bytes, calm_since, chosen_at, announcement) = Default::default();
        Self { carrier, chosen_at, patience: LEAST_PATIENCE, calm_since, missing, awaited_bytes, announcement }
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
        self.missing.entry((name, position)).or_insert_with(|| {
            self.awaited_bytes += length;
            let crossing = Duration::from_secs_f64(self.awaited_bytes as f64 / BYTES_PER_SECOND).min(TERM);
            Missing { length, due: now + crossing + self.patience, asked: Vec::new() }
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
        self.awaited_bytes = self.missing.values().filter(|it| it.asked.is_empty()).map(|it| it.length).sum();
        let most = if layout.purpose == Purpose::Requests { MOST_PATIENCE_FOR_REQUESTS } else { MOST_PATIENCE };
        if let Some(heir) = heir.filter(|_| self.chosen_at.is_none_or(|at| at + TERM <= now)) {
            tracing::debug!(carrier = self.carrier, heir, "leaving a carrier that is late");
            (self.carrier, self.chosen_at) = (heir, Some(now));
            (self.patience, self.calm_since) = (most.min(2 * self.patience), now);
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
