//! Clients in the registry: those of applications, of backups and of other regions' operators.

use spider_client::PrivateKey;
use spider_client::proto::{Access, Client, Registry, Rights};

use super::Pass;
use crate::api::Retention;
use crate::conditions::{Problem, Result};
use crate::names::{self, label};
use crate::platform::Owner;
use crate::registry::Command;
use crate::resources::secret;

pub const KEY_ROLE: &str = "client-key";

pub fn all_keys(write: bool) -> Vec<Access> {
    vec![Access { prefix: Default::default(), write }]
}

pub fn entry(name: String, region: &str, key: &PrivateKey, rights: Rights) -> Client {
    Client { name, key: key.public_key().to_bytes(), region: region.into(), rights: Some(rights), ..Client::default() }
}

/// The owner's own client key. It is named for the owner's uid, so that a resource created again has a new one.
pub async fn own_key(pass: &Pass<'_>, owner: &Owner) -> Result<PrivateKey> {
    let name = names::unique(&format!("{}-key", owner.name), &owner.uid);
    let manifest = secret::key(owner, &name, &PrivateKey::generate()).label(label::ROLE, KEY_ROLE);
    secret::read_key(&pass.writer(owner).keep(manifest, Retention::Delete).await?)
}

fn find<'a>(registry: &'a Registry, name: &str) -> Option<&'a Client> {
    registry.clients.iter().find(|client| client.name == name && !client.revoked)
}

pub async fn register(pass: &mut Pass<'_>, wanted: Client) -> Result {
    pass.site.require_restored()?;
    let registry = pass.admin.registry().await?;
    match find(&registry, &wanted.name) {
        Some(known) if known.region != wanted.region => {
            let message = format!("region {} has a client named {}; use another name", known.region, known.name);
            return Err(Problem::new("NameTaken", message));
        }
        Some(known) if known.key != wanted.key => pass.admin.submit(Command::RemoveClient(wanted.name.clone())).await?,
        Some(known) if known.rights == wanted.rights => return Ok(()),
        _ => {}
    }
    pass.admin.submit(Command::PutClient(wanted)).await
}

/// Revokes the client of this name, if it is this region's.
pub async fn deregister(pass: &mut Pass<'_>, name: String, region: &str) -> Result {
    if !pass.site.started {
        return Ok(());
    }
    let registry = pass.admin.registry().await?;
    if find(&registry, &name).is_some_and(|client| client.region == region) {
        pass.admin.submit(Command::RemoveClient(name)).await?;
    }
    Ok(())
}
