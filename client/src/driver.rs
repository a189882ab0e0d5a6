//! The task behind a [`Client`](crate::Client) and its clones.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use spider_core::client::{self as core, Call, CallError, Done, Ticket};
use spider_net::config::{ClientConfig, ConfigError};
use spider_net::wan;
use spider_proto::Offence;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use crate::engine::Engine;
use crate::{CertifiedDirectory, Error, Genesis};

/// The orders that are taken in one turn. More wait with their callers.
const ORDERS: usize = 4096;

type Reply<T> = oneshot::Sender<Result<T, Error>>;

/// It keeps its place until the call has ended, even if nobody waits for that any more.
pub(crate) struct Caller {
    pub reply: Reply<Done>,
    pub place: OwnedSemaphorePermit,
}

impl Caller {
    /// The place is free first, so that the caller's next call finds it.
    fn answer(self, result: Result<Done, Error>) {
        drop(self.place);
        let _ = self.reply.send(result);
    }
}

pub(crate) enum Order {
    Call(Call, Duration, Caller),
    OrderedRead(Bytes, Duration, Caller),
    Directory(Duration, Reply<CertifiedDirectory>),
    Genesis(oneshot::Sender<Genesis>),
    Offences(oneshot::Sender<Vec<Offence>>),
    Trouble(oneshot::Sender<Option<String>>),
}

struct Driver {
    engine: Engine,
    calls: HashMap<Ticket, Caller>,
    watchers: Vec<DirectoryWatcher>,
}

struct DirectoryWatcher {
    deadline: Duration,
    timeout: Duration,
    reply: Reply<CertifiedDirectory>,
}

pub(crate) fn spawn(config: &ClientConfig) -> Result<mpsc::Sender<Order>, Error> {
    if config.wan {
        wan::check_region(&config.region).map_err(ConfigError::new)?;
    }
    let (sender, orders) = mpsc::channel(ORDERS);
    tokio::spawn(
        Driver { engine: Engine::new(config.clone()), calls: HashMap::new(), watchers: Vec::new() }.run(orders),
    );
    Ok(sender)
}

impl Driver {
    async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        let mut taken = Vec::new();
        loop {
            self.engine.receive(|_| {});
            taken.drain(..).for_each(|order| self.take(order));
            self.finish();
            self.engine.follow_links();
            let deadline = self.watchers.iter().map(|watcher| watcher.deadline).min().unwrap_or(Duration::MAX);
            tokio::select! {
                biased;
                count = orders.recv_many(&mut taken, ORDERS) => if count == 0 { return },
                () = self.engine.wait(deadline) => {}
            }
        }
    }

    fn take(&mut self, order: Order) {
        let now = self.engine.clock.now();
        match order {
            Order::Call(call, timeout, caller) => self.submit(caller, |core| core.submit(now, call, timeout)),
            Order::OrderedRead(operation, timeout, caller) => {
                self.submit(caller, |core| core.submit_ordered_read(now, operation, timeout));
            }
            Order::Directory(timeout, reply) => {
                self.watchers.push(DirectoryWatcher { deadline: now.monotonic + timeout, timeout, reply });
            }
            Order::Genesis(reply) => drop(reply.send(self.engine.config.genesis.clone())),
            Order::Offences(reply) => drop(reply.send(self.engine.core.offences())),
            Order::Trouble(reply) => drop(reply.send(self.engine.trouble())),
        }
    }

    fn submit(&mut self, caller: Caller, submit: impl FnOnce(&mut core::Client) -> Result<Ticket, CallError>) {
        match submit(&mut self.engine.core) {
            Ok(ticket) => drop(self.calls.insert(ticket, caller)),
            Err(error) => caller.answer(Err(Error::of_call(error, Vec::new))),
        }
    }

    fn finish(&mut self) {
        let wrong_cluster = self.engine.wrong_cluster();
        if let Some(error) = wrong_cluster.as_ref().filter(|_| !self.calls.is_empty()) {
            self.engine.forget_calls();
            self.calls.drain().for_each(|(_, caller)| caller.answer(Err(error.clone())));
        }
        for (ticket, result) in self.engine.flush() {
            if let Some(caller) = self.calls.remove(&ticket) {
                caller.answer(result.map_err(|error| Error::of_call(error, || self.engine.failures())));
            }
        }
        let engine = &self.engine;
        let settled = engine.core.directory().is_some() || wrong_cluster.is_some();
        let is_over = |watcher: &mut DirectoryWatcher| {
            settled || watcher.reply.is_closed() || watcher.deadline <= engine.clock.now().monotonic
        };
        for DirectoryWatcher { timeout, reply, .. } in self.watchers.extract_if(.., is_over) {
            let error = || wrong_cluster.clone().unwrap_or(Error::Unreachable { timeout, failures: engine.failures() });
            let _ = reply.send(engine.directory().ok_or_else(error));
        }
    }
}
