//! One `dev` at a time in a folder.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use super::{control, pids};
use crate::failure::{Context, Failure, Result};

const FILE: &str = "dev.lock";

pub struct DirLock(File);

impl DirLock {
    /// Waits for the processes of a killed `dev` to end, and refuses at once if a live one answers.
    pub async fn acquire(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        let file = File::options().read(true).append(true).create(true).open(&path).on("open", &path)?;
        let started = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Self(file)),
                Err(TryLockError::Error(error)) => return Err(error).on("lock", &path),
                Err(TryLockError::WouldBlock) if control::answers(dir) || started.elapsed() > 2 * pids::GRACE => {
                    let dir = dir.display();
                    return Err(Failure::usage(format!(
                        "{dir} is in use by another `spider dev`; stop it, or pass another --dir"
                    )));
                }
                Err(TryLockError::WouldBlock) => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    }

    /// A child that has this as one of its streams holds the lock until it is gone too.
    pub fn share(&self) -> io::Result<Stdio> {
        Ok(self.0.try_clone()?.into())
    }
}
