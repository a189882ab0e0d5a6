//! Three members of etcd with a larger quota and otherwise its default settings, which sync every write.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::child::{Child, last_lines};
use super::{Process, QUOTA_BYTES};
use crate::load::EtcdClient;

const MEMBERS: usize = 3;
/// Runs its arguments, prints their pid, and kills them when its input ends.
const LEASH: &str = r#"trap '' TERM; "$@" >&2 & echo $!; read -r _; kill -9 $!; wait"#;

pub struct Etcd {
    pub leader: SocketAddr,
    pub version: String,
    pub processes: Vec<Process>,
    _members: Vec<Child>,
    _dir: TempDir,
}

impl Etcd {
    pub async fn start(program: &Path, dir: TempDir) -> Result<Self> {
        let shown = program.display();
        ensure!(program.is_file(), "there is no etcd at {shown}; run `tests/kube/cluster tools`, or pass --etcd");
        let ports = free_ports(2 * MEMBERS)?;
        let (clients, peers) = ports.split_at(MEMBERS);
        let cluster: Vec<_> = peers.iter().enumerate().map(|(index, peer)| format!("m{index}=http://{peer}")).collect();
        let (mut members, mut processes) = (Vec::new(), Vec::new());
        for (index, (client, peer)) in clients.iter().zip(peers).enumerate() {
            let mut command = Command::new("sh");
            command.args(["-c", LEASH, "sh"]).arg(program).current_dir(&dir).args([
                format!("--name=m{index}"),
                format!("--data-dir=m{index}"),
                format!("--listen-client-urls=http://{client}"),
                format!("--advertise-client-urls=http://{client}"),
                format!("--listen-peer-urls=http://{peer}"),
                format!("--initial-advertise-peer-urls=http://{peer}"),
                format!("--initial-cluster={}", cluster.join(",")),
                format!("--quota-backend-bytes={QUOTA_BYTES}"),
                "--log-level=error".into(),
            ]);
            let (member, pid) = Child::start(&mut command, &dir.path().join(format!("m{index}.log"))).await?;
            members.push(member);
            processes.push(Process { name: format!("member-{index}"), pid: pid.parse()? });
        }
        let started = Instant::now();
        loop {
            for (index, &leader) in clients.iter().enumerate() {
                if let Ok(Ok(Some(version))) = tokio::time::timeout(Duration::from_secs(2), leads(leader)).await {
                    processes[index].name += " (leader)";
                    return Ok(Self { leader, version, processes, _members: members, _dir: dir });
                }
            }
            ensure!(started.elapsed().as_secs() < 30, "etcd has no leader: {}", last_lines(&dir.path().join("m0.log")));
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    pub async fn has_kept_its_leader(&self) -> Result<bool> {
        Ok(leads(self.leader).await?.is_some())
    }
}

/// The member's version, if it is the leader.
async fn leads(member: SocketAddr) -> Result<Option<String>> {
    let status = EtcdClient::connect(member).await?.status().await?;
    Ok(status.header.is_some_and(|header| header.member_id == status.leader).then_some(status.version))
}

fn free_ports(count: usize) -> std::io::Result<Vec<SocketAddr>> {
    let listeners = (0..count).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<Vec<_>, _>>()?;
    listeners.iter().map(TcpListener::local_addr).collect()
}
