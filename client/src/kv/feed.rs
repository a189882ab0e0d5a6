//! The newest events, read once for all watchers of a store.
//!
//! The protocol has no watch. The feed asks for "the events after r" in a weak read that replicas hold until there is
//! a later revision, so events are voted on like any result, and go on through any change of group.
//!
//! It keeps a bounded backlog, from which watchers take at their own pace. Nothing is queued per watcher, and one that
//! finds its next revision missing reads the history by itself.

use std::collections::VecDeque;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use spider_kv::messages::{Cause, Changes, Event, Span, prefix_range};
use tokio::sync::{Notify, watch};

use super::history::Stretch;
use super::{Error, Store};
use crate::Freshness;

const BACKLOG_BYTES: usize = 16 << 20;
/// What a stretch takes beyond its events.
const STRETCH_BYTES: usize = 1024;
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Feed {
    backlog: RwLock<Backlog>,
    /// Every watcher holds a receiver.
    moved: watch::Sender<()>,
    widened: Notify,
}

#[derive(Default)]
pub(super) struct Backlog {
    pub stretches: VecDeque<Kept>,
    bytes: usize,
    /// The stretches end at this revision.
    pub last: i64,
    /// Set while the feed runs.
    interest: Option<Interest>,
    /// Why it stopped for good.
    pub failure: Option<Error>,
}

pub(super) struct Kept {
    pub first: i64,
    pub stretch: Stretch,
    pub interest: Interest,
    bytes: usize,
}

/// What the feed asks for: enough for every watcher since it started.
#[derive(Clone)]
pub(super) struct Interest {
    prefix: Bytes,
    previous: bool,
}

impl Interest {
    pub fn covers(&self, span: Span<'_>, previous: bool) -> bool {
        span.is_under(&self.prefix) && (self.previous || !previous)
    }

    fn widen(&mut self, span: Span<'_>, previous: bool) {
        self.previous |= previous;
        self.prefix.truncate(self.prefix.iter().zip(span.start()).take_while(|(ours, its)| ours == its).count());
        while !span.is_under(&self.prefix) {
            self.prefix.truncate(self.prefix.len() - 1);
        }
    }
}

impl Feed {
    pub fn backlog(&self) -> RwLockReadGuard<'_, Backlog> {
        self.backlog.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn backlog_mut(&self) -> RwLockWriteGuard<'_, Backlog> {
        self.backlog.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// What to read next. Marks the feed as stopped if nobody watches.
    fn next_read(&self) -> Option<(Interest, i64)> {
        let mut backlog = self.backlog_mut();
        if self.moved.receiver_count() == 0 {
            *backlog = Backlog::default();
        }
        Some((backlog.interest.clone()?, backlog.last + 1))
    }
}

impl Backlog {
    fn push(&mut self, stretch: Stretch, interest: Interest) {
        let bytes = STRETCH_BYTES + stretch.events.iter().map(weight).sum::<usize>();
        // The newest stays whatever its size, or every watcher would read it again.
        while self.bytes + bytes > BACKLOG_BYTES
            && let Some(oldest) = self.stretches.pop_front()
        {
            self.bytes -= oldest.bytes;
        }
        let first = std::mem::replace(&mut self.last, stretch.last) + 1;
        self.bytes += bytes;
        self.stretches.push_back(Kept { first, stretch, interest, bytes });
    }
}

pub(super) fn weight(event: &Event) -> usize {
    size_of::<Event>() + event.encoded_len()
}

impl Store {
    /// Makes the feed cover a new watcher, for as long as the receiver lives. `revision` must have been seen.
    pub(super) fn join_feed(&self, span: Span<'_>, previous: bool, revision: i64) -> watch::Receiver<()> {
        let feed = &self.shared.feed;
        let mut backlog = feed.backlog_mut();
        match &mut backlog.interest {
            Some(interest) if interest.covers(span, previous) => {}
            Some(interest) => {
                interest.widen(span, previous);
                feed.widened.notify_waiters();
            }
            None => {
                let mut interest = Interest { prefix: Bytes::copy_from_slice(span.start()), previous };
                interest.widen(span, previous);
                *backlog = Backlog { last: revision, interest: Some(interest), ..Backlog::default() };
                tokio::spawn(self.clone().run_feed());
            }
        }
        feed.moved.subscribe()
    }

    /// The revision that the feed has reached, and a signal for its next move.
    pub(crate) fn follow_feed(&self) -> (i64, watch::Receiver<()>) {
        let moved = self.shared.feed.moved.subscribe();
        (self.shared.feed.backlog().last, moved)
    }

    async fn run_feed(self) {
        let feed = &self.shared.feed;
        loop {
            let widened = feed.widened.notified();
            let Some((interest, first)) = feed.next_read() else { return };
            let (key, end) = prefix_range(interest.prefix.clone());
            let changes = Changes { key, end, from: None, previous: interest.previous, readable_only: true };
            let read = tokio::select! {
                read = self.stretch(changes, first, Freshness::AtLeast(first.cast_unsigned())) => read,
                () = widened => continue,
            };
            match read {
                Ok(stretch) => feed.backlog_mut().push(stretch, interest),
                // This is also how a wait ends when nobody writes.
                Err(Error::Client(crate::Error::Unreachable { .. })) => continue,
                Err(error) if error.is_passing() => tokio::time::sleep(RETRY_PAUSE).await,
                // Watchers that needed the gap find it compacted by themselves.
                Err(error) if error.cause() == Some(Cause::Compacted) => {
                    let mut backlog = feed.backlog_mut();
                    let interest = backlog.interest.take();
                    *backlog = Backlog { last: self.seen_revision(), interest, ..Backlog::default() };
                }
                Err(error) => {
                    *feed.backlog_mut() = Backlog { failure: Some(error), ..Backlog::default() };
                    return feed.moved.send_replace(());
                }
            }
            feed.moved.send_replace(());
        }
    }
}
