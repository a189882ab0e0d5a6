//! `spider init`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use spider_client::{ClientConfig, Genesis};
use spider_core::level::Level;
use spider_net::config::{Source, TextForm};
use spider_replica::ReplicaConfig;

use crate::harness::{Running, Slot, Spider, eventually, files_under, spider};

const TOPOLOGY: &str = include_str!("../../../examples/topology.toml");
const OREGON: &str = r#"
[[regions]]
name = "oregon"
channel = "sc"
replicas = [{ address = "10.2.0.1:7100" }, { address = "10.2.0.2:7100" }, { address = "10.2.0.3:7100" }]
"#;

fn init(root: &Path, topology: impl AsRef<[u8]>) -> Spider {
    fs::write(root.join("topology.toml"), topology).unwrap();
    spider("init --dir out").in_folder(root)
}

fn contents(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    files_under(&root.join("out")).into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[test]
fn a_second_run_keeps_every_key_and_brings_no_first_start_back() {
    let root = tempfile::tempdir().unwrap();
    let (root, out) = (root.path(), root.path().join("out"));
    init(root, TOPOLOGY).ok();
    let config = ReplicaConfig::load(out.join("agreement-1/replica.toml")).unwrap();
    assert_eq!(config.listen.to_string(), "0.0.0.0:7100");
    // As after a first start here, and after moves to other machines.
    fs::remove_file(config.first_start.unwrap()).unwrap();
    fs::remove_dir_all(out.join("agreement-2")).unwrap();
    fs::remove_dir_all(out.join("tokyo-0")).unwrap();
    let before = contents(root);

    let windows = format!("\u{feff}{}", TOPOLOGY.replace('\n', "\r\n"));
    for same in [windows.clone().into_bytes(), windows.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        init(root, same).ok();
        assert!(contents(root) == before);
    }
    assert!(init(root, format!("{TOPOLOGY}\n[parameters]\npipeline = 3\n")).text().contains("pipeline becomes 3"));
    fs::remove_file(out.join("era-1.toml")).unwrap();
    init(root, TOPOLOGY.replace("name = \"tokyo\"", "name = \"tokyo\"\nchannel = \"sc\""))
        .fails(2, &["incarnation = 2"]);
    assert!(contents(root) == before);

    init(root, [TOPOLOGY, OREGON].concat()).ok();
    let mut after = contents(root);
    after.retain(|path, _| !path.strip_prefix(&out).unwrap().to_string_lossy().starts_with("oregon"));
    assert!(after == before && out.join("oregon.group.toml").exists());
}

#[test]
fn p6_a_bad_topology_is_refused_with_its_key_and_line() {
    let root = tempfile::tempdir().unwrap();
    let line_of = |text: &str| format!("line {}", 1 + TOPOLOGY.lines().position(|line| line.contains(text)).unwrap());
    let last = r#"{ address = "10.0.0.4:7100" },"#;
    for (old, new, words) in [
        (last, "", ["agreement.replicas", "4, 7, 10"]),
        (r#"{ address = "10.1.0.3:7100" },"#, "", ["regions[1].replicas", "3, 5, 7"]),
        ("10.1.0.3:7100", "10.1.0.3", [&line_of("10.1.0.3"), "host:port"]),
        ("10.1.0.3:7100", "10.1.0.2:7100", [&line_of("10.1.0.3"), "another replica"]),
        (r#"name = "tokyo""#, r#"nmae = "tokyo""#, [&line_of(r#""tokyo""#), "did you mean `name`"]),
        (r#"name = "tokyo""#, r#"name = "../tokyo""#, [&line_of(r#""tokyo""#), "cannot name a region"]),
        ("10.1.0.3:7100", "0.0.0.0:7400", ["regions[1].replicas[2].address", "every interface"]),
        ("10.1.0.3:7100", "[::]:7400", ["regions[1].replicas[2].address", "every interface"]),
        ("10.1.0.3:7100", "224.0.0.1:7400", ["regions[1].replicas[2].address", "many machines"]),
        ("10.0.0.4:7100", "127.0.0.256:7400", ["agreement.replicas[3].address", "from 0 to 255"]),
        ("10.0.0.4:7100", "10.0.4:7400", ["agreement.replicas[3].address", "four numbers"]),
        ("10.0.0.4:7100", "db..example.com:7400", ["agreement.replicas[3].address", "no host name"]),
        (r#"0.4:7100""#, r#"0.4:7100", external_address = "0.0.0.0:1""#, ["[3].external_address", "every interface"]),
        (r#"0.4:7100""#, r#"0.4:7100", listen = "0.0.0.0:0""#, ["agreement.replicas[3].listen", "port 0"]),
        (r#"0.4:7100""#, r#"0.4:7100", http = "10.0.0.4:7100""#, ["agreement.replicas[3].http", "give another"]),
        ("version = 1", "version = '1'", [&line_of("version = 1"), "without quotes"]),
        ("version = 1", "version = 2", [&line_of("version = 1"), "version 1"]),
    ] {
        assert!(TOPOLOGY.contains(old));
        assert!(init(root.path(), TOPOLOGY.replace(old, new)).fails(2, &words).contains("topology.toml"));
        assert!(!root.path().join("out").exists());
    }
}

fn genesis_in(root: &Path) -> Genesis {
    Source::<Genesis>::File(root.join("out/genesis")).load().unwrap()
}

#[test]
fn absurd_parameters_are_refused_by_name_and_units_are_understood() {
    let root = tempfile::tempdir().unwrap();
    let with = |parameters: &str| init(root.path(), format!("{TOPOLOGY}\n[parameters]\n{parameters}\n"));
    for (name, value, cause) in [
        ("quota_bytes", "8", "too little"),
        ("quota_bytes", "0", "too little"),
        ("quota_bytes", "-1", "8GiB"),
        ("quota_bytes", "'1s'", "8GiB"),
        ("quota_bytes", "'99999999TiB'", "too much"),
        ("view_timeout_ms", "1", "too little"),
        ("view_timeout_ms", "1.5", "milliseconds"),
        ("heartbeat_ms", "'2 days'", "too much"),
        ("session_idle_ms", "'8GiB'", "milliseconds"),
        ("pipeline", "'8k'", "whole number"),
    ] {
        with(&format!("{name} = {value}")).fails(2, &[&format!("key `parameters.{name}`"), "line ", cause]);
        assert!(!root.path().join("out").exists());
    }
    with("quota_bytes = '8GiB'\nview_timeout_ms = '1s'\nheartbeat_ms = '0.5s'\ncheckpoint_bytes = '2 MB'").ok();
    // Any other value would be a change.
    with("quota_bytes = 8589934592\nview_timeout_ms = 1000\nheartbeat_ms = 500\ncheckpoint_bytes = 2000000").ok();
    assert!(!root.path().join("out/era-1.toml").exists());
    assert_eq!(with("quota_bytes = 8000000000").text(), "In era 1:\n  quota_bytes becomes 8000000000\n");
    with("quota_bytes = 8").fails(2, &["parameters.quota_bytes", "too little"]);
}

#[test]
fn a_folder_of_the_first_release_keeps_its_genesis_whatever_its_parameters() {
    let root = tempfile::tempdir().unwrap();
    let root = root.path();
    init(root, TOPOLOGY).ok();
    let made = genesis_in(root);
    let parameters = spider_client::proto::Parameters { view_timeout_ms: 1, ..made.parameters().clone() };
    let first = Genesis::new(made.founders().into(), made.admin(), false, parameters).unwrap();
    let first = first.starting_at(Level::FIRST).unwrap();
    fs::write(root.join("out/genesis"), format!("\u{feff}{}", first.to_text())).unwrap();

    init(root, [TOPOLOGY, OREGON, "[parameters]\nview_timeout_ms = 1"].concat()).ok();
    let added = ReplicaConfig::load(root.join("out/oregon-0/replica.toml")).unwrap().genesis.load().unwrap();
    let client = ClientConfig::load(root.join("out/oregon.admin.toml")).unwrap().genesis;
    assert!([genesis_in(root), added, client].iter().all(|genesis| genesis.bytes() == first.bytes()));
}

#[test]
fn a_region_is_added_to_a_folder_that_holds_no_private_key() {
    let root = tempfile::tempdir().unwrap();
    let root = root.path();
    init(root, TOPOLOGY).ok();
    let is_public = |path: &Path| path.ends_with("genesis") || path.to_string_lossy().ends_with(".group.toml");
    contents(root).keys().filter(|path| !is_public(path)).for_each(|path| fs::remove_file(path).unwrap());
    let before = contents(root);

    let said = init(root, [TOPOLOGY, OREGON].concat()).run();
    assert!(said.code == Some(0) && said.stderr.contains("no admin.key"), "{said:?}");
    let added = ReplicaConfig::load(root.join("out/oregon-2/replica.toml")).unwrap();
    assert_eq!(added.genesis.load().unwrap().bytes(), genesis_in(root).bytes());
    let after = contents(root);
    assert!(before.iter().all(|(path, bytes)| after[path] == *bytes));
    assert!(after.keys().all(|path| !path.file_name().unwrap().to_string_lossy().contains("admin")));
}

/// Network namespaces around a bridge, which has a namespace of its own, so the machine's network is left alone.
struct Network(Vec<String>);

impl Network {
    fn new() -> Self {
        let mut network = Self(Vec::new());
        let hub = network.namespace("hub");
        ip(&format!("-n {hub} link add name switch up type bridge"));
        network
    }

    fn namespace(&mut self, name: &str) -> String {
        let name = format!("spider-test-{}-{name}", std::process::id());
        ip(&format!("netns add {name}"));
        self.0.push(name.clone());
        name
    }

    fn machine(&mut self, name: &str, address: &str) -> String {
        let (machine, hub, port) = (self.namespace(name), &self.0[0], self.0.len());
        ip(&format!("-n {hub} link add name port{port} up master switch type veth peer name eth0 netns {machine}"));
        for setting in [&format!("address add {address}/8 dev eth0"), "link set eth0 up", "link set lo up"] {
            ip(&format!("-n {machine} {setting}"));
        }
        machine
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.0.iter().for_each(|name| _ = Command::new("ip").args(["netns", "delete", name]).status());
    }
}

fn ip(words: &str) {
    assert!(Command::new("ip").args(words.split(' ')).status().unwrap().success(), "ip {words}");
}

#[test]
#[ignore = "needs root and iproute2, to make network namespaces"]
fn a_cluster_made_by_init_serves_from_separate_network_namespaces() {
    let (_slot, root, mut network) = (Slot::take(), tempfile::tempdir().unwrap(), Network::new());
    let root = root.path();
    let desk = network.machine("desk", "10.9.0.1");
    let admin = |region: &str, words: &str| {
        Spider::wrapped(
            &["ip", "netns", "exec", &desk],
            &format!("{words} --timeout 3m --config out/{region}.admin.toml"),
        )
        .in_folder(root)
    };
    let mut replicas: Vec<Running> = Vec::new();
    let mut roll_out = |topology: String, groups: &[&str]| {
        for line in init(root, topology).text().lines().skip(1 + replicas.len()) {
            let [name, _, address] = line.split_whitespace().collect::<Vec<_>>()[..] else { panic!("{line}") };
            let machine = network.machine(name, address.split(':').next().unwrap());
            // A replica's folder is all that its machine gets.
            fs::rename(root.join("out").join(name), root.join(name)).unwrap();
            let replica = Spider::wrapped(&["ip", "netns", "exec", &machine], "replica --config")
                .arg(root.join(name).join("replica.toml"));
            replicas.push(replica.start(&root.join(name).join("log")));
        }
        for group in groups {
            admin("virginia", &format!("group add out/{group}.group.toml")).ok();
        }
        eventually("the cluster is healthy", || {
            Some(admin("virginia", "status").json()).filter(|status| status["healthy"] == true).ok_or("it is not")
        })
    };
    roll_out(TOPOLOGY.into(), &["virginia", "tokyo"]);
    admin("virginia", "put key value").ok();
    assert_eq!(admin("tokyo", "get key").text(), "value");

    let status = roll_out([TOPOLOGY, OREGON].concat(), &["tokyo", "oregon"]);
    assert_eq!(status["groups"].as_array().unwrap().len(), 3);
    assert_eq!(admin("oregon", "get key --weak").text(), "value");
}
