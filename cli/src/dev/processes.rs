//! The replicas and gateways that `dev` starts, each with a folder for its `log` and `pid`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::process::{Pid, Signal};
use tokio::process::{Child, Command};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::keeper::Keeper;
use super::lock::DirLock;
use super::pids;
use crate::failure::{Context, Result};

pub struct Processes {
    dir: PathBuf,
    lock: DirLock,
    pub keeper: Keeper,
    started: BTreeMap<String, (oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Processes {
    pub fn new(dir: &Path, lock: DirLock) -> Result<Self> {
        let keeper = Keeper::start(dir, &lock).on("start a process for", dir)?;
        Ok(Self { dir: dir.to_owned(), lock, keeper, started: BTreeMap::new() })
    }

    /// Runs `spider` with these arguments and gives its pid, unless it was run before, or someone else runs it.
    pub fn start_once(&mut self, name: &str, arguments: &[&OsStr]) -> Result<Option<u32>> {
        let folder = self.dir.join(name);
        if self.started.contains_key(name) || pids::running(&folder).is_some() {
            return Ok(None);
        }
        let spawn = || {
            fs::create_dir_all(&folder)?;
            let log = File::options().append(true).create(true).open(folder.join("log"))?;
            let mut command = Command::new(std::env::current_exe()?);
            command.args(arguments).stdin(self.lock.share()?).stdout(log.try_clone()?).stderr(log);
            command.process_group(self.keeper.group()).spawn()
        };
        let child = spawn().on("start the process of", &folder)?;
        let pid = child.id().expect("the child has not been waited for");
        let (stop, stopped) = oneshot::channel();
        let settled = self.dir.join(folder.file_name().unwrap_or_default());
        self.started.insert(name.to_owned(), (stop, tokio::spawn(watch(child, settled, stopped))));
        Ok(Some(pid))
    }

    /// Starts a newcomer's replica, also if it has ended before.
    pub fn start_newcomer(&mut self, name: &str) -> Result<()> {
        self.started.retain(|other, (_, watcher)| other != name || !watcher.is_finished());
        let config = self.dir.join(name).join("replica.toml");
        self.start_once(name, &["replica".as_ref(), "--config".as_ref(), config.as_os_str()]).map(drop)
    }

    /// Moves a folder while its process runs. That goes on using the old path, which becomes a link in the same step.
    pub fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let (old, new) = (self.dir.join(from), self.dir.join(to));
        let _ = fs::remove_file(&new);
        symlink(&new, &new).on("create", &new)?;
        renameat_with(CWD, &old, CWD, &new, RenameFlags::EXCHANGE).map_err(Into::into).on("move", &old)?;
        let process = self.started.remove(from);
        self.started.extend(process.map(|process| (to.into(), process)));
        Ok(())
    }

    /// Stops the processes, and deletes their folders.
    pub async fn remove(&mut self, names: &[String]) -> Result<()> {
        self.stop(names).await;
        let mut folders = names.iter().map(|name| self.dir.join(name)).filter(|folder| folder.exists());
        folders.try_for_each(|folder| fs::remove_dir_all(&folder).on("remove", &folder))
    }

    /// Whether it is our own process or one that someone started in its place.
    pub fn is_running(&self, name: &str) -> bool {
        self.started.get(name).is_some_and(|(_, watcher)| !watcher.is_finished())
            || pids::running(&self.dir.join(name)).is_some()
    }

    pub async fn stop(&mut self, names: &[String]) {
        let watchers: Vec<_> =
            names.iter().filter_map(|name| self.started.remove(name)).map(|(_stop, watcher)| watcher).collect();
        for watcher in watchers {
            let _ = watcher.await;
        }
        let folders: Vec<_> = names.iter().map(|name| self.dir.join(name)).collect();
        for signal in [Signal::TERM, Signal::KILL] {
            pids::end(&folders, signal).await;
        }
    }

    pub async fn stop_all(mut self) {
        let folders = pids::folders(&self.dir);
        let names = folders.iter().filter_map(|folder| Some(folder.file_name()?.to_str()?.to_owned()));
        let names = names.chain(self.started.keys().cloned()).collect::<BTreeSet<_>>().into_iter();
        // A leader with nobody left to hand over to stays the leader, so the next run starts as this one did.
        let (first_leader, others): (Vec<_>, Vec<_>) = names.partition(|name| name == "agreement-0");
        self.stop(&others).await;
        self.stop(&first_leader).await;
        self.keeper.finish().await;
    }
}

/// Reaps the child, and stops it once the other end of `stopped` is dropped.
async fn watch(mut child: Child, folder: PathBuf, stopped: oneshot::Receiver<()>) {
    tokio::select! {
        biased;
        _ = stopped => terminate(&mut child).await,
        Ok(status) = child.wait() => {
            let has_retired = folder.join("replica.toml").exists() && !folder.join("replica.key").exists();
            if !has_retired {
                let name = folder.file_name().unwrap_or_default().display();
                note!("spider dev: {name} has ended ({status}); its log is {}", folder.join("log").display());
            }
        }
    }
}

pub async fn terminate(child: &mut Child) {
    if let Some(pid) = child.id().and_then(|pid| Pid::from_raw(pid as i32)) {
        pids::send(pid, Signal::TERM);
    }
    if tokio::time::timeout(pids::GRACE, child.wait()).await.is_err() {
        let _ = child.kill().await;
    }
}
