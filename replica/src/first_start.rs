//! The one-time permission to start a history.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;

use rustix::fs::{Access, access};

use crate::Error;

/// Removes the file for good. One in a folder that this process cannot write to is its owner's to withdraw.
///
/// If it stayed, the loss of this replica's volume would look like the cluster's creation, and it would vote twice.
pub fn withdraw(path: &Path) -> Result<(), Error> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    match fs::remove_file(path).and_then(|()| File::open(folder)?.sync_all()) {
        Ok(()) => Ok(()),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(_) if access(folder, Access::WRITE_OK).is_err() => {
            tracing::info!(?path, "the first-start file is read-only; withdraw it once the cluster serves");
            Ok(())
        }
        Err(error) => Err(Error::Failed(format!(
            "cannot remove the first-start file {path:?}: {error}; remove it, and start the replica again"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_permission_is_removed_or_the_replica_stops() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("first-start");
        fs::write(&path, "").unwrap();
        withdraw(&path).unwrap();
        assert!(!path.exists());
        withdraw(&path).unwrap();
        fs::create_dir(&path).unwrap();
        assert!(withdraw(&path).unwrap_err().to_string().contains("remove it, and start the replica again"));
    }
}
