//! A replica's disk, and the real log and store on it.

use std::collections::BTreeSet;

use spider_core::crypto::{Digest, Signer};
use spider_core::genesis::Genesis;
use spider_core::node::Replica;
use spider_core::storage::{Result, Space, StorageError};
use spider_core::types::Now;
use spider_core::{agreement, execution, repair};
use spider_kv::KeyValueStore;
use spider_store::{Contents, DataDir, Identity, Manifest, MemoryDisk, Options};

use super::Role;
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
    /// A flipped bit that counts among the group's faults: its file, and what that held after the flip.
    flipped: Option<(String, Vec<u8>)>,
    may_be_damaged: bool,
    /// It outlasts a core, as it does in a real process.
    directory: Option<DataDir>,
    /// What ended the last core, for a mender to deal with.
    damage: Option<StorageError>,
}

impl Volume {
    pub fn new(dice: &mut Dice) -> Self {
        Self {
            disk: MemoryDisk::new(dice.any()),
            sloth: dice.pick(&[0, 0, 3, 12]),
            is_failing: false,
            flipped: None,
            may_be_damaged: false,
            directory: None,
            damage: None,
        }
    }

    /// Opens the replica or, after damage, its mender.
    pub fn open(
        &mut self,
        (genesis, signer, role): (&Genesis, Signer, Role),
        probe: &Probe,
        first_start: bool,
        nonce: u64,
        now: Now,
    ) -> Result<Box<dyn Replica>> {
        let is_in_agreement = matches!(role, Role::Agreement(_));
        let identity = Identity { cluster: genesis.cluster_id(), replica: signer.public_key() };
        let open = || DataDir::in_memory(&self.disk, identity, Options::TINY).expect("the disk is this replica's");
        let directory = self.directory.get_or_insert_with(open);
        if let Some(error) = self.damage.take() {
            let store = directory.salvage(&error)?;
            self.flipped.take_if(|(path, _)| path.ends_with(".segment") && error.to_string().contains(&*path));
            return repair::open_as(String::new(), genesis.clone(), signer, is_in_agreement, store, now);
        }
        let first_start = first_start && !directory.was_damaged();
        let Contents { log, records, store } = directory.load(|| ())?;
        // A newcomer whose disk cannot keep up with its group is rightly never ready.
        let is_newcomer = is_in_agreement && genesis.first().index_of(&signer.public_key()).is_none();
        let sloth = if is_newcomer { self.sloth.min(2) } else { self.sloth };
        let store = Box::new(ProbedStore::new(store, probe.clone(), sloth, Dice::new(nonce)));
        let kv =
            KeyValueStore::from_parameters(&genesis.first_parameters().application).expect("the settings are valid");
        let (genesis, application) = (genesis.clone(), Box::new(ProbedApplication { store: kv, probe: probe.clone() }));
        if !is_in_agreement {
            return execution::open_with_nonce(execution::Setup { genesis, signer, store, application }, nonce, now);
        }
        let log = Box::new(ProbedLog::new(log, probe.clone(), &records));
        agreement::open(agreement::Setup { genesis, signer, store, log, records, application, first_start, nonce }, now)
    }

    pub fn mend_next(&mut self, error: StorageError) {
        self.damage = Some(error);
    }

    pub fn cut_power(&mut self) {
        (self.directory, self.damage) = (None, None);
        self.disk.power_loss();
    }

    /// Flips a bit, which may be one that is never read.
    pub fn rot(&mut self) {
        if !self.is_rotten() {
            self.flipped = self.disk.flip_bit().and_then(|path| Some((path.clone(), self.disk.contents(&path)?)));
            (self.may_be_damaged, self.directory) = (true, None);
        }
    }

    /// Whether the flipped bit is still there. A segment of the log is written in place, so its contents do not tell.
    pub fn is_rotten(&self) -> bool {
        let is_there = |(path, bytes): &(String, Vec<u8>)| {
            path.ends_with(".segment") || self.disk.contents(path).is_some_and(|now| now == *bytes)
        };
        self.flipped.as_ref().is_some_and(is_there)
    }

    pub fn may_be_damaged(&self) -> bool {
        self.may_be_damaged
    }

    pub fn expect_damage(&mut self) {
        self.may_be_damaged = true;
    }

    pub fn edit(&mut self, path: &str, edit: impl FnOnce(&mut Vec<u8>)) {
        assert!(self.disk.edit(path, edit), "there is no file {path}");
        self.expect_damage();
    }

    pub fn files(&self) -> Vec<String> {
        self.disk.files().into_iter().map(|(path, _)| path).collect()
    }

    pub fn sound_chunks(&self) -> Vec<String> {
        let named_for = |bytes: Vec<u8>| format!("store/chunks/{}", Digest::of(&bytes));
        let chunks = self.files().into_iter().filter(|path| path.starts_with("store/chunks/"));
        chunks.filter(|path| self.disk.contents(path).map(named_for).as_ref() == Some(path)).collect()
    }

    /// The sound files of the checkpoints with these manifests.
    pub fn sound_files_of(&self, manifests: &[Digest]) -> Vec<String> {
        let path = |digest: Digest| format!("store/chunks/{digest}");
        let read = |digest: &Digest| Manifest::decode(&self.disk.contents(&path(*digest))?).ok();
        let mut files = BTreeSet::new();
        for manifest in manifests.iter().filter_map(read) {
            let chunks = [Space::Protocol, Space::Application].into_iter().flat_map(|space| manifest.chunks(space));
            files.extend(chunks.map(|chunk| chunk.digest).chain([manifest.id().digest]).map(path));
        }
        self.sound_chunks().into_iter().filter(|path| files.contains(path)).collect()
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
pub fn open_unobserved(genesis: &Genesis, signer: Signer, role: Role, seed: u64, now: Now) -> Box<dyn Replica> {
    let mut volume = Volume::new(&mut Dice::new(seed));
    volume.open((genesis, signer, role), &Probe::default(), true, seed, now).expect("a new disk has no faults")
}
