//! etcd's Watch service: one task for each stream, which takes its watches' events from the store's feed.
//!
//! The task waits while its client does not read, and holds no more than the responses at hand.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use spider_kv::messages::Cause;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::{Instant, MissedTickBehavior};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, Streaming};

use super::etcd::{CreateWatch, WatchRequest, WatchResponse, watch_request};
use super::monitoring::Counted;
use super::outlet::{Outlet, cancel_reason};
use super::{Service, errors};
use crate::kv::{Polled, Watch, Watcher};

const MAX_WATCHES_PER_STREAM: usize = 10_000;
/// A watch with longer keys counts as several, so the limit on watches bounds their memory too.
const KEY_BYTES_PER_WATCH: usize = 1024;
/// Stands for all watches in a progress response, and for none in a refusal.
const NO_WATCH: i64 = -1;

struct Session {
    outlet: Outlet,
    watches: BTreeMap<i64, Open>,
    next_id: i64,
    /// The feed's revision at the last turn, and the watches that may not have reached it.
    revision: i64,
    due: Vec<i64>,
    /// A progress request waits until all watches have passed this revision.
    progress_wanted: Option<i64>,
}

struct Open {
    watcher: Watcher,
    request: CreateWatch,
    /// It has had no event since the last periodic progress.
    is_quiet: bool,
    _counted: (OwnedSemaphorePermit, Counted),
}

impl Service {
    pub(super) fn watch(
        self: &Arc<Self>,
        requests: Streaming<WatchRequest>,
    ) -> impl Stream<Item = Result<WatchResponse, Status>> + use<> {
        let (responses, receiver) = mpsc::channel(1);
        let session = Session {
            outlet: Outlet::new(self.clone(), responses.clone()),
            watches: BTreeMap::new(),
            next_id: 0,
            revision: 0,
            due: Vec::new(),
            progress_wanted: None,
        };
        let stopped = self.stopped();
        tokio::spawn(async move {
            let status = tokio::select! {
                Err(status) = session.run(requests) => status,
                () = stopped => errors::stopped(),
                () = responses.closed() => return,
            };
            let _ = responses.send(vec![Err(status)]).await;
        });
        ReceiverStream::new(receiver).flat_map(futures::stream::iter)
    }
}

impl Session {
    async fn run(mut self, mut requests: Streaming<WatchRequest>) -> Result<(), Status> {
        let service = self.outlet.service.clone();
        let period = service.options.progress_interval.max(Duration::from_millis(1));
        let mut ticks = tokio::time::interval_at(Instant::now() + period, period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut is_listening = true;
        loop {
            // A stream without watches must not keep the feed running.
            let (revision, moved) = (!self.watches.is_empty()).then(|| service.store.follow_feed()).unzip();
            self.deliver(revision.unwrap_or(0)).await?;
            self.outlet.flush().await?;
            let is_up_to_date = self.due.is_empty();
            let has_work = async {
                match moved {
                    _ if !is_up_to_date => tokio::task::yield_now().await,
                    Some(mut moved) => drop(moved.changed().await),
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                request = requests.message(), if is_listening => match request? {
                    Some(request) => self.handle(request).await?,
                    // As in etcd, the watches outlive the client's half of the stream.
                    None => is_listening = false,
                },
                _ = ticks.tick() => self.tell_quiet_watches().await?,
                () = has_work => {}
            }
        }
    }

    async fn handle(&mut self, request: WatchRequest) -> Result<(), Status> {
        let service = &self.outlet.service;
        match request.kind {
            Some(watch_request::Kind::Create(request)) => return self.create(request).await,
            Some(watch_request::Kind::Cancel(cancel)) if self.watches.remove(&cancel.watch_id).is_some() => {
                let (header, watch_id) = (service.latest_header(), cancel.watch_id);
                return self
                    .outlet
                    .send(WatchResponse { header, watch_id, canceled: true, ..Default::default() })
                    .await;
            }
            Some(watch_request::Kind::Progress(_)) => {
                // As in etcd, there is no answer without a watch, or with one that starts in the future.
                let seen = service.store.seen_revision();
                let has_begun = |open: &Open| open.request.start_revision <= seen;
                if !self.watches.is_empty() && self.watches.values().all(has_begun) {
                    self.progress_wanted.get_or_insert(seen);
                }
            }
            _ => {}
        }
        Ok(())
    }

    async fn create(&mut self, request: CreateWatch) -> Result<(), Status> {
        let service = self.outlet.service.clone();
        let created = WatchResponse { created: true, ..Default::default() };
        let response = match self.open(request).await? {
            Ok((watch_id, open)) => {
                let header = service.header(open.watcher.opened_at());
                self.watches.insert(watch_id, open);
                self.due.push(watch_id);
                WatchResponse { header, watch_id, ..created }
            }
            Err(cancel_reason) => {
                let header = service.latest_header();
                WatchResponse { header, watch_id: NO_WATCH, canceled: true, cancel_reason, ..created }
            }
        };
        self.outlet.send(response).await
    }

    /// The inner error refuses this watch. The outer one ends the stream, and the client resumes all its watches.
    async fn open(&mut self, mut request: CreateWatch) -> Result<Result<(i64, Open), String>, Status> {
        let service = &self.outlet.service;
        if request.start_revision < 0 {
            return Ok(Err(cancel_reason(&errors::rejected(Cause::Compacted))));
        }
        let has_room = self.watches.len() < MAX_WATCHES_PER_STREAM;
        let places = 1 + (request.key.len() + request.end.len()) / KEY_BYTES_PER_WATCH;
        let Some(permit) = service.watches.clone().try_acquire_many_owned(places as u32).ok().filter(|_| has_room)
        else {
            return Ok(Err(cancel_reason(&errors::too_many_requests())));
        };
        // Copies, so that a watch does not keep the buffer of its request alive.
        let [key, end] =
            [&mut request.key, &mut request.end].map(|bytes| Bytes::copy_from_slice(&std::mem::take(bytes)));
        request.filters = [0, 1].into_iter().filter(|kind| request.filters.contains(kind)).collect();
        let key = if key.is_empty() { Bytes::from_static(&[0]) } else { key };
        let watch = Watch::between(key, end).from_revision(request.start_revision);
        let watcher = match service.store.watch(if request.previous { watch.with_previous() } else { watch }).await {
            Ok(watcher) => watcher,
            Err(error) => {
                let status = Status::from(error);
                return if status.code() == Code::Unavailable { Err(status) } else { Ok(Err(cancel_reason(&status))) };
            }
        };
        let id = match request.watch_id {
            0 => loop {
                self.next_id += 1;
                if !self.watches.contains_key(&(self.next_id - 1)) {
                    break self.next_id - 1;
                }
            },
            id if self.watches.contains_key(&id) => {
                return Ok(Err("mvcc: duplicate watch ID provided on the WatchStream".into()));
            }
            id => id,
        };
        Ok(Ok((id, Open { watcher, request, is_quiet: true, _counted: (permit, service.monitor.count_watch()) })))
    }

    /// Gives one turn to each watch that has not reached `revision`.
    async fn deliver(&mut self, revision: i64) -> Result<(), Status> {
        if std::mem::replace(&mut self.revision, revision) != revision {
            self.due = self.watches.keys().copied().collect();
        }
        for watch_id in std::mem::take(&mut self.due) {
            let Some(open) = self.watches.get_mut(&watch_id) else { continue };
            let events = match open.watcher.poll(revision) {
                Ok(Polled::UpToDate) => continue,
                Ok(Polled::Events(events)) => Ok(events),
                Ok(Polled::Behind) => {
                    self.outlet.flush().await?;
                    open.watcher.catch_up().await
                }
                Err(error) => Err(error),
            };
            match events {
                Ok(mut events) => {
                    self.due.extend((open.watcher.revision() < revision).then_some(watch_id));
                    events.retain(|event| !open.request.filters.contains(&event.kind));
                    open.is_quiet &= events.is_empty();
                    self.outlet.send_events(watch_id, open.watcher.revision(), events, open.request.fragment).await?;
                }
                Err(error) => {
                    self.watches.remove(&watch_id);
                    self.outlet.send_end(watch_id, error).await?;
                }
            }
        }
        // Clients resume every watch just after the revision of a progress response, so it must be exact for each.
        let is_exact = |open: &Open| open.watcher.revision() == revision;
        if self.progress_wanted.is_some_and(|wanted| wanted <= revision) && self.watches.values().all(is_exact) {
            self.progress_wanted = None;
            self.outlet.send_progress(NO_WATCH, revision).await?;
        }
        Ok(())
    }

    async fn tell_quiet_watches(&mut self) -> Result<(), Status> {
        for (&watch_id, open) in self.watches.iter_mut().filter(|(_, open)| open.request.progress_notify) {
            let reached = open.watcher.revision();
            if std::mem::replace(&mut open.is_quiet, true) && open.request.start_revision <= reached {
                self.outlet.send_progress(watch_id, reached).await?;
            }
        }
        Ok(())
    }
}
