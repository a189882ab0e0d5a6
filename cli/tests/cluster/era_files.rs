//! `spider init` on an edited topology, and `spider era propose`.

use std::fs;
use std::path::Path;

use serde_json::json;
use spider_replica::ReplicaConfig;

use crate::etcd::tools::reserve_port;
use crate::harness::{Running, Slot, Spider, eventually, spider};

/// Spider-0E on these ports, each with the rest of its entry.
fn init(root: &Path, replicas: &[(u16, &str)], rest: &str) -> Spider {
    let entries: String =
        replicas.iter().map(|(port, more)| format!("{{ address = '127.0.0.1:{port}'{more} }},")).collect();
    let topology =
        format!("version = 1\n[agreement]\nregion = 'home'\nexecutes = true\nreplicas = [{entries}]\n{rest}");
    fs::write(root.join("topology.toml"), topology).unwrap();
    spider("init --dir out").in_folder(root)
}

fn start(root: &Path, folder: &str) -> Running {
    let folder = root.join("out").join(folder);
    spider("replica --config").arg(folder.join("replica.toml")).start(&folder.join("log"))
}

#[test]
fn an_edited_topology_becomes_an_era_of_six_that_survives_the_loss_of_two() {
    let (_slot, root, reserved) = (Slot::take(), tempfile::tempdir().unwrap(), [(); 7].map(|()| reserve_port()));
    let (root, ports) = (root.path(), reserved.each_ref().map(|(_, port)| *port));
    let admin = |words: &str| spider(&format!("{words} --timeout 3m --config out/home.admin.toml")).in_folder(root);
    let mut places = ports[..4].iter().map(|port| (*port, "")).collect::<Vec<_>>();
    init(root, &places, "").ok();
    let mut founders: Vec<_> = (0..4).map(|seat| start(root, &format!("agreement-{seat}"))).collect();
    admin("put key value").ok();

    places[1] = (ports[4], ", incarnation = 2");
    places.extend([(ports[5], ""), (ports[6], "")]);
    let edited = || init(root, &places, "[parameters]\nquota_bytes = '1MB'");
    let changes = "In era 1:\n  agreement-1 is replaced\n  agreement-4 joins\n  agreement-5 joins\n  quota_bytes becomes 1000000\n";
    assert_eq!(edited().text(), changes);
    let file = fs::read(root.join("out/era-1.toml")).unwrap();
    edited().ok();
    assert_eq!(fs::read(root.join("out/era-1.toml")).unwrap(), file, "a second run has made other keys");

    let mut newcomers = vec![start(root, "era-1/agreement-1"), start(root, "era-1/agreement-4")];
    eventually("it names the newcomer that is missing", || {
        let said = admin("era propose out/era-1.toml --wait 1s").fails(4, &["spider era cancel"]);
        said.contains(&format!("the new agreement-5 (it cannot be reached at 127.0.0.1:{}", ports[6]))
            .then_some(())
            .ok_or(said)
    });
    admin("put key later").ok();
    newcomers.push(start(root, "era-1/agreement-5"));
    for _ in 0..2 {
        assert_eq!(admin("era propose out/era-1.toml").json(), json!({"era": 1, "left": ["agreement-1"]}));
    }
    assert!(founders[1].wait().success() && !root.join("out/agreement-1/replica.key").exists());

    assert!(edited().text().starts_with("REPLICA"));
    let config = ReplicaConfig::load(root.join("out/era-1/agreement-5/replica.toml")).unwrap();
    assert_eq!((config.genesis.load().unwrap().era(), config.agreement.len()), (1, 6));
    drop((founders.remove(0), newcomers.remove(0)));
    admin("put other value").ok();
    assert_eq!(admin("get key").text(), "later");

    // A replica that moves up the list would take another's place.
    places.remove(2);
    init(root, &places, "").ok();
    admin("era propose out/era-2.toml").fails(2, &["agreement-2 would get the address of agreement-3"]);
}

#[test]
fn a_bad_era_file_is_refused_with_its_key_before_anything_is_sent() {
    let root = tempfile::tempdir().unwrap();
    let (root, places) = (root.path(), [(1, ""), (2, ""), (3, ""), (4, "")]);
    init(root, &places, "incarnation = 2").fails(2, &["first incarnation"]);
    init(root, &places, "").ok();
    init(root, &places, "incarnation = 2").ok();
    let text = fs::read_to_string(root.join("out/era-1.toml")).unwrap();
    for (old, new, cause) in [
        ("era = 1", "era = 0", "key `era`"),
        ("era = 1", "eras = 1", "did you mean `era`"),
        ("cluster = \"", "cluster = \"0", "another cluster"),
        ("127.0.0.1:3", "0.0.0.0:3", "replicas[2].address"),
        ("key = \"", "key = \"x", "replicas[0].key"),
        ("region = \"home\"", "", "`region` is missing"),
    ] {
        assert!(text.contains(old), "{old}");
        fs::write(root.join("bad.toml"), text.replace(old, new)).unwrap();
        spider("era propose bad.toml --config out/home.admin.toml").in_folder(root).fails(2, &["bad.toml", cause]);
    }
}
