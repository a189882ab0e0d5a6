//! `spider level`, among replicas of this release. `upgrade` mixes them with the first release's.

use serde_json::{Value, json};

use crate::harness::{Cluster, Load, spider};

/// The level in force on each replica that answers.
pub fn levels_of_replicas(shown: &Value) -> Vec<u64> {
    let replicas = shown["groups"].as_array().unwrap().iter().flat_map(|group| group["replicas"].as_array().unwrap());
    replicas.filter_map(|replica| replica["level"].as_u64()).collect()
}

fn assert_raises_under_load(options: &str) {
    let mut cluster = Cluster::start(&format!("--level 1 --regions virginia {options}"));
    cluster.wait_until_healthy();
    let shown = cluster.spider("virginia", "level").json();
    assert_eq!((&shown["level"], &shown["can_raise"]), (&json!(1), &json!(true)), "{shown}");
    let load = Load::start(&cluster, &["virginia"]);
    load.advance(3);
    let raised = cluster.spider("virginia", "level raise").json();
    assert_eq!(raised, json!({"level": 2, "raised": true, "left_behind": []}));
    assert_eq!(levels_of_replicas(&cluster.spider("virginia", "level").json()), vec![2; cluster.replicas().len()]);
    load.advance(3);
    load.finish();
    assert_eq!(cluster.spider("virginia", "level raise").json()["raised"], false);

    cluster.kill_everything();
    cluster.resume();
    assert!(cluster.spider("virginia", "level").text().starts_with("The cluster is at level 2"));
    cluster.assert_replicas_agree();
}

#[test]
fn a_raise_under_load_fails_no_write_and_outlives_a_restart() {
    assert_raises_under_load("");
}

#[test]
fn an_agreement_group_that_executes_is_raised_too() {
    assert_raises_under_load("--agreement-executes");
}

#[test]
fn a_raise_names_who_is_missing_and_force_overrides_only_f_of_a_group() {
    let mut cluster = Cluster::start_corruptible("--level 1 --regions virginia");
    cluster.spider("virginia", "client add local --region-admin").ok();
    cluster.spider("virginia", "level raise --config local.client.toml").fails(3, &["only an admin"]);

    cluster.tell_to_lie("agreement-2", "support");
    ["virginia-1", "virginia-2"].into_iter().for_each(|name| cluster.kill(name));
    let named = ["agreement-2: it gave no valid statement", "virginia-1: it is unreachable", "virginia-2"];
    let refusal = cluster.spider("virginia", "level raise --force").fails(3, &named);
    assert!(refusal.contains("at most 1 of group virginia"), "{refusal}");
    cluster.revive("virginia-1");
    cluster.spider("virginia", "put key value").ok();
    cluster.spider("virginia", "level raise").fails(3, &["agreement-2", "virginia-2", "pass --force"]);
    let shown = cluster.spider("virginia", "level").json();
    assert_eq!((&shown["level"], &shown["can_raise"]), (&json!(1), &json!(false)));

    let raised = cluster.spider("virginia", "level raise --force").json();
    assert_eq!(raised, json!({"level": 2, "raised": true, "left_behind": ["agreement-2", "virginia-2"]}));
    cluster.revive("virginia-2");
    cluster.assert_replicas_agree();
}

#[test]
fn a_new_folder_starts_at_the_newest_level_and_keeps_it() {
    let mut cluster = Cluster::start("--regions virginia");
    assert_eq!(cluster.spider("virginia", "level").json()["level"], 2);
    cluster.stop();
    cluster.command("dev --level 1").fails(2, &["began at level 2"]);
    ["0", "3", "two"].into_iter().for_each(|level| _ = spider("dev --level").arg(level).fails(2, &["from 1 to 2"]));
}
