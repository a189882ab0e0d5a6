//! A replica's disk, and the real log and store on it.

use spider_core::crypto::Signer;
use spider_core::genesis::Genesis;
use spider_core::node::Replica;
use spider_core::storage::{Result, StorageError};
use spider_core::types::Now;
use spider_core::{agreement, execution};
use spider_kv::KeyValueStore;
use spider_store::{Contents, DataDir, Identity, MemoryDisk, Options};

use super::probes::{Probe, ProbedApplication, ProbedLog, ProbedStore};
use crate::dice::Dice;

/// How a disk fails.
#[derive(Clone, Copy, Debug)]
pub enum DiskFault {
    /// Writes stop midway.
    Full,
    /// Syncs fail, and what they left out is lost at the next power cut.
    FailingSyncs,
    /// Everything fails, after this many more operations that work.
    DiesAfter(u64),
}

pub struct Volume {
    disk: MemoryDisk,
    /// For how many polls, on average, the store keeps a checkpoint waiting.
    sloth: u64,
    is_failing: bool,
    is_rotten: bool,
}

impl Volume {
    pub fn new(dice: &mut Dice) -> Self {
        Self {
            disk: MemoryDisk::new(dice.any()),
            sloth: dice.pick(&[0, 0, 3, 12]),
            is_failing: false,
            is_rotten: false,
        }
    }

    fn directory(&self, genesis: &Genesis, signer: &Signer) -> Result<DataDir> {
        let identity = Identity { cluster: genesis.cluster_id(), replica: signer.public_key() };
        DataDir::in_memory(&self.disk, identity, Options::TINY)
            .map_err(|error| StorageError::Damaged(error.to_string()))
    }

    pub fn open(
        &self,
        genesis: &Genesis,
        signer: Signer,
        probe: &Probe,
        first_start: bool,
        nonce: u64,
        now: Now,
    ) -> Result<Box<dyn Replica>> {
        let Contents { log, records, store } = self.directory(genesis, &signer)?.load(|| ())?;
        let store = Box::new(ProbedStore::new(store, probe.clone(), self.sloth, Dice::new(nonce)));
        let kv = KeyValueStore::from_parameters(&genesis.parameters().application).expect("the settings are valid");
        let (genesis, application) = (genesis.clone(), Box::new(ProbedApplication { store: kv, probe: probe.clone() }));
        if genesis.index_of(&signer.public_key()).is_none() {
            return execution::open(execution::Setup { genesis, signer, store, application }, now);
        }
        let log = Box::new(ProbedLog::new(log, probe.clone(), &records));
        agreement::open(agreement::Setup { genesis, signer, store, log, records, application, first_start, nonce }, now)
    }

    /// Gives up damaged contents, as the real driver does. An error leaves that to an operator.
    pub fn set_aside(&mut self, genesis: &Genesis, signer: &Signer) -> Result<()> {
        self.directory(genesis, signer)?.set_aside()?;
        self.is_rotten = false;
        Ok(())
    }

    pub fn cut_power(&mut self) {
        self.disk.power_loss();
    }

    /// Flips a bit, which may be one that is never read.
    pub fn rot(&mut self) {
        self.disk.flip_bit();
        self.is_rotten = true;
    }

    pub fn is_rotten(&self) -> bool {
        self.is_rotten
    }

    pub fn fail(&mut self, fault: DiskFault) {
        self.is_failing = true;
        match fault {
            DiskFault::Full => self.disk.fail_writes(true),
            DiskFault::FailingSyncs => self.disk.fail_syncs(true),
            DiskFault::DiesAfter(operations) => self.disk.crash_after(operations),
        }
    }

    pub fn is_failing(&self) -> bool {
        self.is_failing
    }

    pub fn mend(&mut self) {
        self.is_failing = false;
        self.disk.fail_writes(false);
        self.disk.fail_syncs(false);
        self.disk.revive();
    }

    pub fn bytes(&self) -> usize {
        self.disk.files().iter().map(|(_, length)| length).sum()
    }
}

/// A replica on a new disk that nobody watches, as if at its cluster's creation.
pub fn open_unobserved(genesis: &Genesis, signer: Signer, seed: u64, now: Now) -> Box<dyn Replica> {
    let volume = Volume::new(&mut Dice::new(seed));
    volume.open(genesis, signer, &Probe::default(), true, seed, now).expect("a new disk has no faults")
}
