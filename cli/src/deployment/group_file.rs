//! The public facts of an execution group, which `spider group add` reads.

use std::path::Path;

use serde::{Deserialize, Serialize};
use spider_client::proto::{ChannelKind, Group, Member};
use spider_client::{ConfigError, PublicKey};
use spider_net::config::{Document, check_dialable};

use super::topology::{Replica, first_incarnation};
use super::{Place, Region, VERSION};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Channel {
    /// Receiver-collected: every sender sends to every receiver, for the least CPU
    #[default]
    Rc,
    /// Sender-collected: one certified copy for each receiver, for the least wide-area traffic
    Sc,
}

impl From<ChannelKind> for Channel {
    fn from(kind: ChannelKind) -> Self {
        if kind == ChannelKind::SenderCollected { Self::Sc } else { Self::Rc }
    }
}

impl Channel {
    pub fn name(self) -> &'static str {
        if self == Self::Sc { "sc" } else { "rc" }
    }

    fn kind(self) -> ChannelKind {
        if self == Self::Sc { ChannelKind::SenderCollected } else { ChannelKind::ReceiverCollected }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GroupFile {
    version: u32,
    name: String,
    region: String,
    #[serde(default = "first_incarnation")]
    incarnation: u64,
    #[serde(default)]
    channel: Channel,
    replicas: Vec<Entry>,
}

/// A replica, here or in an era file.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Entry {
    name: String,
    key: String,
    pub region: Option<String>,
    address: String,
    external_address: Option<String>,
    /// Only an era's members have these two.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub heavy: bool,
    pub incarnation: Option<[u64; 2]>,
}

impl Entry {
    pub fn new(Replica { name, place, .. }: Replica, key: &PublicKey) -> Self {
        let Place { region, address, external_address, heavy, .. } = place.clone();
        Self { name, key: key.to_string(), region, address, external_address, heavy, incarnation: None }
    }

    /// `region` is its group's.
    pub fn member(self, document: &Document, index: usize, region: &str) -> Result<Member, ConfigError> {
        let flaw = |field: &str, message: String| document.error(&format!("replicas[{index}].{field}"), message);
        let key = self.key.parse::<PublicKey>().map_err(|error| flaw("key", error.to_string()))?;
        check_dialable(&self.address).map_err(|error| flaw("address", error))?;
        let external_address = self.external_address.as_deref();
        external_address.map_or(Ok(()), check_dialable).map_err(|error| flaw("external_address", error))?;
        Ok(Member {
            name: self.name,
            key: key.to_bytes(),
            region: self.region.unwrap_or_else(|| region.into()),
            address: self.address,
            external_address: self.external_address.unwrap_or_default(),
        })
    }
}

impl GroupFile {
    pub(super) fn text(region: &Region, keys: &[PublicKey]) -> String {
        let file = Self {
            version: VERSION,
            name: region.name.clone(),
            region: region.name.clone(),
            incarnation: region.incarnation,
            channel: region.channel,
            replicas: region.members().zip(keys).map(|(replica, key)| Entry::new(replica, key)).collect(),
        };
        toml::to_string(&file).expect("a group file holds only strings and small numbers")
    }

    pub fn load(path: &Path) -> Result<Group, ConfigError> {
        let document = Document::read(path)?;
        document.require_version(VERSION)?;
        let Self { name, region, incarnation, channel, replicas, .. } = document.parse()?;
        let member = |(index, entry): (usize, Entry)| match entry.heavy || entry.incarnation.is_some() {
            true => {
                Err(document.error(&format!("replicas[{index}]"), "`heavy` and `incarnation` are for an era's file"))
            }
            false => entry.member(&document, index, &region),
        };
        let members = replicas.into_iter().enumerate().map(member).collect::<Result<_, ConfigError>>()?;
        Ok(Group { name, region, incarnation, channel: channel.kind().into(), members, ..Default::default() })
    }
}
