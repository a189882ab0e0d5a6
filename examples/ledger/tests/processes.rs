//! The ledger on seven real processes.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use spider_client::proto::{self, Access, Founder, Group, Member, Rights};
use spider_client::{AgreementAddress, Client, ClientConfig, Freshness, Genesis, PrivateKey};
use spider_net::config::Source;
use spider_replica::ReplicaConfig;
use tempfile::TempDir;
use tokio::net::TcpSocket;

const PATIENCE: Duration = Duration::from_secs(180);
const REGION: &str = "virginia";

struct Cluster {
    admin: Client,
    /// The agreement replicas, then the execution replicas.
    processes: Vec<Child>,
    /// Bound and not listening, so that nobody else is given these ports.
    _ports: Vec<TcpSocket>,
    folder: TempDir,
}

fn ledger(config: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ledger"));
    command.arg("--config").arg(config);
    command
}

fn reserve_port(_: usize) -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
    socket
}

impl Cluster {
    /// Does what `spider init` and `spider group add` do.
    async fn start() -> Self {
        let (folder, admin) = (tempfile::tempdir().unwrap(), PrivateKey::generate());
        let (ports, keys): (Vec<_>, Vec<_>) = (0..7).map(|n| (reserve_port(n), PrivateKey::generate())).unzip();
        let member = |n: usize| Member {
            name: format!("replica-{n}"),
            key: keys[n].public_key().to_bytes(),
            region: REGION.into(),
            address: ports[n].local_addr().unwrap().to_string(),
            ..Member::default()
        };
        let founders = (0..4).map(member).map(|Member { name, key, .. }| Founder { name, key, heavy: false });
        let genesis =
            Genesis::new(founders.collect(), admin.public_key(), false, Genesis::default_parameters()).unwrap();
        let address =
            |Member { name, region, address, .. }| AgreementAddress { name, region, address, external_address: None };
        let agreement: Vec<_> = (0..4).map(member).map(address).collect();

        let start = |n: usize| {
            let path = |extension: &str| folder.path().join(format!("{n}.{extension}"));
            let (key, genesis) = (Source::Inline(keys[n].clone()), Source::Inline(genesis.clone()));
            let listen = ports[n].local_addr().unwrap();
            let mut config =
                ReplicaConfig::new(member(n).name, REGION, listen, path("data"), key, genesis, agreement.clone());
            if n < 4 {
                fs::write(config.first_start.insert(path("first")), "").unwrap();
            }
            config.save(path("toml")).unwrap();
            ledger(&path("toml")).arg("replica").stderr(fs::File::create(path("log")).unwrap()).spawn().unwrap()
        };
        let (processes, members) = ((0..7).map(start).collect(), (4..7).map(member).collect());
        let admin = Client::new(ClientConfig::new(REGION, admin, genesis, agreement)).unwrap().with_timeout(PATIENCE);
        let cluster = Self { admin, processes, _ports: ports, folder };
        cluster.admin.config().save(cluster.path("admin")).unwrap();
        let group = Group { name: REGION.into(), incarnation: 1, region: REGION.into(), members, ..Group::default() };
        cluster.admin.add_group(group).await.unwrap();
        cluster.admin.read("").await.unwrap();
        cluster
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    async fn add_owner(&self, name: &'static str) -> Client {
        let mut config = self.admin.config().clone();
        config.key = PrivateKey::generate();
        let rights = Some(Rights { access: vec![Access { prefix: name.into(), write: true }], ..Rights::default() });
        let (key, region) = (config.key.public_key().to_bytes(), REGION.into());
        self.admin
            .put_client(proto::Client { name: name.into(), key, region, rights, ..Default::default() })
            .await
            .unwrap();
        self.admin.read("").await.unwrap();
        Client::new(config).unwrap().with_timeout(PATIENCE)
    }

    /// Runs a command that can be repeated, until it succeeds.
    fn run(&self, words: &[&str]) -> String {
        let started = Instant::now();
        loop {
            let output = ledger(&self.path("admin")).args(words).output().unwrap();
            if output.status.success() {
                return String::from_utf8(output.stdout).unwrap();
            }
            assert!(started.elapsed() < PATIENCE, "{}", String::from_utf8_lossy(&output.stderr));
        }
    }

    fn kill(&mut self, replica: usize) {
        let _ = self.processes[replica].kill();
        let _ = self.processes[replica].wait();
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        (0..self.processes.len()).for_each(|replica| self.kill(replica));
    }
}

async fn write(client: &Client, operation: Value) -> Value {
    serde_json::from_slice(&client.write(operation.to_string()).await.unwrap().result).unwrap()
}

fn transfer(from: &str, to: &str, amount: u64) -> Value {
    json!({"Transfer": {"from": from, "to": to, "amount": amount}})
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn money_is_spent_once_through_crashes_and_a_restore() {
    let mut cluster = Cluster::start().await;
    let (admin, ada) = (cluster.admin.clone(), cluster.add_owner("ada").await);
    let mint = |amount: u64| json!({"Mint": {"to": "ada", "amount": amount}});
    assert_eq!(write(&admin, mint(100)).await, json!({"Ok": 100}));
    assert_eq!(write(&admin, mint(u64::MAX)).await, json!({"Err": "the ledger cannot hold that much money"}));
    for forbidden in [mint(1), transfer("bob", "ada", 0)] {
        assert_eq!(write(&ada, forbidden).await, json!({"Err": "permission denied"}));
    }
    assert_eq!(write(&ada, json!("nonsense")).await, json!({"Err": "this is not an operation of the ledger"}));
    assert_eq!(write(&ada, transfer("ada", "ada", 100)).await, json!({"Ok": 100}));

    // The leader and an execution replica.
    cluster.kill(0);
    cluster.kill(4);
    let mut spenders = tokio::task::JoinSet::new();
    for client in [&ada, &admin].repeat(5) {
        let client = client.clone();
        spenders.spawn(async move { write(&client, transfer("ada", "bob", 30)).await });
    }
    assert_eq!(spenders.join_all().await.iter().filter(|answer| answer.get("Ok").is_some()).count(), 3);
    assert_eq!(cluster.run(&["balance", "bob"]), "90\n");
    let local = ada.weak_read(json!({"Balance": {"account": "ada"}}).to_string(), Freshness::AtLeast(5)).await.unwrap();
    assert_eq!((&local.result[..], local.revision), (&br#"{"Ok":10}"#[..], 5));

    let backup = tempfile::tempdir().unwrap();
    let backup = backup.path().join("ledger.backup");
    spider_backup::save(&admin, &backup, &mut |_, _| {}).await.unwrap();
    drop((cluster, admin, ada));
    let cluster = Cluster::start().await;
    cluster.run(&["restore", backup.to_str().unwrap()]);
    assert_eq!(write(&cluster.admin, transfer("bob", "ada", 5)).await, json!({"Ok": 85}));
    assert_eq!(cluster.run(&["balance", "ada"]), "15\n");
}
