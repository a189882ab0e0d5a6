//! The handle that callers hold.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spider_core::client::{Call, Done, Freshness, MAX_OPEN_CALLS};
use spider_net::config::{ClientConfig, ConfigError};
use spider_proto::{Certificate, Directory, Offence};
use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::driver::{self, Caller, Order};
use crate::{Error, Genesis};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// Keeps every deadline within what a clock can hold.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);

/// A connection to a cluster, for one identity. Clones share it, and it closes when the last one is dropped.
///
/// Dropping the future of a call does not take the call back.
#[derive(Clone)]
pub struct Client {
    orders: mpsc::Sender<Order>,
    places: Arc<Semaphore>,
    config: Arc<ClientConfig>,
    timeout: Duration,
}

/// The groups and their members, as f+1 agreement replicas have signed them.
#[derive(Clone, Debug, PartialEq)]
pub struct CertifiedDirectory {
    pub directory: Directory,
    pub certificate: Certificate,
}

impl Client {
    /// Starts to connect, in a task of the current tokio runtime. Calls can be made at once.
    pub fn new(config: ClientConfig) -> Result<Self, Error> {
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(ConfigError::new("a Spider client must be made inside a tokio runtime").into());
        }
        let places = Arc::new(Semaphore::new(MAX_OPEN_CALLS));
        Ok(Self { orders: driver::spawn(&config)?, places, config: Arc::new(config), timeout: DEFAULT_TIMEOUT })
    }

    /// As [`Client::new`], from a `client.toml`.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::new(ClientConfig::load(path)?)
    }

    /// A handle to the same connection whose calls end within `timeout`. The default is 10 seconds.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self.clone() }
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub fn config(&self) -> &ClientConfig {
        &self.config
    }

    /// Runs an operation of the application that may write, at most once.
    pub async fn write(&self, operation: impl Into<Bytes>) -> Result<Done, Error> {
        self.call(Call::Write(operation.into())).await
    }

    /// A linearizable read. It costs a round trip to the agreement group.
    pub async fn read(&self, operation: impl Into<Bytes>) -> Result<Done, Error> {
        self.call(Call::StrongRead(operation.into())).await
    }

    /// A read from the nearest group alone. It may be stale, but never older than what this client has seen.
    pub async fn weak_read(&self, operation: impl Into<Bytes>, freshness: Freshness) -> Result<Done, Error> {
        self.call(Call::WeakRead(operation.into(), freshness)).await
    }

    /// The newest directory that this client holds. It waits for the first.
    pub async fn directory(&self) -> Result<CertifiedDirectory, Error> {
        self.order(|reply| Order::Directory(self.timeout, reply)).await?
    }

    /// The cluster as of the newest era that this client has learned of. A config may hold it in place of its own.
    pub async fn genesis(&self) -> Genesis {
        self.order(Order::Genesis).await.unwrap_or_else(|_| self.config.genesis.clone())
    }

    /// The replicas whose replies to this client were outvoted or malformed.
    pub async fn offences(&self) -> Vec<Offence> {
        self.order(Order::Offences).await.unwrap_or_default()
    }

    pub(crate) async fn trouble(&self) -> Option<String> {
        self.order(Order::Trouble).await.unwrap_or_default()
    }

    pub(crate) async fn call(&self, call: Call) -> Result<Done, Error> {
        self.take_place(|caller| Order::Call(call, self.timeout, caller)).await
    }

    /// As [`Self::read`], for a result that depends on the agreed time.
    pub(crate) async fn ordered_read(&self, operation: Bytes) -> Result<Done, Error> {
        self.take_place(|caller| Order::OrderedRead(operation, self.timeout, caller)).await
    }

    async fn take_place(&self, order: impl FnOnce(Caller) -> Order) -> Result<Done, Error> {
        // The core would refuse it too, but only after it had queued behind the calls that are taken.
        let place = self.places.clone().try_acquire_owned().map_err(|_| Error::Overloaded)?;
        self.order(|reply| order(Caller { reply, place })).await?
    }

    async fn order<T>(&self, order: impl FnOnce(oneshot::Sender<T>) -> Order) -> Result<T, Error> {
        let stopped = || Error::OutcomeUnknown { reason: "the client's tokio runtime has stopped", failures: vec![] };
        let (reply, replied) = oneshot::channel();
        self.orders.send(order(reply)).await.map_err(|_| stopped())?;
        replied.await.map_err(|_| stopped())
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Client({:?} in {:?})", self.config.key.public_key(), self.config.region)
    }
}
