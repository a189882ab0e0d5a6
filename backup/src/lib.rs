//! Backup files: taking one from a cluster, checking it offline, and restoring it. `docs/backup.md` has the format.
//!
//! Nothing here knows the application. Files are read and written on the caller's thread, one chunk at a time.

mod contents;
mod draft;
mod file;
mod folder;
mod offline;
mod stream;

use std::io;
use std::path::{Path, PathBuf};

pub use contents::Contents;
pub use draft::save;
pub use file::BackupFile;
pub use folder::{list, prune, save_in};
pub use offline::save_from_directories;
pub use stream::stream;

/// Told the bytes that are done, and their total.
pub type Progress<'a> = &'a mut (dyn FnMut(u64, u64) + Send);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Client(#[from] spider_client::Error),
    #[error("cannot {action} {}: {source}", path.display())]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    /// The file is not a whole, genuine backup.
    #[error("{} cannot be used: {reason}", path.display())]
    Unusable { path: PathBuf, reason: String },
}

fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Io { action, path: path.into(), source }
}

fn unusable(path: &Path, reason: impl ToString) -> Error {
    Error::Unusable { path: path.into(), reason: reason.to_string() }
}
