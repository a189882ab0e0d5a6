//! How actions reach the running `dev`: lines of JSON, on a socket in its folder.

use std::fs;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use super::eras::Wish;
use crate::deployment::Channel;
use crate::failure::{Context, Failure, Result};

const SOCKET: &str = "dev.sock";
const MAX_LINE_BYTES: u64 = 64 * 1024;
/// How long a caller may keep the others waiting before it has said what it wants.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    AddRegion { name: String, channel: Option<Channel>, faults: Option<usize>, timeout: Duration },
    RemoveRegion { name: String, discard_data: bool, timeout: Duration },
    ChangeEra { wish: Wish, timeout: Duration },
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Answer {
    Progress(String),
    Outcome(Result<String>),
}

pub struct Control {
    listener: UnixListener,
    path: PathBuf,
}

pub struct Caller(UnixStream);

impl Control {
    /// The caller holds the folder's lock, so a socket that is there already is a dead run's.
    pub fn listen(dir: &Path) -> Result<Self> {
        let path = dir.join(SOCKET);
        let listen = || {
            let _ = fs::remove_file(&path);
            let listener = within(dir, || net::UnixListener::bind(SOCKET))?;
            fs::set_permissions(&path, fs::Permissions::from_mode(0o600))?;
            listener.set_nonblocking(true)?;
            UnixListener::from_std(listener)
        };
        Ok(Self { listener: listen().on("listen on", &path)?, path })
    }

    pub async fn next(&self) -> Result<(Request, Caller)> {
        loop {
            let (mut stream, _) = self.listener.accept().await.on("listen on", &self.path)?;
            if let Ok(Ok(request)) =
                tokio::time::timeout(REQUEST_TIMEOUT, receive(&mut BufReader::new(&mut stream))).await
            {
                return Ok((request, Caller(stream)));
            }
        }
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl Caller {
    pub async fn tell(&mut self, progress: String) {
        // One who reads nothing must not hold up the change.
        let _ = tokio::time::timeout(Duration::from_secs(1), send(&mut self.0, &Answer::Progress(progress))).await;
    }

    pub async fn answer(mut self, outcome: &Result<String>) {
        // A caller that has left changes nothing about what was done.
        let _ = send(&mut self.0, outcome).await;
    }
}

pub fn answers(dir: &Path) -> bool {
    connect(dir).is_ok()
}

/// Returns what `dev` has to say about the finished request.
pub async fn ask(dir: &Path, request: &Request) -> Result<String> {
    let mut stream = connect(dir).map_err(|error| {
        let dir = dir.display();
        Failure::unreachable(format!("no `spider dev` is running in {dir} ({error}); start one, or pass its --dir"))
    })?;
    let exchange = async {
        send(&mut stream, request).await?;
        let mut answers = BufReader::new(&mut stream);
        loop {
            match receive(&mut answers).await? {
                Answer::Progress(line) => note!("{line}"),
                Answer::Outcome(outcome) => return Ok(outcome),
            }
        }
    };
    exchange
        .await
        .map_err(|_: io::Error| Failure::unreachable("`spider dev` ended before it answered; the outcome is unknown"))?
}

fn connect(dir: &Path) -> io::Result<UnixStream> {
    let stream = within(dir, || net::UnixStream::connect(SOCKET))?;
    stream.set_nonblocking(true)?;
    UnixStream::from_std(stream)
}

/// A socket's path may have only about 100 bytes, so it is named from inside its folder.
fn within<T>(dir: &Path, act: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let before = std::env::current_dir()?;
    std::env::set_current_dir(dir)?;
    let result = act();
    std::env::set_current_dir(before)?;
    result
}

async fn send(stream: &mut UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes()).await
}

async fn receive<T: DeserializeOwned>(stream: &mut BufReader<&mut UnixStream>) -> io::Result<T> {
    let mut line = String::new();
    stream.take(MAX_LINE_BYTES).read_line(&mut line).await?;
    Ok(serde_json::from_str(&line)?)
}
