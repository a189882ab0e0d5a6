//! One deployment of `spider dev`, in a temporary folder.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;
use spider_client::Client;
use spider_client::kv::Store;
use tempfile::TempDir;

use super::{PATIENCE, RUNTIME, Running, Slot, Spider, eventually, spider, this_release};

/// Dropping it ends every process. After a panic it prints the ends of the logs, and `SPIDER_KEEP=1` keeps the folder.
pub struct Cluster {
    options: String,
    /// The program that runs `dev`.
    pub program: String,
    /// The folder of `SPIDER_LIES_IN`, if replicas can be told to lie while they run.
    pub(super) lies: Option<PathBuf>,
    pub(super) dev: Option<Running>,
    pub(super) revived: Vec<Running>,
    root: TempDir,
    _slot: Arc<Slot>,
}

impl Cluster {
    /// Runs `spider dev` with these options, and returns once every group serves.
    pub fn start(options: &str) -> Self {
        Self::launch(this_release(), options, false)
    }

    /// As `start`, with the `dev`, the replicas and the gateways of another release.
    pub fn start_as(program: &str, options: &str) -> Self {
        Self::launch(program.into(), options, false)
    }

    /// As `start`, with replicas that follow `tell_to_lie`.
    pub fn start_corruptible(options: &str) -> Self {
        Self::launch(this_release(), options, true)
    }

    fn launch(program: String, options: &str, is_corruptible: bool) -> Self {
        let root = tempfile::Builder::new().prefix("spider-test-").tempdir().unwrap();
        let lies = is_corruptible.then(|| root.path().into());
        let mut cluster =
            Self { options: options.into(), program, lies, dev: None, revived: Vec::new(), root, _slot: Slot::take() };
        cluster.resume();
        cluster
    }

    /// Starts `dev` again after `stop` or `kill_everything`.
    pub fn resume(&mut self) {
        // The command waits for its input to end, so the cluster also stops when the tests are killed.
        let dev = self.launcher(&[], &self.program, &format!("dev {} -- sh -c", self.options));
        let dev = dev.arg("echo ready; exec cat").in_folder(self.root());
        let dev = self.dev.insert(dev.start(&self.root().join("dev.log")));
        let mut line = String::new();
        BufReader::new(dev.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n", "spider dev did not start");
    }

    /// A command that starts replicas.
    pub(super) fn launcher(&self, wrapper: &[&str], program: &str, words: &str) -> Spider {
        self.lies.iter().fold(Spider::of(wrapper, program, words), |command, lies| command.env("SPIDER_LIES_IN", lies))
    }

    /// Stops `dev` in good order.
    pub fn stop(&mut self) {
        let mut dev = self.dev.take().expect("dev runs");
        drop(dev.0.stdin.take());
        assert!(dev.wait().success());
    }

    /// The working directory of every command. Tests may keep files of their own here.
    pub fn root(&self) -> &Path {
        self.root.path()
    }

    /// A file of the deployment, such as `tokyo-0/data`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(".spider").join(name)
    }

    /// All that a replica or a gateway has logged.
    pub fn log(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name).join("log")).unwrap()).into()
    }

    /// A variable of the region's `.env` file.
    pub fn variable(&self, region: &str, name: &str) -> String {
        let script = format!(". \"$0\" && printf %s \"${name}\"");
        let output =
            std::process::Command::new("sh").args(["-c", &script]).arg(self.path(&format!("{region}.env"))).output();
        let value = String::from_utf8(output.unwrap().stdout).unwrap();
        assert!(!value.is_empty(), "{region}.env does not set {name}");
        value
    }

    /// The config of a client in this region, with every right.
    pub fn config(&self, region: &str) -> PathBuf {
        self.path(&format!("{region}.admin.toml"))
    }

    /// The `host:port` of the region's gateway.
    pub fn etcd_endpoint(&self, region: &str) -> String {
        self.variable(region, "ETCDCTL_ENDPOINTS")
    }

    /// A command in the cluster's working directory, as it is.
    pub fn command(&self, words: &str) -> Spider {
        spider(words).in_folder(self.root())
    }

    /// A client command in this region, with a long timeout.
    pub fn spider(&self, region: &str, words: &str) -> Spider {
        self.spider_as(&this_release(), region, words)
    }

    pub fn spider_as(&self, program: &str, region: &str, words: &str) -> Spider {
        let command = Spider::of(&[], program, words).in_folder(self.root());
        command.arg(format!("--timeout={}s", PATIENCE.as_secs())).env("SPIDER_CONFIG", self.config(region))
    }

    pub fn client(&self, region: &str) -> Client {
        let _inside = RUNTIME.enter();
        Client::from_file(self.config(region)).unwrap().with_timeout(PATIENCE)
    }

    pub fn store(&self, region: &str) -> Store {
        let _inside = RUNTIME.enter();
        Store::new(self.client(region))
    }

    /// Gives what `spider status -o json` says, once it passes the test.
    #[track_caller]
    pub fn status_when(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(what, || {
            let status: Value = serde_json::from_slice(&self.command("status -o json").attempt()?).unwrap();
            if holds(&status) { Ok(status) } else { Err(status.to_string()) }
        })
    }

    #[track_caller]
    pub fn wait_until_healthy(&self) -> Value {
        self.status_when("the cluster is healthy", |status| status["healthy"] == true)
    }

    pub fn leader(&self) -> String {
        let status = self.status_when("there is a leader", |status| status["agreement"]["leader"].is_string());
        status["agreement"]["leader"].as_str().unwrap().into()
    }

    pub fn view(&self) -> u64 {
        let status = self.status_when("there is a leader", |status| status["agreement"]["leader"].is_string());
        status["agreement"]["view"].as_u64().unwrap()
    }

    /// Agreement replicas that do not lead, starting with the one whose turn is furthest away.
    pub fn followers(&self) -> Vec<String> {
        let size = (0..).take_while(|index| self.path(&format!("agreement-{index}")).exists()).count();
        let leader: usize = self.leader().trim_start_matches("agreement-").parse().unwrap();
        (1..size).map(|back| format!("agreement-{}", (leader + size - back) % size)).collect()
    }

    fn print_logs(&self) {
        let folders = fs::read_dir(self.path("")).into_iter().flatten().flatten();
        let mut logs: Vec<_> =
            folders.map(|entry| entry.path().join("log")).chain([self.root().join("dev.log")]).collect();
        logs.sort();
        for (log, bytes) in logs.iter().filter_map(|log| Some((log, fs::read(log).ok()?))) {
            let text = String::from_utf8_lossy(&bytes);
            let lines: Vec<_> = text.lines().collect();
            eprintln!("--- {}\n{}", log.display(), lines[lines.len().saturating_sub(12)..].join("\n"));
        }
        eprintln!("{}", String::from_utf8_lossy(&self.command("status").run().stdout));
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.print_logs();
            self.root.disable_cleanup(std::env::var_os("SPIDER_KEEP").is_some());
        }
        self.dev = None;
        self.revived.clear();
        // The lock is free once every process of `dev` has ended.
        let _ = fs::File::open(self.path("dev.lock")).and_then(|lock| lock.lock());
    }
}
