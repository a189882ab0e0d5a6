//! Opens a core on the data directory, and opens another whenever storage fails. After damage, a mender runs between.

use std::fmt::Display;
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
use spider_core::{agreement, execution, repair};
use spider_net::config::{ConfigError, ReplicaConfig, Source};
use spider_net::{Clock, Identity, Network, PrivateKey, ProbeServer, random};
use spider_store::Contents;

use crate::claim::{Claim, Refused};
use crate::driver::{Driver, End, Wakers};
use crate::halted::Halted;
use crate::monitor::{Monitor, TimedLog};
use crate::process::{self, StopSignals};
use crate::{Error, failed, first_start, metrics, retirement};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// After running this long, a core's failure counts as a first one.
const STEADY: Duration = Duration::from_secs(30);

type MakeApplication<'a> = dyn Fn(&Bytes) -> Result<Box<dyn Application>, ConfigError> + 'a;

pub struct Supervisor<'a> {
    name: String,
    identity: Identity,
    is_in_agreement: bool,
    key_source: Source<PrivateKey>,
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
    claim: Claim,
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
        application(&genesis.first_parameters().application)?;
        let is_in_agreement = config.joins_agreement || genesis.last_era_of(&key.public_key()).is_some();
        #[cfg(feature = "lying")]
        let liar = crate::lying::Liar::from_environment(&config.name, &genesis, key.signer(&genesis))?;
        let (wakers, stopping) = (Arc::<Wakers>::default(), Arc::<AtomicBool>::default());
        let signals = StopSignals::install().map_err(failed("handle signals"))?;
        tokio::spawn(relay(signals, wakers.clone(), stopping.clone()));

        let owner = spider_store::Identity { cluster: genesis.cluster_id(), replica: key.public_key() };
        let mut claim = Claim::new(config.data_dir, config.pid_file, owner);
        if let Err(Refused::ForGood(error)) = claim.lock() {
            return Err(error.into());
        }
        let in_use = |key, address, error| {
            ConfigError::new(format_args!("cannot listen on {address}: {error}; free it, or change `{key}`"))
        };
        let listener = process::listen(config.listen).map_err(|error| in_use("listen", config.listen, error))?;
        let identity = Identity { key, genesis, region: config.region, wan: config.wan, agreement: config.agreement };
        let monitor = Arc::new(Monitor::new(identity.genesis.clone()));
        let serve_probes = |address| {
            let registry = metrics::registry(&config.name, &identity, is_in_agreement, monitor.clone());
            let (monitor, shared) = (monitor.clone(), monitor.clone());
            let cluster = move || shared.cluster_readiness();
            ProbeServer::start_in_cluster(address, registry, move || monitor.readiness(), cluster)
                .map_err(|error| in_use("http", address, error))
        };
        let _probes = config.http.map(serve_probes).transpose()?;
        let (name, first_start) = (config.name, config.first_start);
        tracing::info!(name, key = %owner.replica, cluster = %owner.cluster, listen = %config.listen, "starting");
        Ok(Self {
            name,
            identity,
            is_in_agreement,
            key_source: config.key,
            application,
            first_start,
            listener,
            monitor,
            wakers,
            stopping,
            #[cfg(feature = "lying")]
            liar,
            _probes,
            claim,
        })
    }

    pub async fn run(&mut self) -> Result<(), Error> {
        let (mut pause, mut damage) = (FIRST_PAUSE, None);
        while !self.stopping.load(Ordering::Relaxed) {
            let started = Instant::now();
            let condition = match self.claim.complete().map(drop) {
                Err(Refused::ForGood(error)) => return Err(error.into()),
                Err(Refused::ForNow(why)) => self.disk_failed(why),
                Ok(()) => match self.run_core(damage.take()).await? {
                    Ok(End::Stopped) => continue,
                    Ok(End::Retired) => {
                        retirement::destroy_key(&self.key_source, &self.identity.key);
                        break;
                    }
                    Err(error @ StorageError::Io(_)) => self.disk_failed(error),
                    Err(error @ StorageError::Damaged(_)) => {
                        self.monitor.damage_found.inc();
                        format!("{}; mending it", damage.insert(error))
                    }
                },
            };
            tracing::error!("{condition}");
            if started.elapsed() > STEADY {
                pause = FIRST_PAUSE;
            }
            if !self.stopping.load(Ordering::Relaxed) {
                let _ = self.drive(Box::new(Halted::new(self.name.clone(), condition)), Clock::start(), pause).await?;
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        tracing::info!("stopped");
        Ok(())
    }

    /// Returns the replica's condition.
    fn disk_failed(&self, why: impl Display) -> String {
        self.monitor.disk_failures.inc();
        format!("{why}; not voting until the disk works again")
    }

    /// Runs the replica until it stops or fails or, after `damage`, a mender until that is done.
    async fn run_core(&mut self, damage: Option<StorageError>) -> Result<storage::Result<End>, Error> {
        let (clock, genesis) = (Clock::start(), self.identity.genesis.clone());
        let signer = self.identity.key.signer(&genesis);
        let Ok(data) = self.claim.complete() else { unreachable!("a complete claim stays so") };
        let core = if let Some(error) = &damage {
            let (name, is_in_agreement) = (self.name.clone(), self.is_in_agreement);
            data.salvage(error)
                .and_then(|store| repair::open_as(name, genesis, signer, is_in_agreement, store, clock.now()))
        } else {
            let (wakers, never_lost_log) = (self.wakers.clone(), !data.was_damaged());
            let contents = data.load(move || wakers.store.notify_one());
            let application = (self.application)(&genesis.first_parameters().application)?;
            contents.and_then(|contents| self.open(contents, application, never_lost_log, clock.now()))
        };
        if core.is_ok() && damage.is_none() {
            self.first_start.take().as_deref().map(first_start::withdraw).transpose()?;
        }
        match core {
            Ok(core) => self.drive(core, clock, Duration::MAX).await,
            Err(error) => Ok(Err(error)),
        }
    }

    fn open(
        &self,
        Contents { log, records, store }: Contents,
        application: Box<dyn Application>,
        never_lost_log: bool,
        now: Now,
    ) -> storage::Result<Box<dyn Replica>> {
        let (genesis, store) = (self.identity.genesis.clone(), Box::new(store));
        let signer = self.identity.key.signer(&genesis);
        if !self.is_in_agreement {
            let setup = execution::Setup { genesis, signer, store, application };
            return execution::open_with_nonce(setup, u64::from_le_bytes(random()), now);
        }
        let log = Box::new(TimedLog::new(log, &self.monitor));
        let first_start = self.first_start.as_ref().is_some_and(|path| path.exists()) && never_lost_log;
        let nonce = u64::from_le_bytes(random());
        agreement::open(agreement::Setup { genesis, signer, store, log, records, application, first_start, nonce }, now)
    }

    /// Each core gets new links, so that its peers start afresh with it.
    async fn drive(
        &self,
        core: Box<dyn Replica>,
        clock: Clock,
        until: Duration,
    ) -> Result<storage::Result<End>, Error> {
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
}

async fn relay(mut signals: StopSignals, wakers: Arc<Wakers>, stopping: Arc<AtomicBool>) {
    signals.received().await;
    tracing::info!("stopping");
    stopping.store(true, Ordering::Relaxed);
    wakers.stop.notify_one();
}
