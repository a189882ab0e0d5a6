//! The COMMAND of `spider dev -- COMMAND`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use tokio::process::{Child, Command};

use super::processes::terminate;
use super::supervisor::Supervisor;
use crate::failure::{Context, Failure, Result};

pub struct UserCommand(Child);

impl UserCommand {
    pub async fn start(words: &[OsString], supervisor: &mut Supervisor) -> Result<Self> {
        let bin = supervisor.folder.path.join("dev.bin");
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).envs(supervisor.environment(supervisor.state.home()));
        command.env("PATH", path_with_spider(&bin).on("put spider on the PATH in", &bin)?);
        // Only our own process group may read the terminal. In the keeper's, the command's children end with it.
        if !io::stdin().is_terminal() {
            command.process_group(supervisor.processes.keeper.group());
        }
        let child = command.spawn().on("run", Path::new(&words[0]))?;
        supervisor.processes.keeper.also_end(child.id()).await;
        Ok(Self(child))
    }

    /// Ends as the command does, with the codes of a shell.
    pub async fn finish(&mut self) -> Result<()> {
        let status = self.0.wait().await.on("wait for", Path::new("the command"))?;
        match status.code().unwrap_or(128 + status.signal().unwrap_or(0)) {
            0 => Ok(()),
            code => Err(Failure::silent(code as u8)),
        }
    }

    pub async fn stop(mut self) {
        terminate(&mut self.0).await;
    }
}

/// A folder of its own works under any name of this program, and puts nothing else in front of the user's programs.
fn path_with_spider(bin: &Path) -> io::Result<OsString> {
    fs::create_dir_all(bin)?;
    let _ = fs::remove_file(bin.join("spider"));
    std::os::unix::fs::symlink(env::current_exe()?, bin.join("spider"))?;
    let inherited = env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    let in_front = |first: PathBuf| env::join_paths([first].into_iter().chain(env::split_paths(&inherited)));
    // A PATH cannot hold a folder with a colon in its name.
    let beside_us = env::current_exe()?.with_file_name("");
    in_front(bin.into()).or_else(|_| in_front(beside_us)).map_err(io::Error::other)
}
