//! A simulated disk that loses, tears and fails what a real one may.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard};

use super::memory_file::FileImage;
use super::{Disk, File, SECTOR_BYTES};

/// A disk in memory. Clones share it, and the seed decides every fault.
///
/// To model `kill -9`, drop what was opened on it and open that again. To model more, call [`Self::power_loss`] between.
#[derive(Clone)]
pub struct MemoryDisk(Arc<Mutex<Machine>>);

/// A directory's number, and a name in it.
type Name = (u64, String);
type Names = BTreeMap<Name, Node>;
/// Names that change together or not at all.
type Change = Vec<(Name, Option<Node>)>;
type Image = Arc<Mutex<FileImage>>;

const ROOT: u64 = 0;

#[derive(Clone)]
enum Node {
    Directory(u64),
    File(Image),
}

#[derive(Default)]
struct Machine {
    random: Random,
    names: Names,
    synced_names: Names,
    unsynced: Vec<Change>,
    last_directory: u64,
    operations: u64,
    crash_at: Option<u64>,
    failing_writes: bool,
    failing_syncs: bool,
}

/// SplitMix64, so that a seed means the same whatever the version of `rand`.
#[derive(Default)]
struct Random(u64);

impl Random {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no user of the disk has panicked")
}

impl MemoryDisk {
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Machine { random: Random(seed), ..Machine::default() })))
    }

    /// Keeps none, some or all of the unsynced sectors and directory entries, and ends a crash.
    pub fn power_loss(&self) {
        let machine = &mut *lock(&self.0);
        let quarters = machine.random.below(5);
        let mut written = || machine.random.below(4) < quarters;
        for change in machine.unsynced.drain(..).filter(|_| written()) {
            apply(&mut machine.synced_names, change);
        }
        machine.names = machine.synced_names.clone();
        for node in machine.names.values() {
            if let Node::File(image) = node {
                lock(image).lose_power(&mut written);
            }
        }
        machine.crash_at = None;
    }

    /// Lets this many more changes and syncs succeed. The next stops midway, and all later ones fail.
    pub fn crash_after(&self, operations: u64) {
        let mut machine = lock(&self.0);
        machine.crash_at = Some(machine.operations.saturating_add(operations));
    }

    pub fn has_crashed(&self) -> bool {
        lock(&self.0).has_crashed()
    }

    /// Ends or calls off a crash, and loses nothing: only the process died.
    pub fn revive(&self) {
        lock(&self.0).crash_at = None;
    }

    /// How many changes and syncs were asked for.
    pub fn operations(&self) -> u64 {
        lock(&self.0).operations
    }

    /// While set, writes stop midway, as on a full disk.
    pub fn fail_writes(&self, failing: bool) {
        lock(&self.0).failing_writes = failing;
    }

    /// While set, syncs fail. What they did not write stays readable until the next power loss.
    pub fn fail_syncs(&self, failing: bool) {
        lock(&self.0).failing_syncs = failing;
    }

    /// Every file's path and length.
    pub fn files(&self) -> Vec<(String, usize)> {
        let mut files = Vec::new();
        lock(&self.0).walk(ROOT, "", &mut files);
        files
    }

    pub fn contents(&self, path: &str) -> Option<Vec<u8>> {
        self.read(path).ok()
    }

    /// Flips one bit of some file, and returns the file's path. The bit may be one that is never read.
    pub fn flip_bit(&self) -> Option<String> {
        let mut files = self.files();
        files.retain(|(_, length)| *length > 0);
        let below = |bound: usize| lock(&self.0).random.below(bound.max(1));
        let (path, length) = files.get(below(files.len()))?;
        let bit = below(length * 8);
        self.edit(path, |bytes| bytes[bit / 8] ^= 1 << (bit % 8)).then(|| path.clone())
    }

    /// Syncs a file and changes it behind its user's back. False if there is none.
    pub fn edit(&self, path: &str, edit: impl FnOnce(&mut Vec<u8>)) -> bool {
        let Ok(image) = lock(&self.0).file(path) else { return false };
        let mut image = lock(&image);
        let mut bytes = std::mem::take(&mut image.bytes);
        edit(&mut bytes);
        *image = FileImage::default();
        image.bytes = bytes;
        image.sync();
        true
    }

    fn change(&self, plan: impl FnOnce(&mut Machine) -> io::Result<Change>) -> io::Result<()> {
        let mut machine = lock(&self.0);
        machine.operate()?;
        let change = plan(&mut machine)?;
        if !change.is_empty() {
            apply(&mut machine.names, change.clone());
            machine.unsynced.push(change);
        }
        Ok(())
    }
}

fn apply(names: &mut Names, change: Change) {
    for (name, node) in change {
        match node {
            Some(node) => names.insert(name, node),
            None => names.remove(&name),
        };
    }
}

impl Machine {
    fn has_crashed(&self) -> bool {
        self.crash_at.is_some_and(|at| self.operations > at)
    }

    fn operate(&mut self) -> io::Result<()> {
        self.operations += 1;
        if self.has_crashed() { Err(io::Error::other("the machine has crashed")) } else { Ok(()) }
    }

    fn directory(&self, path: &str) -> io::Result<u64> {
        path.split_terminator('/').try_fold(ROOT, |parent, name| match self.names.get(&(parent, name.into())) {
            Some(Node::Directory(number)) => Ok(*number),
            _ => Err(ErrorKind::NotFound.into()),
        })
    }

    fn name(&self, path: &str) -> io::Result<Name> {
        let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
        Ok((self.directory(directory)?, name.into()))
    }

    fn file(&self, path: &str) -> io::Result<Image> {
        match self.names.get(&self.name(path)?) {
            Some(Node::File(image)) => Ok(image.clone()),
            _ => Err(ErrorKind::NotFound.into()),
        }
    }

    fn children(&self, directory: u64) -> impl Iterator<Item = (&String, &Node)> {
        self.names.range((directory, String::new())..(directory + 1, String::new())).map(|(name, node)| (&name.1, node))
    }

    fn walk(&self, directory: u64, prefix: &str, files: &mut Vec<(String, usize)>) {
        for (name, node) in self.children(directory) {
            match node {
                Node::Directory(number) => self.walk(*number, &format!("{prefix}{name}/"), files),
                Node::File(image) => files.push((format!("{prefix}{name}"), lock(image).bytes.len())),
            }
        }
    }
}

impl Disk for MemoryDisk {
    fn create(&self, path: &str) -> io::Result<Box<dyn File>> {
        self.change(|machine| Ok(vec![(machine.name(path)?, Some(Node::File(Image::default())))]))?;
        self.open(path)
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(MemoryFile { image: lock(&self.0).file(path)?, disk: self.clone() }))
    }

    fn read(&self, path: &str) -> io::Result<Vec<u8>> {
        let image = lock(&self.0).file(path)?;
        Ok(lock(&image).bytes.clone())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change(|machine| {
            let from = machine.name(from)?;
            let node = machine.names.get(&from).ok_or(ErrorKind::NotFound)?.clone();
            Ok(vec![(from, None), (machine.name(to)?, Some(node))])
        })
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        let found = {
            let machine = lock(&self.0);
            machine.name(path).ok().filter(|name| machine.names.contains_key(name))
        };
        let Some(name) = found else { return Ok(()) };
        for child in self.list(path).unwrap_or_default() {
            self.remove(&format!("{path}/{child}"))?;
        }
        self.change(|_| Ok(vec![(name, None)]))
    }

    fn create_directory(&self, path: &str) -> io::Result<()> {
        self.change(|machine| {
            if machine.directory(path).is_ok() {
                return Ok(Vec::new());
            }
            machine.last_directory += 1;
            Ok(vec![(machine.name(path)?, Some(Node::Directory(machine.last_directory)))])
        })
    }

    fn list(&self, directory: &str) -> io::Result<Vec<String>> {
        let machine = lock(&self.0);
        Ok(machine.children(machine.directory(directory)?).map(|(name, _)| name.clone()).collect())
    }

    fn sync_directory(&self, directory: &str) -> io::Result<()> {
        let machine = &mut *lock(&self.0);
        machine.operate()?;
        if machine.failing_syncs {
            return Err(io::Error::other("the sync failed"));
        }
        let number = machine.directory(directory)?;
        for change in machine.unsynced.extract_if(.., |change| change.iter().any(|(name, _)| name.0 == number)) {
            apply(&mut machine.synced_names, change);
        }
        Ok(())
    }
}

struct MemoryFile {
    disk: MemoryDisk,
    image: Image,
}

impl File for MemoryFile {
    fn read_at(&self, offset: usize, length: usize) -> io::Result<Vec<u8>> {
        Ok(lock(&self.image).bytes.get(offset..offset + length).ok_or(ErrorKind::UnexpectedEof)?.to_vec())
    }

    fn write_at(&self, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let mut machine = lock(&self.disk.0);
        let was_running = !machine.has_crashed();
        let mut outcome = machine.operate();
        if machine.failing_writes {
            outcome = outcome.and(Err(ErrorKind::StorageFull.into()));
        }
        let length = match outcome {
            Ok(()) => bytes.len(),
            Err(_) if was_running => machine.random.below(bytes.len() / SECTOR_BYTES + 1) * SECTOR_BYTES,
            Err(_) => 0,
        };
        if length > 0 {
            lock(&self.image).write(offset, &bytes[..length]);
        }
        outcome
    }

    fn sync(&self) -> io::Result<()> {
        let mut machine = lock(&self.disk.0);
        machine.operate()?;
        if machine.failing_syncs {
            lock(&self.image).fail_sync(|| machine.random.below(2) == 0);
            return Err(io::Error::other("the sync failed"));
        }
        lock(&self.image).sync();
        Ok(())
    }
}
