//! A process that cannot outlive this one.
//!
//! Each is started so that it ends when its standard input does, and only we hold that open, however we end.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

pub struct Child(process::Child);

impl Child {
    /// Waits for the first line that it prints.
    pub async fn start(command: &mut Command, log: &Path) -> Result<(Self, String)> {
        // In a group of its own, Ctrl-C reaches only us, and we stop things in order.
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(File::create(log)?).process_group(0);
        let program = command.get_program().display().to_string();
        let mut child = Self(command.spawn().with_context(|| format!("cannot run {program}"))?);
        let output = child.0.stdout.take().context("the pipe is missing")?;
        let line = tokio::task::spawn_blocking(|| BufReader::new(output).lines().next()).await?.transpose()?;
        ensure!(line.is_some(), "{program} ended: {}", last_lines(log));
        Ok((child, line.unwrap_or_default()))
    }
}

pub fn last_lines(log: &Path) -> String {
    let text = fs::read_to_string(log).unwrap_or_default();
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(5)..].join("; ")
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
        // This closes its standard input first.
        let _ = self.0.wait();
    }
}
