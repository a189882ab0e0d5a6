//! `client.toml`.

use std::path::Path;

use serde::{Deserialize, Serialize};
use spider_core::genesis::Genesis;

use super::values::{Version, check_agreement, check_region, text_form};
use super::{AgreementAddress, ConfigError, Document, VERSION, check_address, write_private};
use crate::PrivateKey;

/// All that a client needs, its private key included.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClientConfig {
    version: Version,
    /// Groups of this region are preferred, and its replicas are dialled at their internal addresses.
    pub region: String,
    /// Addresses of local execution replicas, or of one load balancer in front of them. With these the client starts
    /// while the agreement group is out of reach.
    #[serde(default)]
    pub seeds: Vec<String>,
    /// Delays every link as if the regions were as far apart as their names say.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub wan: bool,
    #[serde(with = "text_form")]
    pub key: PrivateKey,
    #[serde(with = "text_form")]
    pub genesis: Genesis,
    #[serde(default)]
    pub agreement: Vec<AgreementAddress>,
}

impl ClientConfig {
    /// A config with no seeds.
    pub fn new(region: impl Into<String>, key: PrivateKey, genesis: Genesis, agreement: Vec<AgreementAddress>) -> Self {
        Self { version: Version, region: region.into(), seeds: Vec::new(), wan: false, key, genesis, agreement }
    }

    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::from_document(&Document::read(path)?)
    }

    pub fn from_toml(text: &str) -> Result<Self, ConfigError> {
        Self::from_document(&Document::from_text("client.toml", text))
    }

    fn from_document(document: &Document) -> Result<Self, ConfigError> {
        document.require_version(VERSION)?;
        let config: Self = document.parse()?;
        check_region(document, "region", &config.region, config.wan)?;
        check_agreement(document, &config.agreement, &config.genesis, config.wan)?;
        for (index, seed) in config.seeds.iter().enumerate() {
            check_address(seed).map_err(|error| document.error(&format!("seeds[{index}]"), error))?;
        }
        if config.seeds.is_empty() && config.agreement.is_empty() {
            return Err(document.error("seeds", "there is no address to dial; give `seeds` or `agreement`"));
        }
        Ok(config)
    }

    /// The file's text, with the private key in it.
    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("a client's config holds only strings, flags and lists")
    }

    /// Replaces the file atomically and durably, with mode 0600.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), ConfigError> {
        write_private(path.as_ref(), &self.to_toml())
    }
}
