//! The end of a member that has left the agreement group.

use std::fs;
use std::path::Path;

use spider_net::PrivateKey;
use spider_net::config::Source;

/// A key counts against every era that it served in, so it must not outlive the replica. One that this process cannot
/// remove is its owner's to destroy.
pub fn destroy_key(source: &Source<PrivateKey>, key: &PrivateKey) {
    // The file may hold its successor's key by now.
    let is_gone = |path: &Path| match source.load() {
        Ok(found) => found.public_key() != key.public_key() || fs::remove_file(path).is_ok(),
        Err(_) => path.try_exists().is_ok_and(|exists| !exists),
    };
    match source {
        Source::File(path) if is_gone(path) => {
            tracing::info!("this replica has left the agreement group, and has destroyed its key; delete its data");
        }
        _ => tracing::warn!("this replica has left the agreement group; destroy its key, and delete its data"),
    }
}
