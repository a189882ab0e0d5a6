//! A receiver endpoint.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Move, Send, channel};

use super::carriage::Carriage;
use super::incoming::{Incoming, SUBCHANNEL_OVERHEAD, Word};
use super::selection::Selection;
use super::sender::MAX_PROGRESS_MARKS;
use super::slot::{Slot, Summary};
use super::{FIRST, Layout, MAX_SUBCHANNEL_BYTES, Purpose, REPEAT, owner, weight};
use crate::budget::Budget;
use crate::canary::Canary;
use crate::crypto::{Digest, PublicKey, Signer};
use crate::limits::MAX_EXECUTE_BYTES;
use crate::outbox::{Offence, Outbox, detach};
use crate::quorum::vouched;
use crate::types::{Interval, Position, ReplicaIndex};

const TIMER_PERIOD: Duration = Duration::from_millis(100);
/// Longer than any sender waits before it resends.
const FORGET_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Received {
    Message(Bytes),
    /// The window is past this position, and starts here.
    TooOld(Position),
    /// Not there yet. The paper's `receive` would sleep.
    Pending,
}

pub struct Receiver {
    layout: Layout,
    signer: Signer,
    subchannels: BTreeMap<Bytes, Incoming>,
    budget: Budget<ReplicaIndex>,
    /// The first with sender-side collection, and otherwise the second.
    selection: Option<Selection>,
    carriage: Option<Carriage>,
    timers: Interval,
    repeat: Interval,
}

impl Receiver {
    /// The signer must be one of the layout's receivers.
    pub fn new(layout: Layout, signer: &Signer) -> Self {
        let me = layout.receivers.index_of(&signer.public_key()).expect("a receiver is one of its channel's receivers");
        Self {
            signer: signer.in_era(layout.era),
            subchannels: BTreeMap::new(),
            budget: layout.budget(),
            selection: layout.is_collected().then(|| Selection::new(layout.first_collector(me))),
            carriage: (!layout.is_collected()).then(|| Carriage::new(layout.first_collector(me))),
            timers: Interval::new(TIMER_PERIOD),
            repeat: Interval::new(REPEAT),
            layout,
        }
    }

    /// Starts afresh with the senders of another era. Only what was delivered stays, so that it need not cross again.
    pub fn change_senders(&mut self, layout: Layout) {
        let mut subchannels = std::mem::take(&mut self.subchannels);
        *self = Self::new(layout, &self.signer);
        subchannels.retain(|_, subchannel| subchannel.announced.is_some());
        for (name, subchannel) in &mut subchannels {
            subchannel.forget_senders(Canary::CopiesAcrossEras.is_loose());
            let charges = subchannel.slots.values().flat_map(Slot::charges);
            charges.for_each(|(sender, bytes)| self.budget.charge(sender, owner(name), bytes));
        }
        self.subchannels = subchannels;
    }

    pub fn receive(&self, name: &[u8], position: Position) -> Received {
        let Some(subchannel) = self.subchannels.get(name) else { return Received::Pending };
        if position < subchannel.start {
            return Received::TooOld(subchannel.start);
        }
        let is_inside = position < subchannel.start + self.layout.capacity.positions;
        subchannel.delivered(position).filter(|_| is_inside).cloned().map_or(Received::Pending, Received::Message)
    }

    /// Drops what is before `start`, and lets the senders do so too.
    pub fn move_window(&mut self, name: &[u8], start: Position) {
        let subchannel = self.subchannels.entry(detach(name)).or_insert_with(Incoming::new);
        subchannel.announced.get_or_insert_default();
        self.slide(name, start);
        self.timers = Interval::new(TIMER_PERIOD);
    }

    /// Forgets a subchannel, with no word to the senders.
    pub fn close(&mut self, name: &[u8]) {
        let Some(subchannel) = self.subchannels.remove(name) else { return };
        self.refund(name, subchannel.slots);
        for sender in subchannel.words.into_keys() {
            self.budget.refund(sender, owner(name), SUBCHANNEL_OVERHEAD);
        }
    }

    pub fn buffered_bytes(&self) -> usize {
        self.budget.total()
    }

    pub fn connected(&mut self) {
        (self.timers, self.repeat) = (Interval::new(TIMER_PERIOD), Interval::new(REPEAT));
        self.selection.iter_mut().for_each(Selection::announce_soon);
        self.carriage.iter_mut().for_each(Carriage::announce_soon);
    }

    pub fn disconnected(&mut self, peer: &PublicKey) {
        let Some(sender) = self.layout.senders.index_of(peer) else { return };
        self.selection.iter_mut().for_each(|selection| selection.leave(sender, &self.layout));
        self.carriage.iter_mut().for_each(|carriage| carriage.leave(sender, &self.layout));
    }

    /// Takes in what concerns positions that are `wanted`, and returns the subchannel that may now have a message.
    pub fn handle(
        &mut self,
        now: Duration,
        from: &PublicKey,
        message: channel::Kind,
        wanted: impl Fn(&[u8], Position) -> bool,
        out: &mut Outbox,
    ) -> Result<Option<Bytes>, Offence> {
        let sender = self.layout.senders.index_of(from).ok_or(Offence::Unexpected)?;
        match message {
            channel::Kind::Send(send) if wanted(&send.subchannel, Position(send.position)) => {
                self.make_room(sender, &send.subchannel, weight(&send.message) + SUBCHANNEL_OVERHEAD);
                self.on_skip(now, sender, &send.subchannel, Position(send.start))?;
                self.on_send(now, sender, &send, out)?;
                Ok(Some(send.subchannel))
            }
            channel::Kind::Skip(skip) if wanted(&skip.subchannel, Position(skip.position)) => {
                self.make_room(sender, &skip.subchannel, SUBCHANNEL_OVERHEAD);
                self.on_skip(now, sender, &skip.subchannel, Position(skip.position))?;
                Ok(Some(skip.subchannel))
            }
            channel::Kind::Progress(progress) if progress.marks.len() <= MAX_PROGRESS_MARKS => {
                // A mark without room must not cost the later ones, which may be of another client.
                let mut handled = Ok(None);
                for mark in progress.marks.iter().filter(|mark| wanted(&mark.subchannel, Position(mark.position))) {
                    self.make_room(sender, &mark.subchannel, SUBCHANNEL_OVERHEAD);
                    match self.word(now, sender, &mark.subchannel) {
                        Ok(word) => word.certified = Position(mark.position),
                        Err(offence) => handled = Err(offence),
                    }
                }
                handled
            }
            channel::Kind::Send(_) | channel::Kind::Skip(_) => Ok(None),
            _ => Err(Offence::Unexpected),
        }
    }

    /// Faulty clients can fill a correct sender's room with requests that never match. Only that sender's part of
    /// their subchannels is dropped, or a faulty sender could use this against a correct client.
    fn make_room(&mut self, sender: ReplicaIndex, name: &[u8], bytes: usize) {
        while let Some(hog) = owner(name).and_then(|identity| self.budget.hog(sender, identity, bytes)) {
            let of_hog = self.subchannels.range_mut(hog.to_bytes()..).take_while(|(name, _)| name.starts_with(&hog.0));
            let mut emptied = Vec::new();
            for (name, subchannel) in of_hog {
                self.budget.refund(sender, Some(hog), subchannel.withdraw(sender));
                emptied.extend(subchannel.words.is_empty().then(|| name.clone()));
            }
            emptied.iter().for_each(|name| self.close(name));
        }
    }

    /// A sender pays for each subchannel that it speaks of, so inventing them uses up only its own room.
    fn word(&mut self, now: Duration, sender: ReplicaIndex, name: &[u8]) -> Result<&mut Word, Offence> {
        if !self.subchannels.get(name).is_some_and(|subchannel| subchannel.words.contains_key(&sender)) {
            if name.len() > MAX_SUBCHANNEL_BYTES {
                return Err(Offence::Malformed);
            }
            if !self.budget.fits(sender, owner(name), SUBCHANNEL_OVERHEAD) {
                return Err(Offence::OverLimit);
            }
            self.budget.charge(sender, owner(name), SUBCHANNEL_OVERHEAD);
            self.subchannels.entry(detach(name)).or_insert_with(Incoming::new);
        }
        let Some(subchannel) = self.subchannels.get_mut(name) else { unreachable!("it was just opened") };
        let word =
            subchannel.words.entry(sender).or_insert(Word { start: FIRST, certified: Position(0), touched: now });
        word.touched = now;
        Ok(word)
    }

    /// Moves the window to the (f+1)-highest start asked for, so at least one correct sender has asked for it.
    fn on_skip(&mut self, now: Duration, sender: ReplicaIndex, name: &[u8], start: Position) -> Result<(), Offence> {
        let word = self.word(now, sender, name)?;
        if start > word.start {
            word.start = start;
            let asked = self.subchannels[name].words.values().map(|word| word.start);
            self.slide(name, vouched(asked, self.layout.senders.faults).unwrap_or(FIRST));
        }
        Ok(())
    }

    fn on_send(&mut self, now: Duration, sender: ReplicaIndex, send: &Send, out: &mut Outbox) -> Result<(), Offence> {
        let (layout, position, identity) = (&self.layout, Position(send.position), owner(&send.subchannel));
        let Some(subchannel) = self.subchannels.get_mut(&send.subchannel) else { return Ok(()) };
        let is_sound = |summary: &Summary| !layout.is_collected() && send.message.is_empty() && summary.length > 0;
        let summary = send.voucher.as_ref().map(|it| Summary::parse(it).filter(is_sound).ok_or(Offence::Malformed));
        let (summary, slot) = (summary.transpose()?, subchannel.slots.get(&position));
        if let Some(delivered) = slot.and_then(|slot| slot.delivered.as_ref()) {
            // Correct agreement replicas send the same. Correct execution replicas differ if their client lies.
            let is_same =
                || summary.map_or_else(|| delivered.message == send.message, |summary| delivered.fits(&summary));
            let is_lie = layout.purpose == Purpose::Commits && !is_same();
            return if is_lie { Err(Offence::WrongCopy) } else { Ok(()) };
        }
        let is_repeated = |slot: &Slot| slot.has_copy_of(sender) || (summary.is_some() && slot.has_voucher_of(sender));
        if position < subchannel.start || slot.is_some_and(is_repeated) {
            return Ok(());
        }
        if send.message.len() > MAX_EXECUTE_BYTES {
            return Err(Offence::Malformed);
        }
        // Copies from further on, sent before this receiver restarted, must not crowd out the one that it waits for.
        let is_awaited = subchannel.announced.is_some() && position == subchannel.next;
        let end = subchannel.start.max(subchannel.words[&sender].start) + layout.capacity.positions;
        if position >= end || !(is_awaited || self.budget.fits(sender, identity, weight(&send.message))) {
            return Err(Offence::OverLimit);
        }
        let needed = layout.senders.faults + usize::from(!Canary::DeliverOnFCopies.is_loose());
        if layout.is_collected() {
            let (domain, claim) = layout.claim(&send.subchannel, position, Digest::of(&send.message));
            let verify = || self.signer.verify_all(domain, &layout.senders.keys, &claim, &send.signatures);
            if send.signatures.len() != needed || verify().is_none() {
                return Err(Offence::BadSignature);
            }
        }
        self.budget.charge(sender, identity, weight(&send.message));
        let slot = subchannel.slots.entry(position).or_default();
        match summary {
            Some(summary) => slot.add_voucher(sender, summary),
            None => self.budget.refund(sender, identity, slot.add_copy(sender, &send.message)),
        }
        if let Some(outvoted) = slot.deliver(if layout.is_collected() { 1 } else { needed }) {
            for (sender, bytes) in outvoted {
                self.budget.refund(sender, identity, bytes);
                if layout.purpose == Purpose::Commits {
                    out.blame(layout.senders.keys[sender], Offence::WrongCopy);
                }
            }
            subchannel.advance();
        } else if let Some((carriage, summary)) = self.carriage.as_mut().zip(summary)
            && slot.vouchers_of_missing(layout.senders.faults).is_some()
        {
            carriage.expect(now, detach(&send.subchannel), position, summary.length);
        }
        Ok(())
    }

    fn slide(&mut self, name: &[u8], start: Position) {
        if let Some(dropped) = self.subchannels.get_mut(name).map(|subchannel| subchannel.slide(start)) {
            self.refund(name, dropped);
        }
    }

    fn refund(&mut self, name: &[u8], slots: BTreeMap<Position, Slot>) {
        for (sender, bytes) in slots.values().flat_map(Slot::charges) {
            self.budget.refund(sender, owner(name), bytes);
        }
    }

    /// Runs the timers, and tells the senders what has changed. Returns when a payload will be overdue.
    pub fn flush(&mut self, now: Duration, out: &mut Outbox) -> Duration {
        if self.timers.fire(now) {
            self.forget_silent(now);
            self.announce_windows(now, out);
            if let Some(selection) = &mut self.selection {
                selection.check(now, self.subchannels.values_mut(), &self.layout);
            }
        }
        if let Some(selection) = &mut self.selection {
            selection.announce(now, &self.layout, out);
        }
        self.carriage
            .as_mut()
            .map_or(Duration::MAX, |carriage| carriage.flush(now, &self.subchannels, &self.layout, out))
    }

    /// Each sender has a timer of its own, or a faulty one could keep a correct one's room filled with old copies.
    fn forget_silent(&mut self, now: Duration) {
        self.subchannels.retain(|name, subchannel| {
            if subchannel.announced.is_some() {
                return true;
            }
            for sender in subchannel.silent(now, FORGET_AFTER) {
                self.budget.refund(sender, owner(name), subchannel.withdraw(sender));
            }
            !subchannel.words.is_empty()
        });
    }

    fn announce_windows(&mut self, now: Duration, out: &mut Outbox) {
        let repeat = self.repeat.fire(now);
        for (name, subchannel) in &mut self.subchannels {
            let (start, next) = (subchannel.start, subchannel.next);
            if subchannel.announced.is_some_and(|announced| repeat || announced != (start, next)) {
                subchannel.announced = Some((start, next));
                let window = channel::Kind::Move(Move { subchannel: name.clone(), start: start.0, next: next.0 });
                out.multicast(&self.layout.senders.keys, self.layout.wrap(window));
            }
        }
    }
}
