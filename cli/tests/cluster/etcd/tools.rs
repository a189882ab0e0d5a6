//! etcd's and Kubernetes's own programs, and gateways beside those of `spider dev`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::Pid;
use tokio::net::TcpSocket;

use super::wire::{Etcd, Range};
use crate::harness::{Cluster, Running, Spider, eventually};

/// It takes nothing from the environment, so that it reaches only what a test names.
pub fn tool(name: &str) -> Command {
    let home = || Path::new(&std::env::var_os("HOME").unwrap()).join(".cache");
    let path = std::env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from).join("spider-kube/bin").join(name);
    assert!(path.exists(), "{} is missing; run `tests/kube/cluster tools`", path.display());
    let mut command = Command::new(path);
    command.env_clear();
    command
}

pub fn start(command: &mut Command, log: &Path) -> Running {
    let log = File::create(log).unwrap();
    Running(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).spawn().unwrap())
}

pub fn attempt(command: &mut Command, input: &str) -> Result<String, String> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    if output.status.success() { Ok(stdout) } else { Err(stderr) }
}

pub fn lines_of(process: &mut Running) -> impl Iterator<Item = String> + use<> {
    BufReader::new(process.0.stdout.take().unwrap()).lines().map(Result::unwrap)
}

/// A loopback port that nobody else gets while the socket lives. A server can still listen on it.
pub fn reserve_port() -> (TcpSocket, u16) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let port = socket.local_addr().unwrap().port();
    (socket, port)
}

pub struct RealEtcd {
    pub address: String,
    _process: Running,
    _ports: [TcpSocket; 2],
}

impl RealEtcd {
    pub fn start(folder: &Path) -> Self {
        let [(client_socket, client), (peer_socket, peer)] = [reserve_port(), reserve_port()];
        let options = format!(
            "--data-dir etcd --unsafe-no-fsync --log-level error --initial-cluster default=http://127.0.0.1:{peer} \
             --listen-client-urls http://127.0.0.1:{client} --advertise-client-urls http://127.0.0.1:{client} \
             --listen-peer-urls http://127.0.0.1:{peer} --initial-advertise-peer-urls http://127.0.0.1:{peer}"
        );
        let process =
            start(tool("etcd").current_dir(folder).args(options.split_whitespace()), &folder.join("etcd.log"));
        let address = format!("127.0.0.1:{client}");
        eventually("etcd serves", || Etcd::at(&address).range(Range::key("key")));
        Self { address, _process: process, _ports: [client_socket, peer_socket] }
    }
}

pub struct Gateway {
    pub process: Running,
    pub address: String,
    http: String,
}

impl Gateway {
    /// With every right, and patient enough for a busy machine.
    pub fn start(cluster: &Cluster, region: &str) -> Self {
        Self::run(cluster, cluster.spider(region, "gateway --listen 127.0.0.1:0"))
    }

    pub fn run(cluster: &Cluster, command: Spider) -> Self {
        let mut process = command.arg("--http=127.0.0.1:0").arg("-ojson").start(&cluster.root().join("dev.log"));
        let line = lines_of(&mut process).next().expect("the gateway did not start");
        let bound: serde_json::Value = serde_json::from_str(&line).unwrap();
        let [address, http] = ["listen", "http"].map(|name| bound[name].as_str().unwrap().into());
        Self { process, address, http }
    }

    pub fn client(&self) -> Etcd {
        Etcd::at(&self.address)
    }

    /// The whole HTTP response.
    pub fn page(&self, path: &str) -> String {
        let (mut stream, mut response) = (TcpStream::connect(&self.http).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    #[track_caller]
    pub fn wait_for_page(&self, path: &str, text: &str) {
        eventually(text, || Some(self.page(path)).filter(|page| !page.contains(text)).map_or(Ok(()), Err));
    }

    /// The most memory that it has held. Only Linux tells.
    pub fn peak_mib(&self) -> Option<u64> {
        let status =
            fs::read_to_string(format!("/proc/{}/status", Pid::from_child(&self.process.0).as_raw_pid())).ok()?;
        let line = status.lines().find(|line| line.starts_with("VmHWM:"))?;
        Some(line.split_whitespace().nth(1)?.parse::<u64>().ok()? / 1024)
    }
}

pub fn number_from_environment(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}
