//! Writing a backup. It gets its name only once it is whole and synced.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use spider_client::Client;
use spider_client::backup::Snapshot;
use spider_core::crypto::Digest;
use spider_proto::{BackupHeader, Provenance};

use crate::contents::{Contents, MAGIC};
use crate::{Error, Progress, failed, unusable};

/// Syncing as it goes keeps unwritten pages, which count against a container's memory, few.
const SYNC_BYTES: u64 = 64 << 20;

/// Takes a backup into `path`. An earlier backup there is replaced at the very end, and any other file is refused.
pub async fn save(client: &Client, path: &Path, progress: Progress<'_>) -> Result<Contents, Error> {
    let draft = Draft::beside(path)?;
    let contents = draft.fill(client, progress).await?;
    draft.publish(path).map(|()| contents)
}

fn check_replaceable(path: &Path) -> Result<(), Error> {
    let mut start = Vec::new();
    let is_file = match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        found => found.map_err(failed("read", path))?.is_file(),
    };
    if is_file {
        let read = File::open(path).and_then(|file| file.take(MAGIC.len() as u64).read_to_end(&mut start));
        read.map_err(failed("read", path))?;
    }
    if is_file && (start.is_empty() || start == MAGIC) {
        return Ok(());
    }
    Err(unusable(path, "it exists, and is not a backup; remove it, or choose another name"))
}

/// All that comes before the first chunk.
pub(crate) fn header(provenance: Provenance, manifest: Bytes) -> Vec<u8> {
    let time_ms = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
    Contents::encode(&BackupHeader { provenance: Some(provenance), manifest, time_ms })
}

pub(crate) async fn fetch_header(snapshot: &mut Snapshot) -> Result<Vec<u8>, Error> {
    let mut manifest = Bytes::new();
    let keep_manifest = |_, fetched| {
        manifest = fetched;
        Ok::<(), Error>(())
    };
    snapshot.fetch([snapshot.origin().id.digest], keep_manifest).await?;
    Ok(header(snapshot.provenance().clone(), manifest))
}

/// Its name is the same for every run, so the next run clears away what a killed one left.
pub(crate) struct Draft {
    file: File,
    /// Unset once the file has its real name.
    path: Option<PathBuf>,
}

impl Draft {
    /// The draft of the backup `path`.
    pub fn beside(path: &Path) -> Result<Self, Error> {
        check_replaceable(path)?;
        let name = path.file_name().ok_or_else(|| unusable(path, "it names no file"))?;
        Self::create(path.with_file_name(format!(".{}.partial", name.display())))
    }

    pub fn create(path: PathBuf) -> Result<Self, Error> {
        let busy = || unusable(&path, "another backup is being written to it; wait for that one");
        if let Ok(left) = File::options().write(true).open(&path) {
            left.try_lock().map_err(|_| busy())?;
            fs::remove_file(&path).map_err(failed("remove", &path))?;
        }
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path);
        let file = file.map_err(failed("create", &path))?;
        file.try_lock().map_err(|_| busy())?;
        Ok(Self { file, path: Some(path) })
    }

    fn path(&self) -> &Path {
        self.path.as_deref().expect("publishing ends a draft")
    }

    pub async fn fill(&self, client: &Client, progress: Progress<'_>) -> Result<Contents, Error> {
        let mut snapshot = client.snapshot().await?;
        let (contents, mut filling) = Filling::start(self, &fetch_header(&mut snapshot).await?)?;
        let keep_chunk = |digest, chunk: Bytes| filling.add(&contents, &digest, &chunk, progress);
        snapshot.fetch(contents.chunks().collect::<Vec<_>>(), keep_chunk).await?;
        Ok(contents)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> Result<(), Error> {
        self.file.write_all_at(bytes, offset).map_err(failed("write", self.path()))
    }

    pub fn publish(mut self, path: &Path) -> Result<(), Error> {
        self.file.sync_all().and_then(|()| fs::rename(self.path(), path)).map_err(failed("write", path))?;
        self.path = None;
        let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed("sync", folder))
    }
}

/// A draft that has its header, and takes the chunks in any order.
pub(crate) struct Filling<'a> {
    draft: &'a Draft,
    done: u64,
    synced: u64,
}

impl<'a> Filling<'a> {
    pub fn start(draft: &'a Draft, header: &[u8]) -> Result<(Contents, Self), Error> {
        let contents = Contents::read(header, draft.path())?;
        draft.write(header, 0)?;
        Ok((contents, Self { draft, done: header.len() as u64, synced: 0 }))
    }

    pub fn add(&mut self, of: &Contents, digest: &Digest, chunk: &[u8], progress: Progress<'_>) -> Result<(), Error> {
        self.draft.write(chunk, of.extents[digest].offset)?;
        self.done += chunk.len() as u64;
        if self.done >= self.synced + SYNC_BYTES {
            self.draft.file.sync_data().map_err(failed("write", self.draft.path()))?;
            self.synced = self.done;
        }
        progress(self.done, of.bytes);
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            let _ = fs::remove_file(path);
        }
    }
}
