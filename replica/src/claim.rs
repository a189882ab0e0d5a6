//! The files that make a process the owner of its data: the directory's lock, and then the pid file.

use std::fs::File;
use std::path::PathBuf;

use spider_net::config::ConfigError;
use spider_store::{DataDir, Identity, OpenError, Options, is_disk_failure};

use crate::process;

/// Why a claim is not complete.
pub enum Refused {
    /// The disk is full, read-only or failing. The replica stays up and tries again.
    ForNow(String),
    ForGood(ConfigError),
}

pub struct Claim {
    data_dir: PathBuf,
    pid_file: Option<PathBuf>,
    owner: Identity,
    data: Option<DataDir>,
    pid: Option<File>,
}

impl Claim {
    pub fn new(data_dir: PathBuf, pid_file: Option<PathBuf>, owner: Identity) -> Self {
        Self { data_dir, pid_file, owner, data: None, pid: None }
    }

    pub fn lock(&mut self) -> Result<&mut DataDir, Refused> {
        let open = || match DataDir::open(&self.data_dir, self.owner, Options::default()) {
            Err(error @ OpenError::DiskFailed { .. }) => Err(Refused::ForNow(error.to_string())),
            opened => opened.map_err(|error| Refused::ForGood(ConfigError::new(error))),
        };
        let data = self.data.take().map_or_else(open, Ok)?;
        Ok(self.data.insert(data))
    }

    /// Takes whichever of the two it does not hold yet.
    pub fn complete(&mut self) -> Result<&mut DataDir, Refused> {
        self.lock()?;
        if let Some(path) = self.pid_file.as_ref().filter(|_| self.pid.is_none()) {
            self.pid = Some(process::write_pid(path).map_err(|error| {
                if is_disk_failure(&error) {
                    Refused::ForNow(format!("the disk failed: cannot write the pid file {path:?}: {error}"))
                } else {
                    Refused::ForGood(ConfigError::in_file(path, format_args!("cannot write the pid file: {error}")))
                }
            })?);
        }
        self.lock()
    }
}
