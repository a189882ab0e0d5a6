//! The line that each agreement replica logs for an admin command.

use spider_client::PrivateKey;
use spider_client::proto::{self, Rights};

use crate::harness::{Cluster, block_on, eventually};

#[test]
fn every_agreement_replica_logs_each_admin_command_and_names_stay_text() {
    const HOSTILE: &str = "x\n2026-01-01T00:00:00Z  INFO audit by=\"nobody\" \u{1b}[2J";
    let cluster = Cluster::start("--regions virginia --level 1");
    for words in
        ["client add web --write app/", "client remove web", "group set-z 0", "level raise", "restore --cancel"]
    {
        cluster.spider("virginia", words).ok();
    }
    let (admin, key) = (cluster.client("virginia"), PrivateKey::generate().public_key());
    let rights = Some(Rights { admin: true, ..Rights::default() });
    let client = proto::Client {
        name: HOSTILE.into(),
        key: key.to_bytes(),
        region: HOSTILE.into(),
        rights,
        ..Default::default()
    };
    block_on(admin.put_client(client)).unwrap_err();
    let _ = block_on(admin.remove_group(HOSTILE, 1, false));
    block_on(admin.remove_client("admin")).unwrap_err();

    let (by, key) = (format!("by=\"admin\" key={}", admin.config().key.public_key()), key.to_string());
    let expected: [&[&str]; 9] = [
        &["add-group", "\"virginia\"", "done"],
        &["put-client", "\"web\"", "app/", "done"],
        &["remove-client", "\"web\"", "done"],
        &["set-z", "done"],
        &["raise-level", "done"],
        &["cancel-restore", "done"],
        &["put-client", "\"x\\n2026", &key, "INVALID"],
        &["remove-group", "\"x\\n2026"],
        &["remove-client", "\"admin\"", "LAST_ADMIN"],
    ];
    for replica in (0..4).map(|index| format!("agreement-{index}")) {
        let log = eventually("the last command is logged", || {
            Some(cluster.log(&replica)).filter(|log| log.contains("LAST_ADMIN")).ok_or(&replica)
        });
        for words in expected {
            let is_it = |line: &str| line.contains(&by) && words.iter().all(|word| line.contains(word));
            assert!(log.lines().any(is_it), "{replica} has no line with {words:?}:\n{log}");
        }
        assert!(!log.contains('\u{1b}') && !log.contains("\n2026-01-01") && !log.contains("by=\"nobody\""), "{log}");
    }
}
