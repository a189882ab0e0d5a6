//! Bad arguments and bad files, which need no cluster.

use std::fs;

use crate::harness::spider;

#[test]
fn bad_options_of_dev_are_refused_before_anything_is_created() {
    let root = tempfile::tempdir().unwrap();
    for (options, cause) in [
        ("--faults 0", "1 to 10"),
        ("--faults 99999999999", "1 to 10"),
        ("--regions tokyo,tokyo", "twice"),
        ("--regions ../outside", "cannot name a region"),
        ("--regions virginia,,tokyo", "cannot name a region"),
        ("--regions agreement", "agreement group's name"),
        ("--regions atlantis --wan", "sao-paulo"),
        ("--channel tcp", "rc, sc"),
        ("--groups oregon", "not in --regions"),
        ("--agreement a,b,c,d --faults 2", "--faults"),
        ("--agreement a,b,c,d,e --heavy a", "2f are heavy"),
        ("--place tokyo-3=seoul", "tokyo-3"),
        ("--set pipelin=4", "did you mean `pipeline`"),
        ("--set pipeline=0", "from 1 to 64"),
        ("--set pipeline", "NAME=NUMBER"),
        ("--set quota_bytes=8", "`quota_bytes`: 8 bytes is too little"),
        ("--set view_timeout_ms=1", "`view_timeout_ms`: 1 ms is too little"),
        ("--set heartbeat_ms=soon", "`heartbeat_ms`"),
        ("--timeout 0", "above zero"),
    ] {
        spider(&format!("dev {options} -- true")).in_folder(&root).fails(2, &[cause]);
        assert_eq!(fs::read_dir(&root).unwrap().count(), 0, "{options}");
    }
}

#[test]
fn p6_dev_refuses_five_or_six_agreement_replicas_at_level_1() {
    let root = tempfile::tempdir().unwrap();
    for regions in ["a,b,c,d,e", "a,b,c,d,e,f"] {
        spider(&format!("dev --level 1 --agreement {regions} -- true")).in_folder(&root).fails(2, &["4, 7, 10"]);
    }
}

#[test]
fn a_missing_or_bad_config_is_named_with_its_key_and_line() {
    let root = tempfile::tempdir().unwrap();
    spider("get key").in_folder(&root).fails(2, &["--config", "SPIDER_CONFIG", "spider dev"]);
    spider("get key").env("SPIDER_CONFIG", root.path().join("absent.toml")).fails(2, &["absent.toml"]);
    fs::write(root.path().join("bad.toml"), "version = 1\n\nregoin = \"tokyo\"\n").unwrap();
    for command in ["get key", "status", "replica"] {
        spider(&format!("{command} --config bad.toml"))
            .in_folder(&root)
            .fails(2, &["bad.toml", "line 3", "regoin", "`region`"]);
        spider(&format!("--config bad.toml {command}")).in_folder(&root).fails(2, &["bad.toml", "line 3"]);
    }
}

#[test]
fn every_command_has_help_with_an_example_and_a_completion() {
    let help = spider("--help").text();
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let commands: Vec<_> =
        listed.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help").collect();
    assert!(commands.contains(&"bench"));
    let scripts = ["bash", "zsh", "fish"].map(|shell| spider("completions").arg(shell).text());
    for command in commands {
        assert!(spider(command).arg("--help").text().contains("Example"), "{command}");
        assert!(scripts.iter().all(|script| script.contains(command)), "{command}");
    }
}
