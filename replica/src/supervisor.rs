//! Opens a core on the data directory, and opens another whenever storage fails.

use std::fs::File;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use spider_core::application::Application;
use spider_core::level::Level;
use spider_core::node::Replica;
use spider_core::storage::{self, StorageError};
use spider_core::types::Now;
use spider_core::{agreement, execution};
use spider_net::config::{ConfigError, ReplicaConfig};
use spider_net::{Clock, Identity, Network, ProbeServer, random};
use spider_store::{Contents, DataDir, Options};

use crate::driver::{Driver, Wakers};
use crate::halted::Halted;
use crate::monitor::{Monitor, TimedLog};
use crate::process::{self, StopSignals};
use crate::{Error, failed, first_start, metrics};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// After running this long, a core's failure counts as a first one.
const STEADY: Duration = Duration::from_secs(30);

type MakeApplication<'a> = dyn Fn(&Bytes) -> Result<Box<dyn Application>, ConfigError> + 'a;

pub struct Supervisor<'a> {
    name: String,
    identity: Identity,
    application: &'a MakeApplication<'a>,
    /// Taken once a core has opened.
    first_start: Option<PathBuf>,
    listener: TcpListener,
    monitor: Arc<Monitor>,
    wakers: Arc<Wakers>,
    stopping: Arc<AtomicBool>,
    #[cfg(feature = "lying")]
    liar: crate::lying::Liar,
    _probes: Option<ProbeServer>,
    /// The locks go last, so that whoever waits for one finds the ports free.
    data: DataDir,
    _pid: Option<File>,
}

impl<'a> Supervisor<'a> {
    pub fn new(config: ReplicaConfig, application: &'a MakeApplication<'a>) -> Result<Self, Error> {
        let (key, genesis) = (config.key.load()?, config.genesis.load()?);
        if genesis.level() > Level::NEWEST {
            return Err(Error::Config(ConfigError::new(format_args!(
                "the cluster was created at level {}, and this release runs levels up to {}; use a later release",
                genesis.level(),
                Level::NEWEST
            ))));
        }
        application(&genesis.parameters().application)?;
        #[cfg(feature = "lying")]
        let liar = crate::lying::Liar::from_environment(&config.name, &genesis, key.signer(&genesis))?;
        let (wakers, stopping) = (Arc::<Wakers>::default(), Arc::<AtomicBool>::default());
        let signals = StopSignals::install().map_err(failed("handle signals"))?;
        tokio::spawn(relay(signals, wakers.clone(), stopping.clone()));

        let owner = spider_store::Identity { cluster: genesis.cluster_id(), replica: key.public_key() };
        let data = DataDir::open(&config.data_dir, owner, Options::default()).map_err(ConfigError::new)?;
        let in_use = |key, address, error| {
            ConfigError::new(format_args!("cannot listen on {address}: {error}; free it, or change `{key}`"))
        };
        let listener = process::listen(config.listen).map_err(|error| in_use("listen", config.listen, error))?;
        let identity = Identity { key, genesis, region: config.region, wan: config.wan, agreement: config.agreement };
        let monitor = Arc::new(Monitor::new());
        let serve_probes = |address| {
            let (registry, monitor) = (metrics::registry(&config.name, &identity, monitor.clone()), monitor.clone());
            let (shared, genesis) = (monitor.clone(), identity.genesis.clone());
            let cluster = move || shared.cluster_readiness(&genesis);
            ProbeServer::start_in_cluster(address, registry, move || monitor.readiness(), cluster)
                .map_err(|error| in_use("http", address, error))
        };
        let _probes = config.http.map(serve_probes).transpose()?;
        let _pid = config.pid_file.as_deref().map(process::write_pid).transpose()?;
        let (name, first_start) = (config.name, config.first_start);
        tracing::info!(name, key = %owner.replica, cluster = %owner.cluster, listen = %config.listen, "starting");
        Ok(Self {
            name,
            identity,
            application,
            first_start,
            listener,
            monitor,
            wakers,
            stopping,
            #[cfg(feature = "lying")]
            liar,
            _probes,
            data,
            _pid,
        })
    }

    pub async fn run(&mut self) -> Result<(), Error> {
        let mut pause = FIRST_PAUSE;
        while !self.stopping.load(Ordering::Relaxed) {
            let (clock, started) = (Clock::start(), Instant::now());
            let application = (self.application)(&self.identity.genesis.parameters().application)?;
            let ended = match self.open(application, clock.now()) {
                Ok(core) => {
                    self.first_start.take().as_deref().map(first_start::withdraw).transpose()?;
                    self.drive(core, clock, Duration::MAX).await?
                }
                Err(error) => Err(error),
            };
            let Err(error) = ended else { break };
            if started.elapsed() > STEADY {
                pause = FIRST_PAUSE;
            }
            let halted = Halted::new(self.name.clone(), self.after_failure(error));
            if !self.stopping.load(Ordering::Relaxed) {
                let _ = self.drive(Box::new(halted), Clock::start(), pause).await?;
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        tracing::info!("stopped");
        Ok(())
    }

    fn open(&self, application: Box<dyn Application>, now: Now) -> storage::Result<Box<dyn Replica>> {
        let wakers = self.wakers.clone();
        let Contents { log, records, store } = self.data.load(move || wakers.store.notify_one())?;
        let (genesis, store) = (self.identity.genesis.clone(), Box::new(store));
        let signer = self.identity.key.signer(&genesis);
        if genesis.index_of(&signer.public_key()).is_none() {
            return execution::open(execution::Setup { genesis, signer, store, application }, now);
        }
        let log = Box::new(TimedLog::new(log, &self.monitor));
        let first_start = self.first_start.as_ref().is_some_and(|path| path.exists()) && !self.data.was_damaged();
        let nonce = u64::from_le_bytes(random());
        agreement::open(agreement::Setup { genesis, signer, store, log, records, application, first_start, nonce }, now)
    }

    /// Each core gets new links, so that its peers start afresh with it.
    async fn drive(&self, core: Box<dyn Replica>, clock: Clock, until: Duration) -> Result<storage::Result<()>, Error> {
        let network = (self.listener.try_clone())
            .and_then(|listener| Network::for_replica(self.identity.clone(), listener, self.monitor.traffic.clone()))
            .map_err(failed("accept connections"))?;
        let driver = Driver {
            core,
            network,
            clock,
            monitor: self.monitor.clone(),
            wakers: self.wakers.clone(),
            #[cfg(feature = "lying")]
            liar: self.liar.clone(),
        };
        // Waking a spawned task costs no system call, as waking the runtime's main future would.
        tokio::spawn(driver.run(until)).await.map_err(failed("run the replica"))
    }

    /// Returns the replica's condition.
    fn after_failure(&mut self, error: StorageError) -> String {
        let (count, plan) = match &error {
            StorageError::Io(_) => (&self.monitor.disk_failures, "not voting until the disk works again".into()),
            StorageError::Damaged(_) => match self.data.set_aside() {
                Ok(()) => (&self.monitor.damage_found, "set it aside in damaged/, to rebuild from the peers".into()),
                Err(failure) => (&self.monitor.disk_failures, format!("cannot set it aside yet: {failure}")),
            },
        };
        count.inc();
        tracing::error!("{error}; {plan}");
        format!("{error}; {plan}")
    }
}

async fn relay(mut signals: StopSignals, wakers: Arc<Wakers>, stopping: Arc<AtomicBool>) {
    signals.received().await;
    tracing::info!("stopping");
    stopping.store(true, Ordering::Relaxed);
    wakers.stop.notify_one();
}
