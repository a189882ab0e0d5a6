//! Clients in the registry: those of applications, of backups and of other regions' operators.

use serde_json::json;
use spider_client::PrivateKey;
use spider_client::proto::{Access, Client, Registry, Rights};

use super::Pass;
use crate::api::Retention;
use crate::conditions::{Problem, Result};
use crate::names::{self, annotation, label};
use crate::platform::{Child, Owner};
use crate::registry::{Command, KEY_USED};
use crate::resources::secret;

pub const KEY_ROLE: &str = "client-key";

pub fn all_keys(write: bool) -> Vec<Access> {
    vec![Access { prefix: Default::default(), write }]
}

/// The Secret with the owner's own client key. It is named for the owner's uid, so that a resource created again has a
/// new one.
pub async fn own_key(pass: &Pass<'_>, owner: &Owner) -> Result<Child> {
    let name = names::unique(&format!("{}-key", owner.name), &owner.uid);
    let manifest = secret::key(owner, &name, &PrivateKey::generate()).label(label::ROLE, KEY_ROLE);
    pass.writer(owner).keep(manifest, Retention::Delete).await
}

fn find<'a>(registry: &'a Registry, name: &str) -> Option<&'a Client> {
    registry.clients.iter().find(|client| client.name == name && !client.revoked)
}

pub fn entry(name: String, region: &str, rights: Rights) -> Client {
    Client { name, region: region.into(), rights: Some(rights), ..Client::default() }
}

/// Registers the key of the owner's Secret `kept`, and gives it. A key that was revoked is deleted instead, so that the
/// next pass makes a new one.
pub async fn register(pass: &mut Pass<'_>, owner: &Owner, kept: &Child, entry: Client) -> Result<PrivateKey> {
    pass.site.require_restored()?;
    let (writer, key) = (pass.writer(owner), secret::read_key(kept)?);
    let wanted = Client { key: key.public_key().to_bytes(), ..entry };
    let cluster_id = pass.site.genesis.cluster_id().to_string();
    // Level 1 would take a revoked key back, so the Secret remembers that it has been in the registry.
    let was_registered = kept.annotation(annotation::REGISTERED_IN) == Some(&cluster_id);
    match put(pass, wanted, was_registered).await {
        Err(problem) if problem.reason == KEY_USED => {
            writer.delete(kept).await?;
            return Err(Problem::new(
                "Waiting",
                format!("the key in Secret {} is revoked, and is being replaced", kept.name()),
            ));
        }
        outcome => outcome?,
    }
    if !was_registered {
        writer.patch(kept, json!({"metadata": {"annotations": {annotation::REGISTERED_IN: cluster_id}}})).await?;
    }
    Ok(key)
}

async fn put(pass: &mut Pass<'_>, wanted: Client, was_registered: bool) -> Result {
    let mut steps = steps_toward(&*pass.admin.registry().await?, &wanted, was_registered);
    // No key is given up on an old answer, and none is put back on one.
    if was_registered && !steps.as_ref().is_ok_and(Vec::is_empty) {
        pass.admin.forget();
        steps = steps_toward(&*pass.admin.registry().await?, &wanted, was_registered);
    }
    for command in steps? {
        pass.admin.submit(command).await?;
    }
    Ok(())
}

fn steps_toward(registry: &Registry, wanted: &Client, was_registered: bool) -> Result<Vec<Command>> {
    let is_listed = registry.clients.iter().any(|known| known.key == wanted.key && !known.revoked);
    let put = || Command::PutClient(wanted.clone());
    match find(registry, &wanted.name) {
        Some(known) if known.region != wanted.region => {
            let message = format!("region {} has a client named {}; use another name", known.region, known.name);
            Err(Problem::new("NameTaken", message))
        }
        _ if was_registered && !is_listed => Err(Problem::new(KEY_USED, "the key is revoked")),
        Some(known) if known.key != wanted.key => Ok(vec![Command::RemoveClient(wanted.name.clone()), put()]),
        Some(known) if known.rights == wanted.rights => Ok(Vec::new()),
        _ => Ok(vec![put()]),
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_has_left_the_registry_is_never_put_back() {
        let client = |key: u8, write| Client {
            key: vec![key; 32].into(),
            ..entry("east/app".into(), "east", Rights { access: all_keys(write), ..Rights::default() })
        };
        let steps = |listed: Option<Client>, was_registered| {
            let registry = Registry { clients: Vec::from_iter(listed), ..Registry::default() };
            let steps = steps_toward(&registry, &client(1, true), was_registered);
            steps.map(|steps| steps.len()).map_err(|problem| problem.reason)
        };
        assert_eq!(steps(None, false), Ok(1));
        assert_eq!(steps(Some(client(1, true)), true), Ok(0));
        assert_eq!(steps(Some(client(1, false)), true), Ok(1));
        assert_eq!(steps(Some(client(2, true)), false), Ok(2));
        assert_eq!(steps(None, true), Err(KEY_USED));
        assert_eq!(steps(Some(client(2, true)), true), Err(KEY_USED));
    }
}
