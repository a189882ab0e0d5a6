use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Map, json};
use spider_client::{ClientConfig, Genesis, PrivateKey};
use spider_net::config::TextForm;

use crate::conditions::Result;
use crate::platform::{Child, Kind, Manifest, Owner};

pub const KEY: &str = "key.pem";
pub const GENESIS: &str = "genesis";
pub const CLIENT_CONFIG: &str = "client.toml";

fn secret(owner: &Owner, name: &str, immutable: bool, entries: &[(&str, String)]) -> Manifest {
    let data: Map<_, _> =
        entries.iter().map(|(entry, text)| (entry.to_string(), STANDARD.encode(text).into())).collect();
    Manifest::new(owner, Kind::Secret, name, json!({"immutable": immutable.then_some(true), "data": data}))
}

pub fn key(owner: &Owner, name: &str, key: &PrivateKey) -> Manifest {
    secret(owner, name, true, &[(KEY, key.to_pem())])
}

/// The admin key lives with the genesis that names it. Were both lost, the next genesis has another cluster id.
pub fn genesis(owner: &Owner, name: &str, genesis: &Genesis, admin: &PrivateKey) -> Manifest {
    secret(owner, name, true, &[(GENESIS, genesis.to_text()), (KEY, admin.to_pem())])
}

pub fn client_config(owner: &Owner, name: &str, config: &ClientConfig) -> Manifest {
    secret(owner, name, false, &[(CLIENT_CONFIG, config.to_toml())])
}

pub fn read_key(secret: &Child) -> Result<PrivateKey> {
    secret.secret(KEY, PrivateKey::from_pem)
}
