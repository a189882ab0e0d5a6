//! Writing a backup. It gets its name only once it is whole and synced.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use spider_client::Client;
use spider_client::backup::Snapshot;
use spider_proto::BackupHeader;

use crate::contents::{Contents, MAGIC};
use crate::{Error, Progress, failed, unusable};

/// Syncing as it goes keeps unwritten pages, which count against a container's memory, few.
const SYNC_BYTES: u64 = 64 << 20;

/// Takes a backup into `path`. An earlier backup there is replaced at the very end, and any other file is refused.
pub async fn save(client: &Client, path: &Path, progress: Progress<'_>) -> Result<Contents, Error> {
    check_replaceable(path)?;
    let name = path.file_name().ok_or_else(|| unusable(path, "it names no file"))?;
    let draft = Draft::create(path.with_file_name(format!(".{}.partial", name.display())))?;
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
pub(crate) async fn fetch_header(snapshot: &mut Snapshot) -> Result<Vec<u8>, Error> {
    let time_ms = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
    let mut header = BackupHeader { provenance: Some(snapshot.provenance().clone()), time_ms, ..Default::default() };
    let keep_manifest = |_, manifest| {
        header.manifest = manifest;
        Ok::<(), Error>(())
    };
    snapshot.fetch([snapshot.origin().id.digest], keep_manifest).await?;
    Ok(Contents::encode(&header))
}

/// Its name is the same for every run, so the next run clears away what a killed one left.
pub(crate) struct Draft {
    file: File,
    /// Unset once the file has its real name.
    path: Option<PathBuf>,
}

impl Draft {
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
        let start = fetch_header(&mut snapshot).await?;
        let write = |bytes: &[u8], offset| self.file.write_all_at(bytes, offset).map_err(failed("write", self.path()));
        let contents = Contents::read(&start[..], self.path())?;
        write(&start, 0)?;
        let (mut done, mut synced) = (start.len() as u64, 0);
        let keep_chunk = |digest, chunk: bytes::Bytes| {
            write(&chunk, contents.extents[&digest].offset)?;
            done += chunk.len() as u64;
            if done >= synced + SYNC_BYTES {
                self.file.sync_data().map_err(failed("write", self.path()))?;
                synced = done;
            }
            progress(done, contents.bytes);
            Ok::<(), Error>(())
        };
        snapshot.fetch(contents.chunks().collect::<Vec<_>>(), keep_chunk).await?;
        Ok(contents)
    }

    pub fn publish(mut self, path: &Path) -> Result<(), Error> {
        self.file.sync_all().and_then(|()| fs::rename(self.path(), path)).map_err(failed("write", path))?;
        self.path = None;
        let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed("sync", folder))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            let _ = fs::remove_file(path);
        }
    }
}
