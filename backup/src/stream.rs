//! Writing a backup from front to back, for a pipe.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;

use bytes::Bytes;
use spider_client::Client;

use crate::draft::fetch_header;
use crate::{Contents, Error, Progress, failed};

/// Chunks arrive in any order, so about this much is gathered in memory before it is written.
const WINDOW_BYTES: u64 = 32 << 20;

/// Takes a backup, and gives `write` the bytes of its file in order. Errors call the destination `name`.
pub async fn stream(
    client: &Client,
    name: &Path,
    mut write: impl AsyncFnMut(&[u8]) -> io::Result<()>,
    progress: Progress<'_>,
) -> Result<Contents, Error> {
    let mut snapshot = client.snapshot().await?;
    let start = fetch_header(&mut snapshot).await?;
    let contents = Contents::read(&start[..], name)?;
    write(&start).await.map_err(failed("write to", name))?;
    let (mut seen, mut done) = (BTreeSet::new(), start.len() as u64);
    let chunks: Vec<_> = contents.chunks().filter(|digest| seen.insert(*digest)).collect();
    let offset = |digest: &_| contents.extents[digest].offset;
    for window in chunks.chunk_by(|one, next| offset(one) / WINDOW_BYTES == offset(next) / WINDOW_BYTES) {
        let mut gathered = BTreeMap::new();
        let keep = |digest, chunk: Bytes| {
            done += chunk.len() as u64;
            progress(done, contents.bytes);
            gathered.insert(offset(&digest), chunk);
            Ok::<(), Error>(())
        };
        snapshot.fetch(window.iter().copied(), keep).await?;
        for chunk in gathered.into_values() {
            write(&chunk).await.map_err(failed("write to", name))?;
        }
    }
    Ok(contents)
}
