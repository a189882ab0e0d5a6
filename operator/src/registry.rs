//! The operator as an admin client of one cluster.

use std::sync::Arc;
use std::time::{Duration, Instant};

use spider_client::proto::{self, Directory, Member, RefusalCode, Registry, ReplicaStatus};
use spider_client::{Client, ClientConfig, Error, Status};
use tracing::info;

use crate::api::AGREEMENT;
use crate::conditions::{Problem, Result};

/// `Describe` is ordered like a write, so its answer is reused for this long unless the directory has moved on.
const MAX_AGE: Duration = Duration::from_secs(30);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
const DIRECTORY_TIMEOUT: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub enum Command {
    AddGroup(proto::Group),
    RemoveGroup { name: String, incarnation: u64 },
    PutClient(proto::Client),
    RemoveClient(String),
    SetAddress(Member),
    SetZ(Option<u32>),
}

/// It lives from pass to pass.
pub struct Admin {
    client: Client,
    described: Option<(Instant, Arc<Registry>)>,
    /// Why the agreement group cannot be asked in this pass. It saves each resource a timeout of its own.
    outage: Option<Problem>,
    status: Option<Option<Status>>,
}

impl Admin {
    /// Starts a pass. The connection of the last one is kept if its config still holds.
    pub fn resume(slot: &mut Option<Self>, config: ClientConfig) -> Result<&mut Self> {
        let admin = match slot.take().filter(|admin| admin.client.config().to_toml() == config.to_toml()) {
            Some(admin) => Self { outage: None, status: None, ..admin },
            None => {
                let client = Client::new(config).map_err(problem)?.with_timeout(COMMAND_TIMEOUT);
                Self { client, described: None, outage: None, status: None }
            }
        };
        Ok(slot.insert(admin))
    }

    pub fn report_outage(&mut self, outage: Problem) {
        self.described = None;
        self.outage = Some(outage);
    }

    pub fn outage(&self) -> Option<&Problem> {
        self.outage.as_ref()
    }

    /// Makes the next `registry` ask again.
    pub fn forget(&mut self) {
        self.described = None;
    }

    /// The registry, no older than this operator's last command.
    pub async fn registry(&mut self) -> Result<Arc<Registry>> {
        if let Some(outage) = &self.outage {
            return Err(outage.clone());
        }
        if let Some((_, registry)) = self.described.clone().filter(|(at, _)| at.elapsed() < MAX_AGE) {
            let version = |directory: Option<&Directory>| directory.map(|directory| directory.version);
            if version(self.directory().await.as_ref()) <= version(registry.directory.as_ref()) {
                return Ok(registry);
            }
        }
        let registry = self.client.describe().await.map_err(problem).inspect_err(|problem| {
            self.report_outage(problem.clone());
        })?;
        Ok(self.described.insert((Instant::now(), Arc::new(registry))).1.clone())
    }

    /// The certified directory. It needs no agreement group, and may be stale: what it lacks may exist all the same.
    pub async fn directory(&self) -> Option<Directory> {
        self.client.with_timeout(DIRECTORY_TIMEOUT).directory().await.ok().map(|certified| certified.directory)
    }

    pub async fn submit(&mut self, command: Command) -> Result {
        self.described = None;
        let client = &self.client;
        let (what, outcome) = match command {
            Command::AddGroup(group) => {
                (format!("add group {}/{}", group.name, group.incarnation), client.add_group(group).await)
            }
            Command::RemoveGroup { name, incarnation } => {
                (format!("remove group {name}/{incarnation}"), client.remove_group(&name, incarnation, false).await)
            }
            Command::PutClient(entry) => (format!("put client {}", entry.name), client.put_client(entry).await),
            Command::RemoveClient(name) => (format!("remove client {name}"), client.remove_client(&name).await),
            Command::SetAddress(member) => {
                (format!("set the address of {}", member.name), client.set_address(member).await)
            }
            Command::SetZ(z) => ("set z".into(), client.set_z(z).await),
        };
        let seq = outcome.map_err(problem)?;
        info!(command = what, seq, "agreed");
        Ok(())
    }

    /// All replicas are asked once in a pass.
    pub async fn status(&mut self) -> Option<&Status> {
        if self.status.is_none() {
            self.status = Some(self.client.with_timeout(STATUS_TIMEOUT).status().await.ok());
        }
        self.status.as_ref()?.as_ref()
    }

    /// What a replica says about itself, if it answers.
    pub async fn own_word(&mut self, replica: &str) -> Option<&ReplicaStatus> {
        self.status()
            .await?
            .replicas()
            .find_map(|report| report.status.as_ref().ok().filter(|_| report.member.name == replica))
    }
}

pub const KEY_USED: &str = "KeyUsed";
pub const ONLY_COPY: &str = "OnlyCopy";
pub const UNREACHABLE: &str = "AgreementUnreachable";

fn problem(error: Error) -> Problem {
    match &error {
        Error::Refused(refusal) => match refusal.code() {
            RefusalCode::KeyUsed => Problem::new(KEY_USED, &refusal.message),
            RefusalCode::OnlyCopy => Problem::new(ONLY_COPY, &refusal.message),
            RefusalCode::NameTaken => Problem::new("NameTaken", &refusal.message),
            RefusalCode::UnknownClient | RefusalCode::RevokedClient => Problem::new(
                "KeyRevoked",
                "the cluster does not accept this region's key; list the region in the home SpiderCluster's \
                 joinRegions, and copy its join Secret here again",
            ),
            _ => Problem::new("Refused", &refusal.message),
        },
        Error::Unreachable { failures, .. } | Error::OutcomeUnknown { failures, .. } => {
            let failures = failures.iter().filter(|failure| failure.name.contains(AGREEMENT));
            let failures: String = failures.take(4).map(|failure| format!("; {failure}")).collect();
            Problem::new(UNREACHABLE, format!("the agreement group in the home region does not answer{failures}"))
        }
        _ => Problem::new("Refused", error.to_string().replace("\n ", ";")),
    }
}
