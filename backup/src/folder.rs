//! A folder of backups, each named for its time and its cluster. Files with other names are never touched.

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use spider_client::Client;
use spider_core::crypto::Digest;

use crate::draft::Draft;
use crate::{Contents, Error, Progress, failed};

/// Each 0 stands for a digit. Times of this form sort as text, and have no character that a file system dislikes.
const NAME_START: &str = "spider-00000000T000000.000Z-";
const EXTENSION: &str = ".backup";

/// Takes a backup into a new file of the folder, which is made if need be.
pub async fn save_in(client: &Client, folder: &Path, progress: Progress<'_>) -> Result<(PathBuf, Contents), Error> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(failed("create", folder))?;
    let cluster = client.config().genesis.cluster_id();
    let draft = Draft::create(folder.join(format!(".spider-{cluster:.12}.partial")))?;
    let contents = draft.fill(client, progress).await?;
    let time = humantime::format_rfc3339_millis(contents.taken).to_string().replace(['-', ':'], "");
    let path = folder.join(format!("spider-{time}-{cluster:.12}{EXTENSION}"));
    draft.publish(&path).map(|()| (path, contents))
}

/// The start of the cluster's id, if this is the name of a backup.
fn cluster_in(name: &str) -> Option<&str> {
    let (start, rest) = name.split_at_checked(NAME_START.len())?;
    let fits = |(found, wanted): (u8, u8)| if wanted == b'0' { found.is_ascii_digit() } else { found == wanted };
    rest.strip_suffix(EXTENSION).filter(|id| id.len() == 12 && start.bytes().zip(NAME_START.bytes()).all(fits))
}

/// The backups of the clusters whose ids start with `cluster`, oldest first.
pub fn list(folder: &Path, cluster: &str) -> Result<Vec<PathBuf>, Error> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder).map_err(failed("list", folder))? {
        let entry = entry.map_err(failed("list", folder))?;
        if entry
            .file_name()
            .to_str()
            .and_then(cluster_in)
            .is_some_and(|id| id.starts_with(cluster) || cluster.starts_with(id))
        {
            paths.push(entry.path());
        }
    }
    paths.sort();
    Ok(paths)
}

/// Leaves `keep` backups of this cluster: `newest`, even if the clock has gone back, and the latest others.
/// Gives those that it removed.
pub fn prune(folder: &Path, cluster: Digest, newest: &Path, keep: usize) -> Result<Vec<PathBuf>, Error> {
    let mut older = list(folder, &cluster.to_string())?;
    older.retain(|path| path != newest);
    older.truncate(older.len().saturating_sub(keep.saturating_sub(1)));
    older.iter().try_for_each(|path| fs::remove_file(path).map_err(failed("remove", path)))?;
    Ok(older)
}
