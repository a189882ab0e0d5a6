//! A deployment of `spider dev`.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use rustix::process::{Pid, Signal, kill_process};
use spider_client::kv::Store;
use spider_client::{Client, PrivateKey, proto};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::child::Child;
use super::{Process, QUOTA_BYTES};
use crate::load::Target;

/// Hundreds of TLS handshakes at once would run out of time on cores that all replicas share.
const CONNECTING: usize = 10;
const LIES: &str = "lies";

pub struct Spider {
    program: PathBuf,
    _dev: Child,
    dir: TempDir,
}

impl Spider {
    /// Returns once every group serves. `options` are those of `spider dev`.
    pub async fn start(program: &Path, dir: TempDir, options: &str) -> Result<Self> {
        let mut command = Command::new(program);
        command.args(["dev", "--timeout", "60s", "--dir"]).arg(dir.path()).args(options.split_whitespace());
        command.arg(format!("--set=quota_bytes={QUOTA_BYTES}")).env("SPIDER_LIES_IN", dir.path().join(LIES));
        command.args(["--", "sh", "-c", "echo ready; exec cat"]);
        let (dev, _) = Child::start(&mut command, &dir.path().join("dev.log")).await?;
        Ok(Self { program: program.into(), _dev: dev, dir })
    }

    pub async fn add_region(&self, region: &str) -> Result<()> {
        let mut command = tokio::process::Command::new(&self.program);
        command.args(["dev", "add-region", region, "--dir"]).arg(self.dir.path()).kill_on_drop(true);
        let output = command.output().await?;
        ensure!(output.status.success(), "cannot add {region}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }

    /// Only a program with the `lying` feature takes notice.
    pub fn tell_to_lie(&self, replica: &str, lies: &str) -> Result<()> {
        fs::create_dir_all(self.dir.path().join(LIES))?;
        Ok(fs::write(self.dir.path().join(LIES).join(replica), lies)?)
    }

    pub fn kill(&self, replica: &str) -> Result<()> {
        let process = self.processes()?.into_iter().find(|process| process.name == replica);
        let pid = process.and_then(|process| Pid::from_raw(process.pid as i32));
        Ok(kill_process(pid.with_context(|| format!("{replica} does not run"))?, Signal::KILL)?)
    }

    pub fn admin(&self, region: &str) -> Result<Client> {
        Ok(Client::from_file(self.dir.path().join(format!("{region}.admin.toml")))?)
    }

    pub fn rust_client(&self, region: &str) -> Result<Target> {
        Ok(Target::Rust(Store::new(self.admin(region)?)))
    }

    /// Clients that each have their own key, session and links.
    pub async fn new_clients(&self, region: &str, count: usize) -> Result<Vec<Target>> {
        let admin = &self.admin(region)?;
        let register = |index| async move {
            let mut config = admin.config().clone();
            config.key = PrivateKey::generate();
            let entry = proto::Client {
                name: format!("{region}-client-{index}"),
                key: config.key.public_key().to_bytes(),
                region: region.into(),
                rights: Some(proto::Rights { admin: true, ..Default::default() }),
                ..Default::default()
            };
            admin.put_client(entry).await.map(|_| config)
        };
        let configs = try_join_all((0..count).map(register)).await.context("cannot register the clients")?;
        // Once the region's group has executed a later write, it knows them.
        Store::new(admin.clone()).put("registered", region.to_string()).await?;
        let connect = |config| async {
            let store = Store::new(Client::new(config)?.with_timeout(Duration::from_secs(20)));
            store.put("connected", "").await.context("a new client cannot write")?;
            anyhow::Ok(Target::Rust(store))
        };
        stream::iter(configs).map(connect).buffered(CONNECTING).try_collect().await
    }

    pub fn gateway(&self, region: &str) -> Result<SocketAddr> {
        address(&self.dir.path().join("dev.toml"), &["gateways", region, "listen"])
    }

    /// The replicas and gateways, by name.
    pub fn processes(&self) -> Result<Vec<Process>> {
        let mut processes = Vec::new();
        for folder in fs::read_dir(&self.dir)? {
            let folder = folder?;
            if let Ok(pid) = fs::read_to_string(folder.path().join("pid")) {
                processes.push(Process { name: folder.file_name().display().to_string(), pid: pid.trim().parse()? });
            }
        }
        processes.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(processes)
    }

    /// The leader's name, by the word of the first agreement replica.
    pub async fn leader(&self) -> Result<String> {
        let status = self.admin("virginia")?.status().await?;
        let mut reports = status.agreement.into_iter().filter_map(|report| report.status.ok()?.agreement);
        Ok(reports.next().context("no agreement replica gave its status")?.leader)
    }

    /// What replicas have sent to replicas of other regions so far.
    pub async fn wide_area_bytes(&self) -> Result<f64> {
        let mut bytes = 0.0;
        for replica in self.processes()?.iter().filter(|process| process.is_replica()) {
            let config = self.dir.path().join(&replica.name).join("replica.toml");
            let (mut stream, mut page) = (TcpStream::connect(address(&config, &["http"])?).await?, String::new());
            stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
            stream.read_to_string(&mut page).await?;
            bytes += wide_area_bytes(&page).with_context(|| format!("{} shows no wide-area bytes", replica.name))?;
        }
        Ok(bytes)
    }
}

fn address(file: &Path, keys: &[&str]) -> Result<SocketAddr> {
    let document = toml::Value::Table(fs::read_to_string(file)?.parse()?);
    let text = keys.iter().try_fold(&document, |value, key| value.get(key)).and_then(toml::Value::as_str);
    Ok(text.with_context(|| format!("{} has no {}", file.display(), keys.join(".")))?.parse()?)
}

fn wide_area_bytes(metrics: &str) -> Option<f64> {
    let parts = ["spider_sent_bytes_total{", r#"to="replica""#, r#"wide_area="true""#];
    let lines = metrics.lines().filter(|line| parts.iter().all(|part| line.contains(part)));
    lines.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).reduce(|a, b| a + b)
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_bytes_to_replicas_of_other_regions_count() {
        let page = r#"spider_sent_bytes_total{to="replica",to_region="tokyo",wide_area="true"} 100.0
spider_sent_bytes_total{to="replica",to_region="oregon",wide_area="true"} 20
spider_sent_bytes_total{to="client",to_region="tokyo",wide_area="true"} 3
spider_sent_bytes_total{to="replica",to_region="virginia",wide_area="false"} 4"#;
        assert_eq!((super::wide_area_bytes(page), super::wide_area_bytes("")), (Some(120.0), None));
    }
}
