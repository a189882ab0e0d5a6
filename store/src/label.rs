//! The `identity` file: whose a directory is, how far its making has come, and the level of what it holds.

use std::sync::{Arc, Mutex, MutexGuard};

use spider_core::crypto::{Digest, PublicKey};
use spider_core::level::Level;
use spider_core::storage::Result;

use crate::disk::Disk;
use crate::format::{FormatError, Kind, Parsed, save_sealed};

const KIND: Kind = Kind(b"SPID");
pub const PATH: &str = "identity";
/// It proves whose votes these are, should the label be lost. The first release neither reads nor writes it.
pub const COPY_PATH: &str = "identity.copy";
/// Any two labels differ in more than twice as many bytes, since each ends in its checksum.
const MAX_WRONG_BYTES: usize = 2;

/// The replica that a directory belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub cluster: Digest,
    pub replica: PublicKey,
}

/// Each step is recorded before it starts, so a crash never leaves something that passes for a whole directory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    SettingAside = 0,
    Creating = 1,
    Ready = 2,
}

#[derive(Clone, Copy)]
pub struct Label {
    pub identity: Identity,
    pub phase: Phase,
    pub was_damaged: bool,
    /// It is the file's format version, so a release that does not run the level refuses the directory.
    pub level: Level,
}

impl Label {
    pub fn new(identity: Identity) -> Self {
        Self { identity, phase: Phase::Creating, was_damaged: false, level: Level::FIRST }
    }

    fn encode(&self) -> Vec<u8> {
        let Self { identity: Identity { cluster, replica }, phase, was_damaged, level } = *self;
        KIND.seal(level.number(), &[&cluster.0[..], &replica.0, &[phase as u8, was_damaged.into()]].concat())
    }

    /// The label of this replica that these damaged bytes once were, if they still tell.
    pub fn recognize(identity: Identity, bytes: &[u8]) -> Option<Self> {
        let levels = (Level::FIRST.number()..=Level::NEWEST.number()).map(Level::new);
        let label = |level, was_damaged| Self { identity, phase: Phase::Ready, was_damaged, level };
        levels.flat_map(|level| [label(level, false), label(level, true)]).find(|label| {
            let sound = label.encode();
            sound.len() == bytes.len() && sound.iter().zip(bytes).filter(|(a, b)| a != b).count() <= MAX_WRONG_BYTES
        })
    }

    pub fn decode(bytes: &[u8]) -> Parsed<Self> {
        let (version, mut fields) = KIND.unseal_any_version(bytes)?;
        if !(Level::FIRST.number()..=Level::NEWEST.number()).contains(&version) {
            return Err(FormatError::Version(version));
        }
        let identity = Identity { cluster: fields.digest()?, replica: PublicKey(fields.array()?) };
        let [phase, was_damaged] = fields.array()?;
        let phase = [Phase::SettingAside, Phase::Creating, Phase::Ready].get(usize::from(phase)).copied();
        let phase = phase.ok_or(FormatError::Invalid("its phase is unknown"))?;
        fields.end().map(|()| Self { identity, phase, was_damaged: was_damaged != 0, level: Level::new(version) })
    }
}

/// The label of an open directory, which its store shares.
pub struct LabelFile {
    disk: Arc<dyn Disk>,
    label: Mutex<Label>,
}

impl LabelFile {
    pub fn new(disk: Arc<dyn Disk>, label: Label) -> Arc<Self> {
        Arc::new(Self { disk, label: Mutex::new(label) })
    }

    fn lock(&self) -> MutexGuard<'_, Label> {
        self.label.lock().expect("no user of the label has panicked")
    }

    pub fn get(&self) -> Label {
        *self.lock()
    }

    /// Takes what the disk holds, which a failed `change` may have left either way.
    pub fn adopt(&self, found: Label) {
        *self.lock() = found;
    }

    /// Brings the copy up to date.
    pub fn copy(&self) -> Result<()> {
        let bytes = self.get().encode();
        let is_current = self.disk.read(COPY_PATH).is_ok_and(|copy| copy == bytes);
        if is_current { Ok(()) } else { save_sealed(&*self.disk, COPY_PATH, &bytes) }
    }

    pub fn change(&self, change: impl FnOnce(&mut Label)) -> Result<()> {
        let mut label = self.lock();
        let mut next = *label;
        change(&mut next);
        save_sealed(&*self.disk, PATH, &next.encode()).map(|()| *label = next)
    }
}
