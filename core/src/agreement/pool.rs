//! Verified entries that wait to be ordered.

use std::collections::BTreeMap;
use std::time::Duration;

use prost::Message;
use spider_proto as proto;

use super::entry::{Entry, Origin};
use crate::budget::Budget;
use crate::crypto::{PublicKey, Verified};
use crate::limits::{KIB, MAX_BATCH_BYTES, MAX_BATCH_ENTRIES, MIB};
use crate::outbox::Offence;
use crate::types::{GroupId, ReplicaIndex};

/// What an entry costs beside its bytes. It also bounds their number, and so how long the last one waits.
const OVERHEAD: usize = 4 * KIB;
/// An entry stays this long, and longer than any leader gets to order it.
const EXPIRY: Duration = Duration::from_secs(60);
const EXPIRY_TIMEOUTS: u32 = 64;
/// The room of each other replica at the leader. It bounds how much a faulty one can put ahead of real requests.
const ROOM_OF_A_REPLICA: usize = 2 * MIB;
/// Only so much at the front is shown to the leader, so that it always finds room.
const MAX_SHOWN_BYTES: usize = ROOM_OF_A_REPLICA / 2;

/// Whose room an entry takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// Its request channel or, for the agreement group, its clients' own connections.
    Group(GroupId),
    Replica(ReplicaIndex),
    /// A command that can relieve a full history.
    Relief {
        by_admin: bool,
    },
}

#[derive(Debug)]
pub struct Waiting {
    pub entry: Verified<Entry>,
    pub wire: proto::Entry,
    arrived: Duration,
    /// Since when the leader has owed its origin an entry, and the least number that settles that. An entry inherits
    /// both from the one that it supersedes, or a leader could wait for each to be replaced.
    pub since: Duration,
    owed: u64,
    /// The term in which a leader was shown what it owes, when first, and when last.
    shown: Option<(u64, Duration, Duration)>,
    /// The leader's term in which this replica proposed it.
    proposed_in: Option<u64>,
    charge: Option<(Source, PublicKey, usize)>,
}

impl Waiting {
    pub fn shown_in(&self, term: u64) -> Option<Duration> {
        self.shown.filter(|(shown_in, ..)| *shown_in == term).map(|(_, first, _)| first)
    }
}

pub struct Pool {
    /// In order of arrival. An entry that supersedes another takes its place.
    queue: BTreeMap<u64, Waiting>,
    places: BTreeMap<Origin, u64>,
    arrivals: u64,
    budget: Budget<Source>,
}

impl Pool {
    pub fn new() -> Self {
        Self { queue: BTreeMap::new(), places: BTreeMap::new(), arrivals: 0, budget: Budget::for_requests() }
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn bytes(&self) -> usize {
        self.budget.total()
    }

    pub fn payload_bytes(&self) -> usize {
        self.bytes().saturating_sub(self.len() * OVERHEAD)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Waiting> {
        self.queue.values()
    }

    pub fn get(&self, origin: Origin) -> Option<&Waiting> {
        self.queue.get(self.places.get(&origin)?)
    }

    /// Whether this entry, or one that supersedes it, is here.
    pub fn covers(&self, (origin, number): (Origin, u64)) -> bool {
        self.get(origin).is_some_and(|waiting| waiting.entry.id().1 >= number)
    }

    /// Whether exactly this entry is here, so that its signatures need no second check.
    pub fn has_verified(&self, entry: &Entry) -> bool {
        self.get(entry.id().0).is_some_and(|waiting| waiting.wire == entry.to_wire())
    }

    /// Proofs, rejoins and `Ready`s are few, and always have room.
    pub fn check_room(&self, source: Source, entry: &Entry) -> Result<(), Offence> {
        let fits = charge(source, entry).is_none_or(|(source, client, bytes)| match source {
            Source::Replica(_) => self.budget.held_by(source) + bytes <= ROOM_OF_A_REPLICA,
            _ => self.budget.fits(source, Some(client), bytes),
        });
        if fits { Ok(()) } else { Err(Offence::OverLimit) }
    }

    pub fn insert(&mut self, now: Duration, source: Source, entry: Verified<Entry>) {
        let (origin, number) = entry.id();
        self.arrivals += 1;
        let place = self.places.get(&origin).copied().unwrap_or(self.arrivals);
        let (since, owed, shown) =
            self.remove(origin).map_or((now, number, None), |old| (old.since, old.owed, old.shown));
        let charge = charge(source, &entry);
        charge.into_iter().for_each(|(source, client, bytes)| self.budget.charge(source, Some(client), bytes));
        let waiting =
            Waiting { wire: entry.to_wire(), entry, arrived: now, since, owed, shown, proposed_in: None, charge };
        self.places.insert(origin, place);
        self.queue.insert(place, waiting);
    }

    fn remove(&mut self, origin: Origin) -> Option<Waiting> {
        let waiting = self.queue.remove(&self.places.remove(&origin)?)?;
        waiting.charge.into_iter().for_each(|(source, client, bytes)| self.budget.refund(source, Some(client), bytes));
        Some(waiting)
    }

    /// Drops what an ordered entry supersedes, and returns when that had arrived.
    pub fn ordered(&mut self, (origin, number): (Origin, u64)) -> Option<Duration> {
        let waiting = self.queue.get_mut(self.places.get(&origin)?).filter(|waiting| waiting.owed <= number)?;
        if waiting.entry.id().1 <= number {
            return self.remove(origin).map(|waiting| waiting.arrived);
        }
        // Its successor goes to the back, or a client that always has one would hide the others' age.
        (waiting.since, waiting.owed, waiting.shown) = (waiting.arrived, waiting.entry.id().1, None);
        self.arrivals += 1;
        let waiting = self.queue.remove(&self.places.insert(origin, self.arrivals)?)?;
        self.queue.insert(self.arrivals, waiting);
        None
    }

    /// Requests and proofs go on waiting in a new era, whose leader has owed nothing so far.
    pub fn carry_over(&mut self, now: Duration) {
        let of_members = self.places.keys().filter(|origin| matches!(origin, Origin::Replica(_) | Origin::Seat(_)));
        of_members.copied().collect::<Vec<_>>().into_iter().for_each(|origin| drop(self.remove(origin)));
        for waiting in self.queue.values_mut() {
            (waiting.since, waiting.shown, waiting.proposed_in) = (now, None, None);
        }
    }

    /// Keeps `span` from counting toward the age of these entries.
    pub fn excuse(&mut self, now: Duration, span: Duration, is_excused: impl Fn(&Entry) -> bool) {
        for waiting in self.queue.values_mut().filter(|waiting| is_excused(&waiting.entry)) {
            (waiting.since, waiting.shown) = (now.min(waiting.since + span), None);
        }
    }

    /// The first entries that have waited for `age`, and that this term's leader was not shown within `again`.
    pub fn show(
        &mut self,
        now: Duration,
        term: u64,
        (age, again): (Duration, Duration),
        may_go: impl Fn(&Entry) -> bool,
    ) -> Vec<proto::Entry> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for waiting in self.queue.values_mut().filter(|waiting| waiting.since + age <= now && may_go(&waiting.entry)) {
            let cost = waiting.charge.map_or(0, |(.., bytes)| bytes);
            if bytes > 0 && bytes + cost > MAX_SHOWN_BYTES {
                break;
            }
            bytes += cost;
            let is_fresh =
                |(shown_in, _, last): (u64, _, Duration)| shown_in == term && now.saturating_sub(last) < again;
            if !waiting.shown.is_some_and(is_fresh) {
                waiting.shown = Some((term, waiting.shown_in(term).unwrap_or(now), now));
                entries.push(waiting.wire.clone());
            }
        }
        entries
    }

    pub fn purge(&mut self, now: Duration, timeout: Duration, is_pending: impl Fn(&Entry) -> bool) {
        let expiry = EXPIRY.max(EXPIRY_TIMEOUTS * timeout);
        let stale =
            self.queue.values().filter(|waiting| waiting.arrived + expiry <= now || !is_pending(&waiting.entry));
        for origin in stale.map(|waiting| waiting.entry.id().0).collect::<Vec<_>>() {
            self.remove(origin);
        }
    }

    /// The oldest entries that fit a batch and have not been proposed in this term.
    pub fn take_batch(&mut self, term: u64, mut may_go: impl FnMut(&Entry) -> bool) -> Vec<proto::Entry> {
        let (mut entries, mut room) = (Vec::new(), MAX_BATCH_BYTES - KIB);
        for waiting in self.queue.values_mut().filter(|waiting| waiting.proposed_in != Some(term)) {
            let size = waiting.wire.encoded_len() + 8;
            if entries.len() == MAX_BATCH_ENTRIES || size > room {
                break;
            }
            if may_go(&waiting.entry) {
                (waiting.proposed_in, room) = (Some(term), room - size);
                entries.push(waiting.wire.clone());
            }
        }
        entries
    }
}

fn charge(source: Source, entry: &Entry) -> Option<(Source, PublicKey, usize)> {
    let Entry::Request(request) = entry else { return None };
    let bytes = request.signed.body.len() + size_of_val(&request.body.operations[..]) + OVERHEAD;
    Some((source, request.session.client, bytes))
}
