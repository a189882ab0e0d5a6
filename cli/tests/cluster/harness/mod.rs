//! Starts deployments with `spider dev`, runs commands against them, and breaks them.
//!
//! Nothing here asserts how long something takes. Every wait is for a condition, and lasts [`PATIENCE`] at most.

mod cluster;
mod command;
mod faults;
mod history;
mod load;
mod proxy;
mod slots;

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use cluster::Cluster;
pub use command::{Running, Spider, spider, this_release};
pub use history::History;
pub use load::Load;
pub use proxy::Proxy;
use serde_json::Value;
pub use slots::Slot;
use tokio::runtime::{Builder, Runtime};

/// Long enough for a machine that is very busy with other work.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// Options for `spider dev` with which a few dozen batches move every window.
pub const TINY_WINDOWS: &str = "--set checkpoint_batches=8,history_batches=64,history_ms=200";

/// Clients run here, so they keep working while a test's own thread blocks.
pub static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(future)
}

/// Tries until it succeeds. A failure shows the last error.
#[track_caller]
pub fn eventually<T, E: Debug>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let (started, mut pause) = (Instant::now(), Duration::from_millis(5));
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(last) => assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}: {last:?}"),
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()).ok_or("it never did"));
}

/// The regular files at any depth.
pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let within = |entry: std::fs::DirEntry| match entry.file_type() {
        Ok(kind) if kind.is_file() => vec![entry.path()],
        Ok(kind) if kind.is_dir() => files_under(&entry.path()),
        _ => Vec::new(),
    };
    std::fs::read_dir(folder).into_iter().flatten().flatten().flat_map(within).collect()
}

/// A replica's entry in the output of `spider status -o json`, or null.
pub fn replica_in<'a>(status: &'a Value, name: &str) -> &'a Value {
    let groups = status["groups"].as_array().unwrap().iter().chain([&status["agreement"]]);
    groups
        .flat_map(|group| group["replicas"].as_array().unwrap())
        .find(|replica| replica["name"] == name)
        .unwrap_or(&Value::Null)
}
