//! Files and directories, real or simulated. Paths are relative to the disk's root, with `/` between names.

mod memory;
mod memory_file;
mod real;

use std::io::{self, ErrorKind};

use spider_core::storage::{Result, StorageError};

pub use memory::MemoryDisk;
pub use real::RealDisk;

/// What a disk writes entirely or not at all.
pub const SECTOR_BYTES: usize = 512;

/// A change to a directory is durable only after `sync_directory`.
pub trait Disk: Send + Sync {
    /// Makes an empty file, or empties one.
    fn create(&self, path: &str) -> io::Result<Box<dyn File>>;
    fn open(&self, path: &str) -> io::Result<Box<dyn File>>;
    fn read(&self, path: &str) -> io::Result<Vec<u8>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file, or a directory with all that it holds. A missing one is no error.
    fn remove(&self, path: &str) -> io::Result<()>;
    /// An existing directory is no error.
    fn create_directory(&self, path: &str) -> io::Result<()>;
    fn list(&self, directory: &str) -> io::Result<Vec<String>>;
    fn sync_directory(&self, directory: &str) -> io::Result<()>;
}

pub trait File: Send {
    fn read_at(&self, offset: usize, length: usize) -> io::Result<Vec<u8>>;
    fn write_at(&self, offset: usize, bytes: &[u8]) -> io::Result<()>;
    /// After a failure, the unsynced writes may stay readable and yet never reach the disk, whatever later syncs say.
    fn sync(&self) -> io::Result<()>;
}

pub trait Context<T> {
    /// Names what failed. We only ask for what we have synced, so a missing or short file is damage.
    fn context(self, action: &str, path: &str) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, action: &str, path: &str) -> Result<T> {
        self.map_err(|error| classify(&error, format!("cannot {action} {path}: {error}")))
    }
}

/// `None` stands for damage.
pub fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(StorageError::Damaged(_)) => Ok(None),
        other => other.map(Some),
    }
}

pub fn classify(error: &io::Error, message: String) -> StorageError {
    match error.kind() {
        ErrorKind::NotFound
        | ErrorKind::UnexpectedEof
        | ErrorKind::InvalidData
        | ErrorKind::NotADirectory
        | ErrorKind::IsADirectory => StorageError::Damaged(message),
        _ => StorageError::Io(message),
    }
}

/// Whether the disk is full, read-only or failing, as opposed to a path or a permission being wrong.
pub fn is_disk_failure(error: &io::Error) -> bool {
    use ErrorKind::*;
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge | ReadOnlyFilesystem) || is_unreadable(error)
}

/// `EIO`, which is how a bad sector shows. It has no `ErrorKind`.
pub fn is_unreadable(error: &io::Error) -> bool {
    error.raw_os_error() == Some(5)
}

/// Gives `path` these contents, which are synced before they get the name. The caller syncs the directory.
pub fn replace(disk: &dyn Disk, scratch: &str, path: &str, bytes: &[u8]) -> Result<()> {
    // After a power loss the scratch name may still lead to the file that it was renamed to.
    disk.remove(scratch).context("remove", scratch)?;
    let file = disk.create(scratch).context("create", scratch)?;
    file.write_at(0, bytes).context("write", path)?;
    file.sync().context("sync", path)?;
    disk.rename(scratch, path).context("replace", path)
}
