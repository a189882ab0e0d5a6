//! `spider client`, and clients that the cluster must turn away.

use std::fs;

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

#[test]
fn a_revoked_key_is_not_added_again_at_any_level() {
    for options in ["--level 1", ""] {
        let cluster = Cluster::start(&format!("--regions virginia {options}"));
        let admin = |words: &str| cluster.spider("virginia", words);
        admin("client add web --write web/").ok();
        fs::copy(cluster.root().join("web.client.toml"), cluster.root().join("leaked.toml")).unwrap();
        admin("client remove web").ok();
        admin("client add web --write web/").fails(3, &["web.client.toml is revoked", "delete the file"]);
        admin("client add other --write web/ --out leaked.toml").fails(3, &["leaked.toml is revoked"]);

        if options.is_empty() {
            let leaked = ClientConfig::load(cluster.root().join("leaked.toml")).unwrap().key.public_key();
            admin(&format!("client add web --write web/ --key {leaked}")).fails(3, &["key"]);
        }

        fs::remove_file(cluster.root().join("web.client.toml")).unwrap();
        admin("client add web --write web/").ok();
        admin("put web/key value --config web.client.toml").ok();
        admin("put web/key stolen --config leaked.toml").fails(3, &["revoked"]);

        // What an `add` leaves whose outcome was unknown.
        let mut unsent = ClientConfig::load(cluster.config("virginia")).unwrap();
        unsent.key = PrivateKey::generate();
        unsent.save(cluster.root().join("late.client.toml")).unwrap();
        assert_eq!(admin("client add late --read web/").json()["key"], unsent.key.public_key().to_string());
    }
}

#[test]
fn options_may_come_first_and_a_region_without_replicas_gets_a_warning() {
    let cluster = Cluster::start("");
    let warning = |words: &str| {
        let ran = cluster.spider("virginia", words).run();
        assert_eq!(ran.code, Some(0), "{ran:?}");
        ran.stderr
    };
    let misspelt = warning("client add typo --region tokio --read web/");
    assert!(
        misspelt.contains(r#"no replica is in region "tokio""#) && misspelt.contains("tokyo, virginia"),
        "{misspelt}"
    );
    assert_eq!(warning("client add web --region tokyo --write web/"), "");

    cluster.command("--config web.client.toml --timeout=3m put web/key value").ok();
    assert_eq!(cluster.command("--timeout 3m --config=web.client.toml get web/key").text(), "value");
    cluster.command("--config web.client.toml --timeout 3m get secret").fails(3, &["permission denied"]);
    for format in ["-o json", "-ojson", "--output json"] {
        assert!(cluster.command(&format!("{format} --timeout 3m group list")).text().starts_with('{'));
    }
}

/// The steps of "A lost or leaked admin key" in docs/machines.md.
#[test]
fn a_spare_admin_replaces_the_first_and_undoes_what_a_thief_added() {
    let cluster = Cluster::start("--regions virginia");
    let first = |words: &str| cluster.spider("virginia", words);
    let spare = |words: &str| first(words).arg("--config=spare.client.toml");
    first("client remove admin").fails(3, &["last admin"]);
    first("client add spare --admin").ok();
    first("client add backdoor --admin").ok();

    spare("client remove admin").ok();
    first("client add again --admin").fails(3, &["revoked"]);
    assert!(spare("client list").text().contains("backdoor"));
    spare("client remove backdoor").ok();
    first("group list --config backdoor.client.toml").fails(3, &["revoked"]);
    assert_eq!(spare("group list").json()["groups"].as_array().unwrap().len(), 1);
    spare("client add admin --admin").ok();
    first("put key value --config admin.client.toml").ok();
    first("put key stolen").fails(3, &["revoked"]);

    // With no admin left, a client that reads everything can still save the data.
    spare("client add reader --read=").ok();
    first("backup rescue.backup --config reader.client.toml").ok();
}
