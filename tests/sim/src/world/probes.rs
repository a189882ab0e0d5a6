//! Wrappers around a replica's log, store and application, which tell the checkers what passes through.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use bytes::{Buf, Bytes};
use prost::Message;
use spider_core::application::{Application, Caller, Clock};
use spider_core::crypto::Digest;
use spider_core::level::Level;
use spider_core::proto::Record;
use spider_core::proto::record::Kind;
use spider_core::storage::{
    CheckpointId, ChunkDamage, Log, ReadState, Result, Space, State, StorageError, Store, StoreEvent,
};
use spider_core::types::Seq;
use spider_kv::KeyValueStore;
use spider_store::{ChunkStore, SegmentLog};

use crate::dice::Dice;
use crate::operation::{CallId, SCRATCH_PREFIX};

/// The count of writes is part of the replicated state, so it travels with checkpoints. The store has no such key.
const COUNT_KEY: &[u8] = b"#writes";

pub enum Observation {
    /// A decision counts from the moment that it is logged, and every other record once it is synced.
    Logged(Record),
    Saved(CheckpointId),
    Executed(Execution),
    Raised(Level),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Execution {
    /// How many writes came before it.
    pub place: u64,
    pub operation: Bytes,
    pub result: Bytes,
    pub revision: u64,
    pub by_faulty_client: bool,
}

#[derive(Default)]
struct Shared {
    observations: Mutex<Vec<Observation>>,
    diverge: AtomicBool,
    damaged_index: AtomicBool,
}

#[derive(Clone, Default)]
pub struct Probe(Arc<Shared>);

impl Probe {
    pub fn report(&self, observation: Observation) {
        self.0.observations.lock().expect("nothing panics under the lock").push(observation);
    }

    pub fn take(&self) -> Vec<Observation> {
        std::mem::take(&mut self.0.observations.lock().expect("nothing panics under the lock"))
    }

    pub fn damage_index(&self) {
        self.0.damaged_index.store(true, Ordering::Relaxed);
    }

    pub fn diverge(&self) {
        self.0.diverge.store(true, Ordering::Relaxed);
    }
}

pub struct ProbedLog {
    log: SegmentLog,
    probe: Probe,
    queued: Vec<Record>,
}

fn decode(record: &Bytes) -> Record {
    Record::decode(record.clone()).expect("the log holds records")
}

impl ProbedLog {
    pub fn new(log: SegmentLog, probe: Probe, recovered: &[Bytes]) -> Self {
        let mut log = Self { log, probe, queued: recovered.iter().map(decode).collect() };
        log.report_synced();
        log
    }

    fn report_synced(&mut self) {
        for record in self.queued.drain(..) {
            self.probe.report(Observation::Logged(record));
        }
    }
}

impl Log for ProbedLog {
    fn append(&mut self, until: Seq, record: Bytes) {
        match decode(&record) {
            decision @ Record { kind: Some(Kind::Decided(_)), .. } => self.probe.report(Observation::Logged(decision)),
            vote => self.queued.push(vote),
        }
        self.log.append(until, record);
    }

    fn sync(&mut self) -> Result<()> {
        self.log.sync().map(|()| self.report_synced())
    }

    fn release(&mut self, seq: Seq) -> Result<()> {
        self.log.release(seq).map(|()| self.report_synced())
    }
}

/// It also lets the store's work take a while, as it does on a real store's thread.
pub struct ProbedStore {
    store: ChunkStore,
    probe: Probe,
    sloth: u64,
    dice: Dice,
}

impl ProbedStore {
    pub fn new(store: ChunkStore, probe: Probe, sloth: u64, dice: Dice) -> Self {
        Self { store, probe, sloth, dice }
    }
}

impl Store for ProbedStore {
    fn poll(&mut self) -> Result<Option<StoreEvent>> {
        if self.probe.0.damaged_index.swap(false, Ordering::Relaxed) {
            return Err(StorageError::Damaged("the store's index: a checksum fails".into()));
        }
        if self.store.backlog() > 0 && self.dice.within(0..self.sloth + 1) > 0 {
            return Ok(None);
        }
        let event = self.store.poll()?;
        if let Some(StoreEvent::Saved(id) | StoreEvent::Installed(id)) = event {
            self.probe.report(Observation::Saved(id));
        }
        Ok(event)
    }

    fn state(&self, space: Space) -> &dyn ReadState {
        self.store.state(space)
    }

    fn state_mut(&mut self, space: Space) -> &mut dyn State {
        self.store.state_mut(space)
    }

    fn checkpoint(&mut self, seq: Seq) {
        self.store.checkpoint(seq);
    }

    fn backlog(&self) -> usize {
        self.store.backlog()
    }

    fn checkpoints(&self) -> Vec<CheckpointId> {
        self.store.checkpoints()
    }

    fn release(&mut self, seq: Seq) -> Result<()> {
        self.store.release(seq)
    }

    fn clear(&mut self) -> Result<()> {
        self.store.clear()
    }

    fn chunk(&self, digest: &Digest) -> Result<Option<Bytes>> {
        self.store.chunk(digest)
    }

    fn begin_transfer(&mut self, manifest: Bytes) -> Result<Vec<Digest>> {
        self.store.begin_transfer(manifest)
    }

    fn add_chunk(&mut self, digest: Digest, data: Bytes) -> Result<()> {
        self.store.add_chunk(digest, data)
    }

    fn cancel_transfer(&mut self, manifest: &Digest) {
        self.store.cancel_transfer(manifest);
    }

    fn damage(&self) -> ChunkDamage {
        self.store.damage()
    }

    fn repair_chunk(&mut self, digest: Digest, data: Bytes) -> Result<()> {
        self.store.repair_chunk(digest, data)
    }

    fn install(&mut self, distrust: bool) {
        self.store.install(distrust);
    }

    fn adopt_application(&mut self, seq: Seq) {
        self.store.adopt_application(seq);
    }

    fn pin(&mut self, manifests: &[Digest]) {
        self.store.pin(manifests);
    }

    fn preview(&mut self, seq: Seq) -> Result<Digest> {
        self.store.preview(seq)
    }

    fn note(&self, name: &str) -> Result<Option<Bytes>> {
        self.store.note(name)
    }

    fn set_note(&mut self, name: &str, value: Bytes) -> Result<()> {
        self.store.set_note(name, value)
    }

    fn level(&self) -> Level {
        self.store.level()
    }

    fn raise_level(&mut self, level: Level) -> Result<()> {
        self.probe.report(Observation::Raised(level));
        self.store.raise_level(level)
    }
}

pub struct ProbedApplication {
    pub store: KeyValueStore,
    pub probe: Probe,
}

pub fn writes_in(state: &dyn ReadState) -> Result<u64> {
    Ok(state.get(COUNT_KEY)?.map_or(0, |mut count| count.get_u64()))
}

fn unframed(operation: &Bytes) -> Bytes {
    CallId::split(operation).map(|(_, rest)| rest).unwrap_or_default()
}

impl Application for ProbedApplication {
    fn revision(&self, state: &dyn ReadState) -> Result<u64> {
        self.store.revision(state)
    }

    fn execute(&self, state: &mut dyn State, clock: Clock, caller: Caller<'_>, operation: &Bytes) -> Result<Bytes> {
        let result = self.store.execute(state, clock, caller, &unframed(operation))?;
        let place = writes_in(state)?;
        state.put(COUNT_KEY, Bytes::copy_from_slice(&(place + 1).to_be_bytes()));
        if self.probe.0.diverge.swap(false, Ordering::Relaxed) {
            state.put(b"#stray", operation.clone());
        }
        self.probe.report(Observation::Executed(Execution {
            place,
            operation: operation.clone(),
            result: result.clone(),
            revision: self.store.revision(state)?,
            by_faulty_client: caller.rights.access.iter().any(|access| access.prefix == SCRATCH_PREFIX),
        }));
        Ok(result)
    }

    fn query(&self, state: &dyn ReadState, at: u64, caller: Caller<'_>, operation: &Bytes) -> Result<Option<Bytes>> {
        self.store.query(state, at, caller, &unframed(operation))
    }

    fn tick(&self, state: &mut dyn State, clock: Clock) -> Result<()> {
        self.store.tick(state, clock)
    }

    fn restored(&self, state: &mut dyn State, clock: Clock, options: &[u8]) -> Result<()> {
        self.store.restored(state, clock, options)
    }

    fn set_level(&mut self, level: Level) {
        self.store.set_level(level);
    }

    fn check_settings(&self, settings: &[u8]) -> std::result::Result<(), String> {
        self.store.check_settings(settings)
    }

    fn set_settings(&mut self, settings: &[u8]) {
        self.store.set_settings(settings);
    }
}
