//! Serves etcd's v3 API from a Spider client. `docs/etcd.md` is its manual.
//!
//! The gateway runs beside the application and inside its trust boundary: it does the voting, and whoever reaches it
//! has the rights of its identity.

mod errors;
mod grpc;
mod keys;
mod leases;
mod listener;
mod maintenance;
mod monitoring;
mod outlet;
mod socket;
mod throttle;
mod tls;
mod watches;

/// etcd's messages, for tests.
#[doc(hidden)]
#[allow(clippy::large_enum_variant, reason = "generated code")]
pub mod etcd {
    include!(concat!(env!("OUT_DIR"), "/etcdserverpb.rs"));
}

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use listener::Address;
use spider_core::crypto::Digest;
use spider_net::ProbeServer;
pub use tls::TlsFiles;
use tokio::sync::{Semaphore, watch};

use self::listener::Listener;
use self::monitoring::Monitor;
use crate::kv::Store;
use crate::{Client, ConfigError};

/// Watches over all streams.
const MAX_WATCHES: usize = 100_000;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub listen: Address,
    /// Where to serve `/healthz`, `/readyz` and `/metrics`.
    pub http: Option<SocketAddr>,
    /// Demands a client certificate on every connection.
    pub tls: Option<TlsFiles>,
    /// Allows plain text on an address that other machines can reach.
    pub insecure: bool,
    /// What the member list names. Empty stands for the address that the client dialled.
    pub advertised_urls: Vec<String>,
    /// How often a quiet watch that asked for it is told the revision.
    pub progress_interval: Duration,
}

impl Options {
    pub fn new(listen: Address) -> Self {
        let progress_interval = Duration::from_secs(600);
        Self { listen, http: None, tls: None, insecure: false, advertised_urls: Vec::new(), progress_interval }
    }
}

/// A gateway that has bound its addresses.
pub struct Gateway {
    listener: Listener,
    service: Arc<Service>,
    probes: Option<ProbeServer>,
}

/// What all connections share.
struct Service {
    store: Store,
    options: Options,
    /// With the revision left out.
    header: etcd::Header,
    monitor: Arc<Monitor>,
    calls: Arc<throttle::Calls>,
    watches: Arc<Semaphore>,
    stopping: watch::Sender<bool>,
}

impl Gateway {
    pub async fn bind(client: Client, options: Options) -> Result<Self, ConfigError> {
        let listener = Listener::bind(&options).await?;
        let (monitor, registry) = Monitor::new();
        let start_probes = |address| {
            let (own, shared) = (monitor.clone(), monitor.clone());
            let (process, cluster) = (move || own.process.get(), move || shared.cluster.get().and(shared.quota.get()));
            ProbeServer::start_in_cluster(address, registry, process, cluster).map_err(|error| {
                ConfigError::new(format!("cannot serve probes on {address}: {error}; choose another with --http"))
            })
        };
        let probes = options.http.map(start_probes).transpose()?;
        let config = client.config();
        let member = Digest::of(&[&config.key.public_key().0, config.region.as_bytes()].concat());
        let header = etcd::Header {
            cluster_id: short_id(config.genesis.cluster_id()),
            member_id: short_id(member),
            revision: 0,
            raft_term: 1,
        };
        let (watches, stopping) = (Arc::new(Semaphore::new(MAX_WATCHES)), watch::Sender::new(false));
        let service =
            Service { store: Store::new(client), options, header, monitor, calls: Arc::default(), watches, stopping };
        Ok(Self { listener, service: Arc::new(service), probes })
    }

    /// The address that it listens on, with the port that the system chose for port 0.
    pub fn address(&self) -> &Address {
        self.listener.address()
    }

    pub fn http_address(&self) -> Option<SocketAddr> {
        self.probes.as_ref().map(ProbeServer::address)
    }

    /// Serves until `stop` completes. It then ends the streams, and answers the requests that it has begun.
    pub async fn serve(self, stop: impl Future<Output = ()>) {
        let service = &self.service;
        tokio::select! {
            () = stop => {}
            () = self.listener.accept_all(service) => {}
            () = service.monitor.follow(&service.store) => {}
        }
        service.monitor.process.set(Err("the gateway is stopping".into()));
        drop(self.listener);
        service.stopping.send_replace(true);
        // Every connection holds a receiver. One whose client reads nothing would hold it for good.
        let _ = tokio::time::timeout(service.store.client().timeout(), service.stopping.closed()).await;
    }
}

impl Service {
    fn header(&self, revision: i64) -> Option<etcd::Header> {
        Some(etcd::Header { revision, ..self.header })
    }

    /// For an answer that has no revision of its own.
    fn latest_header(&self) -> Option<etcd::Header> {
        self.header(self.store.seen_revision())
    }

    fn stopped(&self) -> impl Future<Output = ()> + use<> {
        let mut stopping = self.stopping.subscribe();
        async move { drop(stopping.wait_for(|stopping| *stopping).await) }
    }
}

fn short_id(digest: Digest) -> u64 {
    digest.0[..8].iter().fold(0, |id, byte| id << 8 | u64::from(*byte))
}
