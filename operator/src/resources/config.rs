use std::net::SocketAddr;

use serde_json::json;
use spider_net::config::{self, ReplicaConfig, Source};

use super::Incarnation;
use super::secret::KEY;
use crate::api::LogFormat;
use crate::names::{self, HTTP_PORT, PORT, label};
use crate::platform::{Kind, Manifest, Owner};

pub const CONFIG_DIR: &str = "/etc/spider/config";
pub const CONFIG_FILE: &str = "replica.toml";
pub const KEY_DIR: &str = "/etc/spider/key";
pub const FIRST_START_DIR: &str = "/etc/spider/first-start";
pub const VOLUME_DIR: &str = "/var/lib/spider";
pub const FIRST_START_ROLE: &str = "first-start";
const FIRST_START_FILE: &str = "allowed";

pub fn replica_toml(incarnation: &Incarnation, replica: &str) -> String {
    let site = incarnation.site;
    let any = names::any_address(site.ipv6);
    let mut config = ReplicaConfig::new(
        replica,
        &site.spec.region,
        SocketAddr::new(any, PORT),
        // Not the top of the volume, which may hold lost+found and belongs to root.
        format!("{VOLUME_DIR}/data"),
        Source::File(format!("{KEY_DIR}/{KEY}").into()),
        Source::Inline(site.genesis.clone()),
        site.agreement.clone(),
    );
    config.http = Some(SocketAddr::new(any, HTTP_PORT));
    config.first_start = incarnation.is_agreement().then(|| format!("{FIRST_START_DIR}/{FIRST_START_FILE}").into());
    if incarnation.pods.log_format == Some(LogFormat::Json) {
        config.log_format = config::LogFormat::Json;
    }
    config.to_toml().expect("the paths are UTF-8")
}

pub fn config_map(incarnation: &Incarnation, replica: &str) -> Manifest {
    incarnation.manifest(Kind::ConfigMap, replica, json!({"data": {CONFIG_FILE: replica_toml(incarnation, replica)}}))
}

/// Pods mount it as optional, so deleting it withdraws the permission without a restart.
pub fn first_start(owner: &Owner) -> Manifest {
    let data = json!({FIRST_START_FILE: "While this file exists, agreement replicas may start a new history.\n"});
    Manifest::new(owner, Kind::ConfigMap, &names::first_start(&owner.name), json!({"data": data}))
        .label(label::ROLE, FIRST_START_ROLE)
}
