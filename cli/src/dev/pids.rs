//! Finds and ends replicas by their `pid` files, which covers those that someone brought back by hand.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// How long a process gets to end after each signal.
pub const GRACE: Duration = Duration::from_secs(10);

pub fn folders(dir: &Path) -> Vec<PathBuf> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

/// A replica keeps its `pid` file locked, so a number that another process has inherited is never trusted.
pub fn running(folder: &Path) -> Option<Pid> {
    let file = File::open(folder.join("pid")).ok().filter(|_| folder.join("replica.toml").exists())?;
    let Err(TryLockError::WouldBlock) = file.try_lock_shared() else { return None };
    std::io::read_to_string(file).ok()?.trim().parse().ok().filter(|pid| *pid > 0).and_then(Pid::from_raw)
}

/// Also wakes the process, as a frozen one would not act on the signal.
pub fn send(pid: Pid, signal: Signal) {
    let _ = kill_process(pid, signal).and_then(|()| kill_process(pid, Signal::CONT));
}

/// Signals the replicas of these folders, and waits until they are gone or their grace is over.
pub async fn end(folders: &[PathBuf], signal: Signal) {
    let alive = || folders.iter().filter_map(|folder| running(folder));
    alive().for_each(|pid| send(pid, signal));
    let started = Instant::now();
    while alive().next().is_some() && started.elapsed() < GRACE {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
