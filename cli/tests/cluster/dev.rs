//! `spider dev` itself: its command, its folder, its ports and its processes.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::{Pid, Signal};
use spider_replica::ReplicaConfig;

use crate::harness::{Cluster, Slot, files_under, spider, wait_until};

/// A process whose parent has died can stay a zombie for as long as the system's first process lets it.
fn is_alive(pid: Pid) -> bool {
    match fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_nonzero())) {
        Ok(stat) => !stat.contains(") Z "),
        Err(_) if cfg!(target_os = "linux") => false,
        Err(_) => {
            let state = Command::new("ps")
                .args(["-o", "stat=", "-p", &pid.as_raw_nonzero().to_string()])
                .output()
                .unwrap()
                .stdout;
            !matches!(state.trim_ascii().first(), None | Some(b'Z'))
        }
    }
}

#[test]
fn a_command_runs_as_a_client_of_the_first_region_and_gives_its_exit_code() {
    let (_slot, root) = (Slot::take(), tempfile::tempdir().unwrap());
    // Longer than a socket's path may be, and hostile to a shell.
    let dir = root.path().join(format!("it's $a \"folder\" {}", "x".repeat(120)));
    let dev = |script: &str| {
        spider("dev --regions oregon --dir").arg(&dir).arg("--").arg("sh").arg("-c").arg(script).in_folder(root.path())
    };
    assert_eq!(dev("spider put --timeout 3m greeting hello >&2 && exit 7").run().code, Some(7));
    let script =
        r#"spider dev add-region tokyo >&2 && . "$SPIDER_DEV_DIR/tokyo.env" && spider get --timeout 3m greeting"#;
    assert_eq!(dev(script).text(), "hello");

    spider("dev --faults 2 --dir").arg(&dir).fails(2, &["--faults", "another --dir"]);
    spider("dev add-region seoul --dir").arg(&dir).fails(4, &["no `spider dev` is running"]);
    spider("dev --dir").arg(&dir).arg("--").arg("no-such-program").fails(2, &["no-such-program"]);

    let files = files_under(&dir);
    let secrets: Vec<_> =
        files.iter().filter(|path| String::from_utf8_lossy(&fs::read(path).unwrap()).contains("PRIVATE KEY")).collect();
    assert_eq!(secrets.len(), 10 + 1 + 2, "ten replicas, the admin and its two configs: {secrets:?}");
    assert!(secrets.iter().all(|path| fs::metadata(path).unwrap().permissions().mode() & 0o777 == 0o600));
    assert!(!files.iter().any(|path| path.ends_with("first_start")));
}

#[test]
fn no_process_outlives_dev_however_it_ends() {
    let mut cluster = Cluster::start("--regions virginia");
    cluster.command("dev add-region tokyo").ok();
    for signal in [Signal::KILL, Signal::TERM] {
        cluster.kill("virginia-1");
        cluster.revive("virginia-1");
        cluster.signal("tokyo-0", Signal::STOP);
        let names = cluster.replicas().into_iter().chain(["virginia-gateway".into(), "tokyo-gateway".into()]);
        let pids: Vec<Pid> = names.map(|name| cluster.pid(&name)).collect();
        assert!(pids.len() == 12 && pids.iter().all(|pid| is_alive(*pid)));
        cluster.signal_dev(signal);
        wait_until("every process has ended", || !pids.iter().any(|pid| is_alive(*pid)));
        cluster.resume();
    }
}

#[test]
fn a_port_that_was_taken_while_dev_was_stopped_is_replaced() {
    let mut cluster = Cluster::start("--regions virginia");
    cluster.spider("virginia", "put key value").ok();
    cluster.stop();
    let listen =
        |cluster: &Cluster, name: &str| ReplicaConfig::load(cluster.path(name).join("replica.toml")).unwrap().listen;
    let squatted =
        ["agreement-0", "agreement-2", "virginia-0", "virginia-1"].map(|name| (name, listen(&cluster, name)));
    // Should a bind fail, something else has taken the port, which serves as well.
    let _squatters = squatted.map(|(_, address)| TcpListener::bind(address));
    cluster.resume();
    assert!(squatted.iter().all(|(name, address)| listen(&cluster, name) != *address));
    assert_eq!(cluster.spider("virginia", "get key").text(), "value");
    cluster.wait_until_healthy();
}

#[test]
fn a_folder_or_a_data_directory_in_use_is_refused_and_left_alone() {
    let cluster = Cluster::start("--regions virginia");
    cluster.command("dev").fails(2, &["in use"]);
    let pid = cluster.pid("virginia-0");
    cluster.command("replica --config .spider/virginia-0/replica.toml").fails(2, &["data", "in use"]);
    assert_eq!(cluster.pid("virginia-0"), pid);

    cluster.kill("virginia-1");
    cluster.kill("virginia-2");
    let mut stranger = ReplicaConfig::load(cluster.path("virginia-1/replica.toml")).unwrap();
    stranger.data_dir = cluster.path("virginia-2/data");
    stranger.save(cluster.root().join("stranger.toml")).unwrap();
    cluster.command("replica --config stranger.toml").fails(2, &["belongs to replica"]);
}
