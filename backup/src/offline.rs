//! Making a backup from replicas' data directories, with no cluster.

use std::path::{Path, PathBuf};

use spider_core::crypto::Digest;
use spider_core::genesis::Genesis;
use spider_core::repair::provenances;
use spider_store::Remains;

use crate::draft::{Draft, Filling, header};
use crate::{Contents, Error, Progress, unusable};

/// Saves the newest stable checkpoint that any of `directories` has noted, taking each chunk from whichever has a
/// sound copy. It changes nothing in them, and replaces `path` as [`save`](crate::save) does.
pub fn save_from_directories(
    genesis: &Genesis,
    directories: &[PathBuf],
    path: &Path,
    progress: Progress<'_>,
) -> Result<Contents, Error> {
    let mut stores = Vec::new();
    for directory in directories {
        let found = Remains::find(directory);
        if found.is_empty() {
            return Err(unusable(directory, "it has no store/ that can be read; name a replica's `data_dir`"));
        }
        stores.extend(found);
    }
    let first = directories.first().map_or(Path::new("no directory"), PathBuf::as_path);
    let notes = |name: &str| stores.iter().filter_map(|store| store.note(name)).collect();
    // An older checkpoint never stands in for a damaged one: losing more is for a person to decide.
    let newest = provenances(genesis, notes).into_iter().max_by_key(|(_, origin)| origin.id.seq);
    let (provenance, origin) = newest.ok_or_else(|| {
        let holder = if genesis.hosts_application() { "an agreement" } else { "an execution" };
        let cluster = genesis.cluster_id();
        let lack = format!("it has no stable checkpoint of the data of cluster {cluster:.12}");
        unusable(first, format!("{lack}; name the directory of {holder} replica, and that cluster's genesis"))
    })?;
    let read = |digest: &Digest| {
        stores.iter().find_map(|store| store.chunk(digest)).ok_or_else(|| {
            let lack = format!("chunk {digest} of the checkpoint at batch {} is damaged or missing", origin.id.seq);
            unusable(first, format!("{lack}; stop the replica if it runs, or add another replica's directory"))
        })
    };
    let draft = Draft::beside(path)?;
    let (contents, mut filling) = Filling::start(&draft, &header(provenance, read(&origin.id.digest)?))?;
    for digest in contents.extents.keys() {
        filling.add(&contents, digest, &read(digest)?, progress)?;
    }
    draft.publish(path).map(|()| contents)
}
