//! The mender, which stands in for a replica whose store is too damaged to open. It neither votes nor serves clients.
//!
//! It checks every file, and asks the peers for the bad ones. If they have moved on, it fetches what it lacks of a later
//! checkpoint. All the while it serves its own sound chunks, so replicas with different damage mend each other.

mod evidence;
mod peers;

use std::time::Duration;

use bytes::Bytes;
use prost::Message as _;
use spider_proto::{Certificate, Message, Record, ReplicaStatus, message, record};

pub use self::evidence::provenances;
use self::peers::Peers;
use crate::checkpoint::Checkpoints;
use crate::crypto::{PublicKey, Signer};
use crate::genesis::Genesis;
use crate::level::{Level, Support};
use crate::lineage::Role;
use crate::node::{Envelope, Links, Peer, Replica, Stage, TICK};
use crate::outbox::{Fault, Outbox};
use crate::storage::{CheckpointId, Result, StorageError, Store};
use crate::types::{Now, Seq};

/// With a checkpoint that it could go on from, the mender waits this long for each further chunk.
const PATIENCE: Duration = Duration::from_secs(5);

/// A damaged store. Its state cannot be used, and `checkpoints` gives only those that are whole.
///
/// Each `poll` examines some files, and `backlog` is 0 only after the last.
pub trait Salvage: Store {
    /// Without one the notes are lost, and the checkpoints are those whose manifests were found.
    fn has_catalog(&self) -> bool;
    fn has_sound_files(&self) -> bool;
    /// All its checkpoints, oldest first. `None` stands for one whose manifest is damaged.
    fn listed(&self) -> Vec<Option<CheckpointId>>;
    /// The records of the log beside it, each with its `until`.
    fn take_records(&mut self) -> Vec<(Seq, Bytes)>;
    /// Makes it a store that opens at its newest whole checkpoint.
    fn finish(&mut self) -> Result<()>;
}

/// Whether an agreement replica found this damage in the records of its log.
pub fn is_in_log(error: &StorageError) -> bool {
    const STARTS: [&str; 3] = ["the log has ", "a record of the log: ", "a certificate of the log: "];
    matches!(error, StorageError::Damaged(why) if STARTS.iter().any(|start| why.starts_with(start)))
}

struct Mender {
    name: String,
    signer: Signer,
    support: Support,
    store: Box<dyn Salvage>,
    peers: Peers,
    checkpoints: Checkpoints,
    /// The stable checkpoint from before the damage. Votes and batches up to it may be gone, so no earlier one will do.
    floor: Seq,
    is_examined: bool,
    has_joined: bool,
    /// How many chunks are damaged, and since when it is that many.
    damaged: (usize, Duration),
    is_finished: bool,
    out: Outbox,
    wake_at: Duration,
}

/// Drive the result until it `is_finished`, and then open the real replica.
pub fn open(
    name: String,
    genesis: Genesis,
    signer: Signer,
    store: Box<dyn Salvage>,
    now: Now,
) -> Result<Box<dyn Replica>> {
    let is_in_agreement = genesis.last_era_of(&signer.public_key()).is_some();
    open_as(name, genesis, signer, is_in_agreement, store, now)
}

/// As [`open`], for a replica whose place in the agreement group the genesis may not know of.
pub fn open_as(
    name: String,
    genesis: Genesis,
    signer: Signer,
    is_in_agreement: bool,
    mut store: Box<dyn Salvage>,
    now: Now,
) -> Result<Box<dyn Replica>> {
    let noted = Checkpoints::noted(&*store)?.map_or(Seq(0), |stable| stable.id.seq);
    let (peers, mut out) = (Peers::open(&genesis, signer.clone(), is_in_agreement, &mut *store)?, Outbox::default());
    out.era = peers.lineage.genesis.era();
    Ok(Box::new(Mender {
        name,
        floor: noted.max(stable_by_log(store.take_records())),
        peers,
        checkpoints: Checkpoints::open(signer.clone(), &*store)?,
        support: Support::new(&signer),
        signer,
        store,
        is_examined: false,
        has_joined: false,
        damaged: (0, now.monotonic),
        is_finished: false,
        out,
        wake_at: now.monotonic,
    }))
}

/// Before the log lets go of any vote, a promise is logged until the slot after the stable checkpoint.
fn stable_by_log(records: Vec<(Seq, Bytes)>) -> Seq {
    let is_promise = |bytes| matches!(Record::decode(bytes), Ok(Record { kind: Some(record::Kind::Promise(_)), .. }));
    records
        .into_iter()
        .filter_map(|(until, bytes)| is_promise(bytes).then_some(until.back(1)))
        .max()
        .unwrap_or_default()
}

impl Mender {
    fn on_replica(&mut self, from: PublicKey, message: message::Kind) -> std::result::Result<(), Fault> {
        use message::Kind;
        let (peer, out) = (Peer::Replica(from), &mut self.out);
        match message {
            Kind::Directory(certificate) => self.peers.on_directory(&certificate, &mut *self.store)?,
            _ if !self.peers.holds_like_state(&from) => {}
            Kind::AskChunk(digest) => self.checkpoints.on_ask_chunk(peer, &digest, &*self.store, out)?,
            Kind::Chunk(chunk) => self.checkpoints.on_chunk(from, chunk, &mut *self.store)?,
            Kind::AskCheckpoint(known) => self.checkpoints.on_ask_checkpoint(peer, Seq(known), out),
            Kind::Checkpoint(certificate) => {
                self.checkpoints.on_checkpoint(from, certificate, |group| self.peers.foreign(group), out)?;
            }
            // The others take this for a whole replica.
            _ => {}
        }
        Ok(())
    }

    fn follow_chain(&mut self, handovers: &[Certificate]) -> std::result::Result<(), Fault> {
        if self.peers.lineage.follow(handovers, &mut *self.store)? {
            self.peers.update_links();
            self.has_joined &= !self.peers.is_in_agreement;
            self.out.era = self.peers.lineage.genesis.era();
        }
        Ok(())
    }

    fn mend(&mut self, now: Duration) -> Result<()> {
        if !self.is_examined {
            while self.store.poll()?.is_some() {}
            if self.store.backlog() > 0 {
                self.wake_at = now;
                return Ok(());
            }
            self.is_examined = true;
            self.checkpoints = Checkpoints::open(self.signer.clone(), &*self.store)?.not_before(self.floor);
        }
        if let Some(handover) = self.checkpoints.handover().cloned()
            && let Err(Fault::Disk(error)) = self.follow_chain(&[handover])
        {
            return Err(error);
        }
        if let Some(signers) = self.peers.own().filter(|_| !self.has_joined) {
            match self.peers.is_in_agreement {
                true => self.checkpoints.join_era(&self.peers.lineage.genesis, None, &*self.store, &mut self.out),
                false => self.checkpoints.join(signers, &*self.store, &mut self.out),
            }
            self.has_joined = true;
        }
        while self.checkpoints.poll(now, &mut *self.store, &mut self.out)?.is_some() {}
        let damaged = self.store.damage().open.len();
        if damaged != self.damaged.0 {
            self.damaged = (damaged, now);
        }
        if self.can_go_on()? && (self.lacks_only_old_chunks() || self.damaged.1 + PATIENCE <= now) {
            self.is_finished = true;
            return self.store.finish();
        }
        // No transfer goes back behind what is here, of which this may be the last copy.
        let newest = self.store.listed().into_iter().flatten().map(|id| id.seq).max();
        let reached = newest.unwrap_or_default().max(self.floor.back(1));
        self.checkpoints.fetch((damaged == 0 || self.checkpoints.unrepaired() > 0).then_some(reached + 1));
        let others = self.peers.flush(now, self.checkpoints.needs_other_groups(), &mut self.out);
        self.checkpoints.flush(now, reached, &others, &mut *self.store, &mut self.out);
        Ok(())
    }

    /// Whether the replica could safely start from its newest whole checkpoint.
    fn can_go_on(&self) -> Result<bool> {
        if self.store.listed().is_empty() {
            // An execution replica's note outlasts the emptying of its store.
            return Ok(self.store.has_catalog() || (self.floor == Seq(0) && !self.store.has_sound_files()));
        }
        let is_vouched_for = self.store.has_catalog() || Checkpoints::noted(&*self.store)?.is_some();
        Ok(is_vouched_for && self.store.checkpoints().last().is_some_and(|newest| newest.seq >= self.floor))
    }

    /// A running replica repairs those by itself.
    fn lacks_only_old_chunks(&self) -> bool {
        let listed = self.store.listed();
        listed.iter().all(Option::is_some) && listed.last().copied().flatten() == self.store.checkpoints().pop()
    }

    fn condition(&self) -> String {
        const WAY_OUT: &str = "it keeps everything and goes on asking. Bring back its peers, or restore a backup";
        let plight = match (self.damaged.0, self.checkpoints.unrepaired()) {
            _ if !self.is_examined => "it is checking every chunk".into(),
            _ if self.peers.own().is_none() => "it waits for the agreement group to list it in a group".into(),
            _ if self.checkpoints.is_fetching() => self.checkpoints.condition().unwrap_or_default(),
            (0, _) => format!("it has lost its catalog, and no replica in reach has certified a checkpoint; {WAY_OUT}"),
            (damaged, 0) => format!("it is fetching {damaged} chunks from its peers"),
            (_, lost) => format!("no replica in reach has {lost} of its chunks, or a later checkpoint; {WAY_OUT}"),
        };
        format!("its store is damaged: {plight}")
    }
}

impl Replica for Mender {
    fn handle(&mut self, now: Now, from: Peer, message: Message) -> Result<()> {
        if let Peer::Replica(key) = from {
            self.peers.lineage.heard(now.monotonic, key, message.era, self.out.era, &mut self.out);
        }
        let handled = match (message.kind, from) {
            _ if self.is_finished => Ok(()),
            (Some(message::Kind::Chain(chain)), _) => {
                let followed = self.follow_chain(&chain.handovers);
                if let Some(checkpoint) = chain.checkpoint.filter(|_| self.peers.is_in_agreement && self.has_joined) {
                    self.checkpoints.on_hearsay(checkpoint, &mut self.out);
                }
                followed
            }
            (Some(message::Kind::AskChain(known)), _) => {
                self.peers.lineage.on_ask(from, known, None, &mut self.out);
                Ok(())
            }
            (Some(message), Peer::Replica(key)) => self.on_replica(key, message),
            (Some(message::Kind::AskStatus(_)), _) if self.out.has_room(from) => {
                self.out.answer_bulk(from, message::Kind::Status(self.status(now)?));
                Ok(())
            }
            _ => Ok(()),
        };
        self.out.settle(from, handled)
    }

    fn connected(&mut self, _: Now, peer: Peer) {
        if let Peer::Replica(key) = peer {
            self.checkpoints.connected(&key);
            self.peers.connected(key, &mut self.out);
        }
    }

    fn disconnected(&mut self, _: Now, _: Peer) {}

    fn backed_up(&mut self, now: Now, replica: PublicKey) {
        self.checkpoints.backed_up(now.monotonic, &replica);
    }

    fn flush(&mut self, now: Now) -> Result<Vec<Envelope>> {
        self.wake_at = now.monotonic + TICK;
        if !self.is_finished {
            self.mend(now.monotonic)?;
        }
        Ok(self.out.take())
    }

    fn wake_at(&self) -> Duration {
        self.wake_at
    }

    fn links(&self) -> &Links {
        &self.peers.links
    }

    fn knows_client(&self, _: &PublicKey) -> bool {
        false
    }

    fn status(&self, _: Now) -> Result<ReplicaStatus> {
        let mut status = ReplicaStatus {
            name: self.name.clone(),
            group: self.peers.own().map_or(0, |signers| signers.group.0),
            condition: self.condition(),
            offences: self.out.offences.report(self.peers.links.known.iter()),
            ..ReplicaStatus::default()
        };
        self.checkpoints.report(&mut status);
        self.support.report(self.store.level(), &mut status);
        self.peers.lineage.report(&mut status);
        Ok(status)
    }

    fn take_timings(&mut self) -> Vec<(Stage, Duration)> {
        Vec::new()
    }

    fn required_level(&self) -> Level {
        self.store.level()
    }

    fn genesis(&self) -> Option<&Genesis> {
        Some(&self.peers.lineage.genesis)
    }

    fn is_retired(&self) -> bool {
        Role::of(&self.signer.public_key(), &self.peers.lineage.genesis, &self.checkpoints) == Role::Retired
    }

    fn is_finished(&self) -> bool {
        self.is_finished
    }
}
