//! Watches.

use std::fmt;

use bytes::Bytes;
use spider_kv::messages::{Changes, Event, Rejection, Span, prefix_range};

use super::feed::{RETRY_PAUSE, weight};
use super::{Error, Store};
use crate::Freshness;

/// A watcher takes this much from the feed at a time, and then the rest of the revision.
const TAKEN_BYTES: usize = 256 << 10;

/// What to watch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watch {
    key: Bytes,
    end: Bytes,
    start: i64,
    previous: bool,
}

impl Watch {
    pub fn key(key: impl Into<Bytes>) -> Self {
        Self::between(key, Bytes::new())
    }

    /// The empty prefix stands for all keys.
    pub fn prefix(prefix: impl Into<Bytes>) -> Self {
        let (key, end) = prefix_range(prefix.into());
        Self::between(key, end)
    }

    /// From `key` up to, but without, `end`.
    pub fn between(key: impl Into<Bytes>, end: impl Into<Bytes>) -> Self {
        Self { key: key.into(), end: end.into(), start: 0, previous: false }
    }

    /// Starts with the events of this revision, past or future. By default it starts after the nearest group's.
    pub fn from_revision(self, start: i64) -> Self {
        Self { start, ..self }
    }

    /// Gives each event the pair that it replaced.
    pub fn with_previous(self) -> Self {
        Self { previous: true, ..self }
    }

    fn span(&self) -> Span<'_> {
        Span::new(&self.key, &self.end)
    }

    fn changes(&self) -> Changes {
        let Self { key, end, previous, .. } = self.clone();
        Changes { key, end, from: None, previous, readable_only: false }
    }
}

/// Yields every event of its keys once, in order. One that is not read holds no memory and delays nobody.
pub struct Watcher {
    store: Store,
    watch: Watch,
    /// All events up to this revision have been yielded.
    reached: i64,
    /// The store's revision and compaction when the watch began.
    opened_at: i64,
    compacted: i64,
    /// The digest of the rights under which replicas last allowed this watch.
    rights: Option<Bytes>,
    moved: tokio::sync::watch::Receiver<()>,
}

pub(crate) enum Polled {
    Events(Vec<Event>),
    UpToDate,
    /// The feed lacks the next revision, so `catch_up` has to read it.
    Behind,
}

impl Store {
    pub async fn watch(&self, watch: Watch) -> Result<Watcher, Error> {
        let (checked, opened_at) = self.check_changes(watch.changes()).await?;
        Ok(Watcher {
            store: self.clone(),
            reached: if watch.start > 0 { watch.start - 1 } else { opened_at },
            opened_at,
            compacted: checked.compacted,
            rights: Some(checked.rights),
            moved: self.join_feed(watch.span(), watch.previous, opened_at),
            watch,
        })
    }
}

impl Watcher {
    /// Waits for the events of one or more whole revisions, through any outage. Dropping the future loses nothing.
    ///
    /// It fails if the next revision has been compacted, or the client may no longer read the keys.
    pub async fn next(&mut self) -> Result<Vec<Event>, Error> {
        loop {
            self.moved.mark_unchanged();
            match self.poll(i64::MAX)? {
                Polled::Events(events) => return Ok(events),
                Polled::UpToDate => drop(self.moved.changed().await),
                Polled::Behind => match self.catch_up().await? {
                    events if events.is_empty() => {}
                    events => return Ok(events),
                },
            }
        }
    }

    /// The revision up to which all events have been yielded. A new watch continues from the one after it.
    pub fn revision(&self) -> i64 {
        self.reached
    }

    pub(crate) fn opened_at(&self) -> i64 {
        self.opened_at
    }

    /// Takes events from the feed, as far as `last`, which must be a revision that the feed has reported.
    pub(crate) fn poll(&mut self, last: i64) -> Result<Polled, Error> {
        if self.reached + 1 < self.compacted {
            return Err(Rejection::compacted_at(self.compacted).into());
        }
        let backlog = self.store.shared.feed.backlog();
        if let Some(failure) = &backlog.failure {
            return Err(failure.clone());
        }
        let (span, last) = (self.watch.span(), last.min(backlog.last));
        let (mut events, mut bytes) = (Vec::new(), 0);
        let unread = backlog.stretches.partition_point(|kept| kept.stretch.last <= self.reached);
        for kept in backlog.stretches.range(unread..).take_while(|kept| kept.first <= last) {
            let is_allowed = kept.stretch.rights.is_some() && kept.stretch.rights == self.rights;
            let is_usable =
                is_allowed && kept.first - 1 <= self.reached && kept.interest.covers(span, self.watch.previous);
            if !is_usable || bytes >= TAKEN_BYTES {
                break;
            }
            let fresh = kept.stretch.events.partition_point(|event| event.revision() <= self.reached);
            for event in kept.stretch.events[fresh..].iter().filter(|event| span.contains(event.key())) {
                bytes += weight(event);
                events.push(self.as_asked(event.clone()));
            }
            self.reached = kept.stretch.last;
        }
        Ok(match (events.is_empty(), self.reached < last) {
            (false, _) => Polled::Events(events),
            (true, false) => Polled::UpToDate,
            (true, true) => Polled::Behind,
        })
    }

    /// Reads a stretch of the history. It yields nothing if that holds none of its keys, or has to be read again.
    pub(crate) async fn catch_up(&mut self) -> Result<Vec<Event>, Error> {
        let _turn = self.store.shared.history_pagers.acquire().await;
        let last = self.store.shared.feed.backlog().last;
        if last <= self.reached {
            return Ok(Vec::new());
        }
        match self.store.stretch(self.watch.changes(), self.reached + 1, Freshness::Exactly(last.cast_unsigned())).await
        {
            Ok(stretch) => {
                (self.reached, self.rights) = (stretch.last, stretch.rights);
                Ok(stretch.events.into_iter().map(|event| self.as_asked(event)).collect())
            }
            Err(error) if error.is_passing() => {
                tokio::time::sleep(RETRY_PAUSE).await;
                Ok(Vec::new())
            }
            Err(error) => Err(error),
        }
    }

    /// What came before the compaction may linger on the replicas, but a watch that began after it must not show it.
    fn as_asked(&self, event: Event) -> Event {
        if self.watch.previous && event.revision() > self.compacted { event } else { Event { previous: None, ..event } }
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Watcher({:?} at revision {})", self.watch, self.reached)
    }
}
