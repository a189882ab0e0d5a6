//! A sender endpoint.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Mark, Progress, Share, channel};

use super::Layout;
use super::collector::{Collection, Collector};
use super::outgoing::{Outgoing, Queued, Service};
use super::slot::Content;
use crate::crypto::{PublicKey, Signer};
use crate::level::{Level, Rule};
use crate::node::Peer;
use crate::outbox::{Offence, Outbox, detach};
use crate::types::{Interval, Position, ReplicaIndex};

const TIMER_PERIOD: Duration = Duration::from_millis(100);
const MAX_SHARE_RETRIES: usize = 256;
pub(super) const MAX_PROGRESS_MARKS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sent {
    Accepted,
    /// The window is past this position, and starts here.
    TooOld(Position),
    /// The window has no room yet. The paper's `send` would sleep.
    Blocked,
}

pub struct Sender {
    layout: Layout,
    me: ReplicaIndex,
    subchannels: BTreeMap<Bytes, Outgoing>,
    /// Subchannels that may have something to transmit.
    changed: BTreeSet<Bytes>,
    collector: Option<Collector>,
    /// The receivers that chose it as their collector, or as their carrier.
    serves: Vec<bool>,
    /// What the others get.
    least: Service,
    timers: Interval,
}

impl Sender {
    /// The signer must be one of the layout's senders.
    pub fn new(layout: Layout, signer: &Signer) -> Self {
        let me = layout.senders.index_of(&signer.public_key()).expect("a sender is one of its channel's senders");
        let serves = |receiver| layout.first_collector(receiver) == me;
        Self {
            me,
            subchannels: BTreeMap::new(),
            changed: BTreeSet::new(),
            collector: layout.is_collected().then(|| Collector::new(me, signer.clone(), &layout)),
            serves: (0..layout.receivers.keys.len()).map(serves).collect(),
            least: if layout.is_collected() { Service::Nothing } else { Service::Copies },
            timers: Interval::new(TIMER_PERIOD),
            layout,
        }
    }

    /// Sends all that it holds to the receivers of another era.
    pub fn change_receivers(&mut self, layout: Layout) {
        let serves = |receiver| layout.first_collector(receiver) == self.me;
        self.serves = (0..layout.receivers.keys.len()).map(serves).collect();
        self.subchannels.values_mut().for_each(|subchannel| subchannel.forget_receivers(self.serves.len()));
        self.changed.extend(self.subchannels.keys().cloned());
        self.layout = layout;
    }

    pub fn follow_level(&mut self, level: Level) {
        if self.least == Service::Copies && level.has(Rule::CarryOnce) {
            self.least = Service::Vouchers;
        }
    }

    /// The first message for a position stands.
    pub fn send(&mut self, now: Duration, name: &[u8], position: Position, message: Bytes, out: &mut Outbox) -> Sent {
        let name = self.open(name);
        let Some(subchannel) = self.subchannels.get_mut(&name) else { unreachable!("it was just opened") };
        if position < subchannel.start {
            return Sent::TooOld(subchannel.start);
        }
        if subchannel.messages.contains_key(&position) {
            return Sent::Accepted;
        }
        if !subchannel.fits(position, &message, self.layout.capacity) {
            return Sent::Blocked;
        }
        let begin = |collector: &mut Collector| collector.begin(now, (&name, position), &message, &self.layout, out);
        let collection = self.collector.as_mut().map(begin);
        subchannel.insert(position, Queued { content: Content::new(message), collection });
        Sent::Accepted
    }

    /// Drops what is before `start`, and asks the receivers to do so too.
    pub fn move_window(&mut self, name: &[u8], start: Position) {
        let name = self.open(name);
        if let Some(subchannel) = self.subchannels.get_mut(&name) {
            subchannel.request_start(start, self.layout.capacity);
        }
    }

    /// Forgets a subchannel, with no word to the receivers.
    pub fn close(&mut self, name: &[u8]) {
        self.subchannels.remove(name);
    }

    pub fn window_start(&self, name: &[u8]) -> Option<Position> {
        self.subchannels.get(name).map(|subchannel| subchannel.start)
    }

    /// How full the window is, from 0 to 1.
    pub fn window_fill(&self, name: &[u8]) -> f64 {
        self.subchannels.get(name).map_or(0.0, |subchannel| subchannel.fill(self.layout.capacity))
    }

    /// The first position that the receivers lack, by the word of f+1 of them.
    pub fn received(&self, name: &[u8]) -> Option<Position> {
        self.subchannels.get(name)?.received(self.layout.receivers.faults)
    }

    fn open(&mut self, name: &[u8]) -> Bytes {
        let name = self.subchannels.get_key_value(name).map_or_else(|| detach(name), |(name, _)| name.clone());
        self.subchannels.entry(name.clone()).or_insert_with(|| Outgoing::new(self.serves.len()));
        self.changed.insert(name.clone());
        name
    }

    /// Whatever was on a broken link is lost.
    pub fn connected(&mut self, peer: &PublicKey) {
        if let Some(receiver) = self.layout.receivers.index_of(peer) {
            self.rewind(receiver);
        }
    }

    fn rewind(&mut self, receiver: ReplicaIndex) {
        self.subchannels.values_mut().for_each(|subchannel| subchannel.rewind(receiver));
        self.changed.extend(self.subchannels.keys().cloned());
    }

    pub fn handle(
        &mut self,
        now: Duration,
        from: &PublicKey,
        message: channel::Kind,
        out: &mut Outbox,
    ) -> Result<(), Offence> {
        let receiver = self.layout.receivers.index_of(from).ok_or(Offence::Unexpected);
        match message {
            channel::Kind::Move(window) => {
                let receiver = receiver?;
                if let Some(subchannel) = self.subchannels.get_mut(&window.subchannel) {
                    subchannel.on_move(now, receiver, Position(window.start), Position(window.next), &self.layout);
                    self.open(&window.subchannel);
                }
                Ok(())
            }
            channel::Kind::Select(select) => {
                let (receiver, chosen) = (receiver?, select.collector as usize == self.me);
                if !std::mem::replace(&mut self.serves[receiver], chosen) && chosen && self.layout.is_collected() {
                    self.rewind(receiver);
                }
                Ok(())
            }
            channel::Kind::Want(Mark { subchannel, position }) if !self.layout.is_collected() => {
                let peer = Peer::Replica(self.layout.receivers.keys[receiver?]);
                let open = self.subchannels.get_key_value(&subchannel).filter(|_| out.has_room(peer));
                if let Some(copy) = open.and_then(|(name, open)| open.copy(name.clone(), Position(position))) {
                    out.answer_bulk(peer, self.layout.wrap(channel::Kind::Send(copy)));
                }
                Ok(())
            }
            channel::Kind::Share(share) => self.on_share(from, &share, out),
            _ => Err(Offence::Unexpected),
        }
    }

    fn on_share(&mut self, from: &PublicKey, share: &Share, out: &mut Outbox) -> Result<(), Offence> {
        let sender = self.layout.senders.index_of(from).ok_or(Offence::Unexpected)?;
        let collector = self.collector.as_mut().ok_or(Offence::Unexpected)?;
        let position = Position(share.position);
        let queued = self.subchannels.get_mut(&share.subchannel).and_then(|open| open.messages.get_mut(&position));
        let Some(collection) = queued.and_then(|queued| queued.collection.as_mut()) else {
            return collector.keep_early(sender, share);
        };
        if share.retry {
            out.send(*from, self.layout.wrap(collection.own_share(&detach(&share.subchannel), position, false)));
        }
        collector.add(collection, sender, share, &self.layout)?;
        self.open(&share.subchannel);
        Ok(())
    }

    /// Runs the timers, and transmits what has become possible.
    pub fn flush(&mut self, now: Duration, out: &mut Outbox) {
        if self.timers.fire(now) {
            self.subchannels.values_mut().for_each(|subchannel| subchannel.rewind_overdue(now));
            self.changed.extend(self.subchannels.keys().cloned());
            if let Some(collector) = &mut self.collector {
                let subchannels = &self.subchannels;
                collector.forget_passed(|name, at| subchannels.get(name).is_some_and(|open| at < open.start));
                self.retry_shares(now, out);
                self.report_progress(out);
            }
        }
        for name in std::mem::take(&mut self.changed) {
            let Some(subchannel) = self.subchannels.get_mut(&name) else { continue };
            for receiver in
                self.serves.iter().map(|serves| if *serves { Service::Copies } else { self.least }).enumerate()
            {
                subchannel.transmit(now, &name, receiver, &self.layout, out);
            }
        }
    }

    fn retry_shares(&mut self, now: Duration, out: &mut Outbox) {
        for (name, subchannel) in &mut self.subchannels {
            let overdue = subchannel.messages.range_mut(subchannel.start..).filter_map(|(&position, queued)| {
                let collection = queued.collection.as_mut()?;
                collection.is_overdue(now).then(|| collection.own_share(name, position, true))
            });
            for share in overdue.take(MAX_SHARE_RETRIES) {
                out.broadcast(&self.layout.senders.keys, self.me, self.layout.wrap(share));
            }
        }
    }

    /// Tells each receiver what its collector should have given it.
    fn report_progress(&self, out: &mut Outbox) {
        let is_certified = |queued: &Queued| queued.collection.as_ref().is_some_and(Collection::is_certified);
        for (receiver, &key) in self.layout.receivers.keys.iter().enumerate() {
            let unconfirmed = self.subchannels.iter().filter_map(|(name, subchannel)| {
                let (&position, _) = subchannel.messages.iter().rfind(|(_, queued)| is_certified(queued))?;
                subchannel.lacks(receiver, position).then(|| Mark { subchannel: name.clone(), position: position.0 })
            });
            // All of them, or faulty clients' subchannels could hide a correct one's.
            for marks in unconfirmed.collect::<Vec<_>>().chunks(MAX_PROGRESS_MARKS).map(<[Mark]>::to_vec) {
                out.send(key, self.layout.wrap(channel::Kind::Progress(Progress { marks })));
            }
        }
    }
}
