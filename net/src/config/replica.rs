//! `replica.toml`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use spider_core::genesis::Genesis;

use super::values::{Version, check_agreement, check_region};
use super::{AgreementAddress, ConfigError, Document, Source, VERSION, write_private};
use crate::PrivateKey;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// One replica's settings. It is an execution replica unless the genesis has its key, or it `joins_agreement`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReplicaConfig {
    version: Version,
    pub name: String,
    pub region: String,
    /// Where replicas and clients connect.
    pub listen: SocketAddr,
    /// Where `/healthz`, `/readyz` and `/metrics` are served, in plain HTTP.
    pub http: Option<SocketAddr>,
    pub data_dir: PathBuf,
    pub pid_file: Option<PathBuf>,
    /// While this file exists, an agreement replica with no data may start a new history. The replica removes it,
    /// unless it is mounted read-only.
    pub first_start: Option<PathBuf>,
    /// It is a member of an era that `genesis` does not lead to yet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub joins_agreement: bool,
    #[serde(default)]
    pub log_format: LogFormat,
    /// Delays every link as if the regions were as far apart as their names say.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub wan: bool,
    pub key: Source<PrivateKey>,
    pub genesis: Source<Genesis>,
    pub agreement: Vec<AgreementAddress>,
}

impl ReplicaConfig {
    /// A config with every optional setting left out.
    pub fn new(
        name: impl Into<String>,
        region: impl Into<String>,
        listen: SocketAddr,
        data_dir: impl Into<PathBuf>,
        key: Source<PrivateKey>,
        genesis: Source<Genesis>,
        agreement: Vec<AgreementAddress>,
    ) -> Self {
        Self {
            version: Version,
            name: name.into(),
            region: region.into(),
            listen,
            http: None,
            data_dir: data_dir.into(),
            pid_file: None,
            first_start: None,
            joins_agreement: false,
            log_format: LogFormat::Text,
            wan: false,
            key,
            genesis,
            agreement,
        }
    }

    /// Reads and checks the file and those that it names. Its relative paths are anchored at its folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let document = Document::read(path)?;
        document.require_version(VERSION)?;
        let mut config: Self = document.parse()?;
        if config.name.is_empty() {
            return Err(document.error("name", "it is empty; give the replica's name, such as tokyo-0"));
        }
        if config.data_dir.as_os_str().is_empty() {
            return Err(document.error("data_dir", "it is empty; name a folder for this replica alone"));
        }
        for path in [&mut config.data_dir].into_iter().chain(&mut config.pid_file).chain(&mut config.first_start) {
            *path = document.resolve(path);
        }
        let key = config.key.resolve(&document, "key")?.public_key();
        let genesis = config.genesis.resolve(&document, "genesis")?;
        check_region(&document, "region", &config.region, config.wan)?;
        check_agreement(&document, &config.agreement, &genesis, config.wan)?;
        for (founder, founder_key) in genesis.founders().iter().zip(genesis.agreement_keys()) {
            let name = &founder.name;
            let needs_address = genesis.era() == 0 && !config.joins_agreement;
            if needs_address && !config.agreement.iter().any(|entry| entry.name == *name) {
                return Err(document.error("agreement", format_args!("{name:?} is in the genesis; add its address")));
            }
            if *founder_key == key && *name != config.name {
                return Err(document.error("name", format_args!("the genesis names this key {name:?}")));
            }
            if *founder_key != key && *name == config.name && !config.joins_agreement {
                return Err(document.error("key", format_args!("the genesis has another key for {name:?}")));
            }
        }
        Ok(config)
    }

    /// The file's text, with the private key in it if that is inline. It fails on a path that is not UTF-8.
    pub fn to_toml(&self) -> Result<String, ConfigError> {
        toml::to_string(self).map_err(ConfigError::new)
    }

    /// Replaces the file atomically and durably, with mode 0600.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), ConfigError> {
        write_private(path.as_ref(), &self.to_toml()?)
    }
}
