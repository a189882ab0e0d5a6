//! `spider client`, and clients that the cluster must turn away.

use spider_client::{ClientConfig, Genesis, PrivateKey};

use crate::harness::Cluster;

#[test]
fn a_client_is_held_to_its_rights_until_it_is_revoked() {
    let cluster = Cluster::start("");
    let admin = |words: &str| cluster.spider("virginia", words);
    let web = |words: &str| admin(words).arg("--config=web.client.toml");
    admin("put config/colour blue").ok();
    admin("client add web --region tokyo --write sessions/ --read config/").ok();

    web("put sessions/1 alice").ok();
    assert_eq!(web("get config/colour").text(), "blue");
    let before = admin("get --prefix").arg("").json();
    for forbidden in
        ["put config/colour red", "put sessions x", "del config/ --prefix", "get secret", "get secret --weak"]
    {
        web(forbidden).fails(3, &["permission denied"]);
    }
    web("client add accomplice --admin").fails(3, &[]);
    assert!(!cluster.root().join("accomplice.client.toml").exists());
    web("group remove tokyo").fails(3, &[]);
    admin("client add web --admin --out other.toml").fails(3, &["web"]);
    assert_eq!(admin("get --prefix").arg("").json(), before);

    admin("client add web --write config/").ok();
    web("put config/colour red").ok();
    web("put sessions/2 bob").fails(3, &["permission denied"]);
    assert!(admin("client list").text().contains("write \"config/\""));

    admin("client remove wbe").fails(3, &["no client \"wbe\""]);
    admin("client remove web").ok();
    web("put config/colour green").fails(3, &["revoked"]);
    assert_eq!(admin("get config/colour").text(), "red");
    assert!(!admin("client list").text().contains("web"));
}

#[test]
fn an_unknown_client_and_a_client_of_another_cluster_are_told_so() {
    let mut cluster = Cluster::start("--regions virginia");
    let config = ClientConfig::load(cluster.config("virginia")).unwrap();
    let (mut unknown, mut foreign) = (config.clone(), config.clone());
    unknown.key = PrivateKey::generate();
    unknown.save(cluster.root().join("unknown.toml")).unwrap();
    let founders = config.genesis.founders().iter().cloned().map(|mut founder| {
        founder.key = PrivateKey::generate().public_key().to_bytes();
        founder
    });
    foreign.genesis =
        Genesis::new(founders.collect(), config.key.public_key(), false, Genesis::default_parameters()).unwrap();
    foreign.save(cluster.root().join("foreign.toml")).unwrap();

    for words in ["put key value", "get key", "get key --weak", "group list"] {
        cluster.spider("virginia", words).arg("--config=unknown.toml").fails(3, &["client"]);
        cluster.spider("virginia", words).arg("--config=foreign.toml").fails(2, &["cluster"]);
    }
    cluster.spider("virginia", "get key").fails(1, &["no key"]);

    cluster.stop();
    for words in ["put key value", "get key", "status", "bench"] {
        cluster.command(words).arg("--timeout=200ms").fails(4, &[]);
    }
}
