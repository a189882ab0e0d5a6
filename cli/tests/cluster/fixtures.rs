//! Files that earlier releases wrote, which every later one must open. `cli/tests/fixtures/` has a folder for each
//! version of the formats. A release that changes a format adds one, and leaves the others as they are:
//!
//! ```sh
//! SPIDER_FIXTURE=v2 cargo test -p spider-bft --test cluster fixtures::make -- --ignored
//! ```

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use prost::Message;
use serde_json::{Value, json};
use spider_client::kv::{KeyValue, Put, Range, Store};
use spider_client::proto::message::Kind;
use spider_client::proto::{Query, Results, outcome};
use spider_client::{ClientConfig, PrivateKey};
use spider_core::node::{Peer, Replica};
use spider_core::storage::Store as _;
use spider_core::types::Now;
use spider_core::{agreement, execution};
use spider_kv::KeyValueStore;
use spider_kv::messages::{self, Outcome, operation};
use spider_replica::ReplicaConfig;
use spider_store::{Contents, DataDir, Identity, Options};
use tempfile::TempDir;

use crate::backup::everything;
use crate::harness::{Cluster, block_on, files_under, spider};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
/// Says what the files hold, and how long each is: the zeros at their ends are left out, as are empty files and folders.
const INDEX: &str = "fixture.json";
const LEASE: i64 = 77;

/// Revisions 2 to 7.
fn fill(store: &Store) {
    block_on(store.grant_with_id(LEASE, 86_400)).unwrap();
    let long = Put::new("long", "0123456789".repeat(100));
    let binary = Put::new(&b"\0\xff"[..], &b"\xfe\0"[..]);
    for put in
        [Put::new("greeting", "hi"), Put::new("greeting", "hello").lease(LEASE), long, binary, Put::new("gone", "")]
    {
        block_on(store.put_with(put)).unwrap();
    }
    block_on(store.delete("gone")).unwrap();
}

#[track_caller]
fn assert_filled(pairs: &[KeyValue]) {
    let found: Vec<_> = pairs
        .iter()
        .map(|it| (&it.key[..], &it.value[..], it.create_revision, it.mod_revision, it.version, it.lease))
        .collect();
    let long = "0123456789".repeat(100);
    let expected: [(&[u8], &[u8], _, _, _, _); 3] = [
        (b"\0\xff", b"\xfe\0", 5, 5, 1, 0),
        (b"greeting", b"hello", 2, 3, 2, LEASE),
        (b"long", long.as_bytes(), 4, 4, 1, 0),
    ];
    assert_eq!(found, expected);
}

/// Adds a file or folder of `root` to the fixture at `to`, and its sizes to `sizes`. A folder has none.
fn pack(root: &Path, name: &str, to: &Path, sizes: &mut Value) {
    let path = root.join(name);
    if path.is_dir() {
        sizes[name] = Value::Null;
        let names = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
        return names.for_each(|inner| pack(root, &format!("{name}/{inner}"), to, sizes));
    }
    let bytes = fs::read(path).unwrap();
    let temporary = root.parent().unwrap().as_os_str().as_encoded_bytes();
    sizes[name] = bytes.len().into();
    if let Some(last) = bytes.iter().rposition(|byte| *byte != 0) {
        assert!(!bytes[..last].windows(temporary.len()).any(|window| window == temporary), "{name} holds its own path");
        fs::create_dir_all(to.join(name).parent().unwrap()).unwrap();
        fs::write(to.join(name), &bytes[..=last]).unwrap();
    }
}

#[test]
#[ignore = "writes the fixtures of a new version, if SPIDER_FIXTURE names one"]
fn make_the_fixtures_and_open_them() {
    let scratch = tempfile::tempdir().unwrap();
    let to = std::env::var("SPIDER_FIXTURE").map_or(scratch.path().join("new"), |name| Path::new(FIXTURES).join(name));
    assert!(!to.exists(), "{} exists, and released fixtures never change", to.display());
    let mut cluster = Cluster::start("--regions virginia");
    let (root, store) = (cluster.path(""), cluster.store("virginia"));
    cluster.spider("virginia", "client add reader --read greeting --out .spider/reader.client.toml").ok();
    fill(&store);
    let saved = cluster.spider("virginia", "backup .spider/store.backup").json();
    cluster.assert_replicas_agree();
    // Only the agreement replica's log has this one.
    let logged = block_on(store.client().set_z(Some(0))).unwrap();
    // A decision is synced with the votes that follow it.
    cluster.status_when("agreement-0 has voted on later batches", |status| {
        crate::harness::replica_in(status, "agreement-0")["seq"].as_u64() >= Some(logged + 2)
    });
    cluster.stop();
    fs::create_dir(root.join("init")).unwrap();
    fs::write(root.join("init/topology.toml"), include_str!("../../../examples/topology.toml")).unwrap();
    spider("init --dir .").in_folder(root.join("init")).ok();

    let mut sizes = json!({});
    let of_replicas = ["agreement-0", "virginia-0"]
        .map(|name| ["replica.toml", "replica.key", "data"].map(|file| format!("{name}/{file}")));
    let others = "genesis admin.key virginia.admin.toml reader.client.toml store.backup \
                  init/topology.toml init/genesis init/admin.key init/virginia.group.toml init/tokyo.group.toml";
    for name in of_replicas.iter().flatten().map(String::as_str).chain(others.split_whitespace()) {
        pack(&root, name, &to, &mut sizes);
    }
    let index = json!({"cluster": saved["cluster"], "checkpoint": saved["seq"], "logged": logged, "sizes": sizes});
    fs::write(to.join(INDEX), format!("{index:#}\n")).unwrap();
    Fixture::unpack(&to).check();
}

#[test]
fn the_files_of_every_version_open_whole() {
    let versions: Vec<_> =
        fs::read_dir(FIXTURES).unwrap().map(|entry| entry.unwrap().path()).filter(|it| it.is_dir()).collect();
    assert!(!versions.is_empty());
    versions.iter().for_each(|version| Fixture::unpack(version).check());
}

struct Fixture {
    root: TempDir,
    index: Value,
}

impl Fixture {
    fn unpack(from: &Path) -> Self {
        let index: Value = serde_json::from_slice(&fs::read(from.join(INDEX)).unwrap()).unwrap();
        let root = tempfile::tempdir().unwrap();
        for (name, size) in index["sizes"].as_object().unwrap() {
            let path = root.path().join(name);
            fs::create_dir_all(if size.is_null() { &path } else { path.parent().unwrap() }).unwrap();
            if let Some(size) = size.as_u64() {
                fs::write(&path, fs::read(from.join(name)).unwrap_or_default()).unwrap();
                fs::File::options().write(true).open(&path).unwrap().set_len(size).unwrap();
            }
        }
        Self { root, index }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    fn check(&self) {
        self.check_agreement_replica();
        self.check_execution_replica();
        self.check_init();
        self.check_backup();
    }

    fn client(&self, name: &str) -> ClientConfig {
        let config = ClientConfig::load(self.path(name)).unwrap();
        assert_eq!(self.index["cluster"], config.genesis.cluster_id().to_string());
        config
    }

    /// Opens a replica as its process would, but with no network: the addresses in its files are long gone.
    fn open(&self, name: &str) -> (Box<dyn Replica>, DataDir) {
        let config = ReplicaConfig::load(self.path(name).join("replica.toml")).unwrap();
        let (key, genesis) = (config.key.load().unwrap(), config.genesis.load().unwrap());
        let identity = Identity { cluster: genesis.cluster_id(), replica: key.public_key() };
        let data = DataDir::open(&config.data_dir, identity, Options::default()).unwrap();
        let Contents { log, records, store } = data.load(|| ()).unwrap();
        for checkpoint in store.checkpoints() {
            let manifest = spider_store::Manifest::decode(&store.chunk(&checkpoint.digest).unwrap().unwrap()).unwrap();
            let spaces = [spider_core::storage::Space::Protocol, spider_core::storage::Space::Application];
            for chunk in spaces.iter().flat_map(|space| manifest.chunks(*space)) {
                assert!(
                    spider_store::chunk_entries(&store.chunk(&chunk.digest).unwrap().unwrap()).all(|it| it.is_ok())
                );
            }
        }
        let application = Box::new(KeyValueStore::from_parameters(&genesis.parameters().application).unwrap());
        let (signer, store, log) = (key.signer(&genesis), Box::new(store), Box::new(log));
        let replica = if name.starts_with("agreement") {
            let (first_start, nonce) = (false, 1);
            agreement::open(
                agreement::Setup { genesis, signer, store, log, records, application, first_start, nonce },
                at(0),
            )
        } else {
            execution::open(execution::Setup { genesis, signer, store, application }, at(0))
        };
        (replica.unwrap(), data)
    }

    fn check_agreement_replica(&self) {
        let (mut replica, _data) = self.open("agreement-0");
        (1..5).for_each(|turn| _ = replica.flush(at(turn)).unwrap());
        let status = replica.status(at(5)).unwrap();
        assert!(status.serving, "it has lost its votes: {status:?}");
        assert!(Some(status.seq) >= self.index["logged"].as_u64(), "{status:?}");
        assert!(Some(status.checkpoint_seq) >= self.index["checkpoint"].as_u64(), "{status:?}");
        assert_eq!(status.agreement.unwrap().groups[0].name, "virginia");
        assert!(replica.knows_client(&self.client("reader.client.toml").key.public_key()));
    }

    fn check_execution_replica(&self) {
        let (mut replica, _data) = self.open("virginia-0");
        let (admin, reader) = (self.client("virginia.admin.toml"), self.client("reader.client.toml"));
        assert_eq!(PrivateKey::load(self.path("admin.key")).unwrap().public_key(), admin.genesis.admin());
        // It serves once it has run the batches that it stored when it stopped.
        (1..5).for_each(|turn| _ = replica.flush(at(turn)).unwrap());
        let status = replica.status(at(5)).unwrap();
        assert_eq!(
            (&*status.name, status.serving, status.revision, status.gauges["leases"]),
            ("virginia-0", true, 7, 1)
        );
        let mut read = |client: &ClientConfig, range: Range| {
            let query = Query { operations: vec![operation::Kind::Range(range).to_bytes()], ..Query::default() };
            replica
                .handle(at(6), Peer::Client { key: client.key.public_key(), connection: 1 }, Kind::Query(query).into())
                .unwrap();
            let answer = replica.flush(at(6)).unwrap().into_iter().find_map(|envelope| match envelope.message.kind {
                Some(Kind::Answer(answer)) => answer.outcome?.kind,
                _ => None,
            });
            let Some(outcome::Kind::Results(Results { results, .. })) = answer else { panic!("{answer:?}") };
            match Outcome::decode(results[0].clone()).unwrap().kind.unwrap() {
                messages::outcome::Kind::Range(range) => Some(range.pairs),
                _ => None,
            }
        };
        assert_filled(&read(&admin, Range::prefix("")).unwrap());
        assert_eq!(read(&reader, Range::key("greeting").at(2)).unwrap()[0].value, "hi");
        assert_eq!(read(&reader, Range::key("long")), None);
    }

    /// `init` reads the topology, the genesis and the group files, and makes new keys if it does not know them.
    fn check_init(&self) {
        let read = |path: PathBuf| (fs::read(&path).unwrap(), path);
        let before: Vec<_> = files_under(&self.path("init")).into_iter().map(read).collect();
        spider("init --dir .").in_folder(self.path("init")).ok();
        assert!(!self.path("init/tokyo-0").exists() && !self.path("init/agreement-0").exists());
        for (bytes, path) in before.iter().filter(|(_, path)| path.extension().is_none_or(|it| it != "toml")) {
            assert_eq!(fs::read(path).unwrap(), *bytes);
        }
        assert_eq!(ClientConfig::load(self.path("init/tokyo.admin.toml")).unwrap().seeds.len(), 3);
    }

    fn check_backup(&self) {
        let cluster = Cluster::start("--regions virginia");
        cluster
            .spider("virginia", "restore")
            .arg("--genesis")
            .arg(self.path("genesis"))
            .arg(self.path("store.backup"))
            .ok();
        let store = cluster.store("virginia");
        assert_filled(&everything(&store, 0));
        assert_eq!(block_on(store.lease(LEASE, true)).unwrap().keys, ["greeting"]);
    }
}

fn at(millis: u64) -> Now {
    Now { monotonic: Duration::from_millis(millis), wall_ms: 0 }
}
