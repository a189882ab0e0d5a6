//! The process that outlives a killed `dev` just long enough to end everything that it started.
//!
//! The keeper leads the process group that replicas and gateways join. It waits for the end of its standard input,
//! which only `dev` holds open, however `dev` ends.

use std::io;
use std::path::Path;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_current_process_group, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};

use super::lock::DirLock;
use super::pids;

pub struct Keeper {
    child: Child,
    group: i32,
}

impl Keeper {
    pub fn start(dir: &Path, lock: &DirLock) -> io::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["dev", "keeper", "--dir"]).arg(dir);
        command.stdin(Stdio::piped()).stdout(lock.share()?).stderr(Stdio::null());
        let child = command.process_group(0).spawn()?;
        let group = child.id().expect("the keeper has not been waited for") as i32;
        Ok(Self { child, group })
    }

    pub fn group(&self) -> i32 {
        self.group
    }

    /// Names one process outside the group to end as well, or takes that back.
    pub async fn also_end(&mut self, pid: Option<u32>) {
        if let Some(pipe) = &mut self.child.stdin {
            // Only a keeper that someone has killed fails to take this.
            let _ = pipe.write_all(format!("{}\n", pid.unwrap_or(0)).as_bytes()).await;
        }
    }

    /// Ends whatever is left in the group.
    pub async fn finish(mut self) {
        drop(self.child.stdin.take());
        let _ = self.child.wait().await;
    }
}

pub async fn run(dir: &Path) -> io::Result<()> {
    // The kernel hangs up on a group that loses its parent while one of its members is stopped.
    let _ignored = [signal(SignalKind::hangup())?, signal(SignalKind::terminate())?];
    if rustix::process::getpgrp() != rustix::process::getpid() {
        return Err(io::Error::other("only `spider dev` starts its keeper"));
    }
    let mut outsider = None;
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    while let Ok(Some(line)) = lines.next_line().await {
        outsider = line.parse().ok().filter(|pid| *pid > 0).and_then(Pid::from_raw);
    }
    if let Some(pid) = outsider {
        let _ = kill_process(pid, Signal::KILL);
    }
    pids::end(&pids::folders(dir), Signal::KILL).await;
    Ok(kill_current_process_group(Signal::KILL)?)
}
