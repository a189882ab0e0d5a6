//! Puts an execution group's incarnations into the registry, and takes them out.

use kube::runtime::events::EventType;
use spider_client::PrivateKey;
use spider_client::proto::{ChannelKind, Group};

use super::resource::announce;
use super::{Pass, backup, replicas};
use crate::api::Channel;
use crate::conditions::{Problem, Result};
use crate::platform::Owner;
use crate::registry::{Command, KEY_USED, ONLY_COPY};
use crate::resources::{Incarnation, secret};
use crate::succession::{self, Fate, Standing, View};

/// Without the agreement group, the certified directory still tells what is in the registry, if not what isn't.
pub async fn look(pass: &mut Pass<'_>, owner: &Owner) -> (View, Result) {
    let (directory, confirmed) = match pass.admin.registry().await {
        Ok(registry) => (registry.directory.clone(), Ok(())),
        Err(problem) => (pass.admin.directory().await, Err(problem)),
    };
    let groups = directory.map(|directory| directory.groups).unwrap_or_default();
    (View::new(pass.children, owner, &pass.site, groups), confirmed)
}

/// Reads the incarnation's keys, and makes those that it lacks.
pub async fn keys(pass: &Pass<'_>, incarnation: &Incarnation<'_>) -> Result<Vec<PrivateKey>> {
    let (writer, mut keys) = (pass.writer(incarnation.owner), Vec::new());
    for replica in incarnation.replicas() {
        let manifest = incarnation.mark(secret::key(incarnation.owner, &replica, &PrivateKey::generate()));
        keys.push(secret::read_key(&writer.keep_data(manifest, incarnation.storage.retention).await?)?);
    }
    Ok(keys)
}

pub async fn add(pass: &mut Pass<'_>, incarnation: Incarnation<'_>, view: &View) -> Result {
    let (name, number) = (incarnation.group, incarnation.number);
    view.require_name_is_free()?;
    let keys = keys(pass, &incarnation).await?;
    let member = |(name, key): (String, PrivateKey)| replicas::member(&incarnation, &name, key.public_key().to_bytes());
    let channel = match incarnation.shape.channel {
        Channel::ReceiverCollected => ChannelKind::ReceiverCollected,
        Channel::SenderCollected => ChannelKind::SenderCollected,
    };
    let group = Group {
        name: name.into(),
        incarnation: number,
        region: incarnation.site.spec.region.clone(),
        channel: channel.into(),
        members: incarnation.replicas().into_iter().zip(keys).map(member).collect(),
        ..Group::default()
    };
    let taken = view.registered(number).is_some();
    match pass.admin.submit(Command::AddGroup(group)).await {
        Ok(()) => {
            let note = format!("added incarnation {number}, with {} replicas", incarnation.shape.replicas);
            announce(pass.context, incarnation.owner, EventType::Normal, "Added", note).await;
            Ok(())
        }
        // That incarnation came and went before. The keys of a later one make the next pass move on to it.
        Err(problem) if problem.reason == KEY_USED || taken => {
            self::keys(pass, &Incarnation { number: view.next_number.max(number + 1), ..incarnation }).await.map(drop)
        }
        Err(problem) => Err(problem),
    }
}

/// Takes the next step for each incarnation but the target. Says whether any has steps left.
pub async fn retire(pass: &mut Pass<'_>, owner: &Owner, view: &View, target: u64, target_serves: bool) -> Result<bool> {
    let (writer, mut leftovers) = (pass.writer(owner), false);
    for held in view.held.iter().filter(|held| held.number != target) {
        let fate = succession::fate(held, &view.held, target_serves);
        leftovers |= fate != Fate::Leave;
        if fate == Fate::Deregister {
            remove(pass, owner, held.number).await?;
        } else if fate == Fate::Delete {
            for child in writer.children.of(owner).filter(|child| child.incarnation() == Some(held.number)) {
                writer.delete(child).await?;
            }
        }
    }
    Ok(leftovers)
}

async fn remove(pass: &mut Pass<'_>, owner: &Owner, incarnation: u64) -> Result {
    pass.admin.submit(Command::RemoveGroup { name: owner.name.clone(), incarnation }).await?;
    announce(pass.context, owner, EventType::Normal, "Removed", format!("removed incarnation {incarnation}")).await;
    Ok(())
}

pub async fn deregister(pass: &mut Pass<'_>, owner: &Owner) -> Result {
    // With a full history nothing but a removal is ordered, so this cannot wait for the registry to be read.
    let (view, confirmed) = look(pass, owner).await;
    for held in view.held.iter().rev().filter(|held| held.standing != Standing::Unregistered) {
        remove(pass, owner, held.number).await.map_err(|problem| match problem.reason {
            ONLY_COPY => Problem::new(
                ONLY_COPY,
                "this group holds the only copy of the data; add another group, or delete the SpiderCluster too",
            ),
            _ => problem,
        })?;
    }
    if !view.held.is_empty() {
        confirmed?;
    }
    backup::stop(pass, owner).await
}
