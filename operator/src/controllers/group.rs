//! The ExecutionGroup controller. [`crate::succession`] has its rules.

use std::time::Duration;

use kube::runtime::events::EventType;
use spider_client::PrivateKey;
use spider_client::proto::{ChannelKind, Group};

use super::resource::{Report, Resource, announce};
use super::{Context, Pass, WHILE_STUCK, backup, finalizer, replicas};
use crate::api::{AGREEMENT, Channel, GroupSpec, GroupStatus};
use crate::conditions::{AVAILABLE, Problem, REGISTERED, Result};
use crate::names::{annotation, label};
use crate::platform::{Kind, Owner};
use crate::registry::{Command, KEY_USED, ONLY_COPY};
use crate::resources::{Incarnation, Shape, secret, service};
use crate::succession::{self, Fate, Held, Standing, View};

pub async fn reconcile(
    context: &Context,
    pass: &mut Result<Pass<'_>>,
    group: &Resource<GroupSpec>,
    abandoned: bool,
) -> Duration {
    let (owner, mut report) = (&group.owner, group.report::<GroupStatus>());
    let pass = match &group.spec {
        Ok(spec) if spec.paused => Err(Problem::new("Paused", "spec.paused is set, so the operator changes nothing")),
        _ => pass.as_mut().map_err(|problem| problem.clone()),
    };
    report.status.selector = Some(format!("{}={},{}={}", label::CLUSTER, owner.cluster, label::GROUP, owner.name));
    let ready = if group.is_deleted() {
        let deregister = async { deregister(pass?, owner).await };
        match finalizer::finish(&context.client, &group.object, abandoned, deregister).await {
            Ok(()) => return WHILE_STUCK,
            Err(problem) => Err(problem),
        }
    } else {
        async { run(pass?, group, &mut report).await }.await
    };
    report.publish(context, group, ready).await
}

/// Without the agreement group, the certified directory still tells what is in the registry, if not what isn't.
async fn look(pass: &mut Pass<'_>, owner: &Owner) -> (View, Result) {
    let (directory, confirmed) = match pass.admin.registry().await {
        Ok(registry) => (registry.directory.clone(), Ok(())),
        Err(problem) => (pass.admin.directory().await, Err(problem)),
    };
    let groups = directory.map(|directory| directory.groups).unwrap_or_default();
    (View::new(pass.children, owner, &pass.site, groups), confirmed)
}

async fn run(pass: &mut Pass<'_>, group: &Resource<GroupSpec>, report: &mut Report<GroupStatus>) -> Result<String> {
    let (owner, spec) = (&group.owner, group.spec.as_ref().map_err(Clone::clone)?);
    let (site, writer) = (pass.site.clone(), pass.writer(owner));
    validate(pass, owner)?;
    finalizer::hold(&pass.context.client, &group.object).await?;
    writer.apply(service::of_group(owner)).await?;

    let shape = Shape::of_group(spec);
    let (mut view, confirmed) = look(pass, owner).await;
    let mut progress = confirmed.clone();
    let target = succession::target(&view.held, &shape).cloned();
    if progress.is_ok() {
        // An abandoned successor goes first, to make room for the next.
        retire(pass, owner, &view, target.as_ref().map(|target| target.number), false).await?;
        if target.as_ref().is_none_or(|target| target.standing == Standing::Unregistered) {
            let number = target.map_or(view.next_number, |draft| draft.number);
            progress = add(pass, Incarnation::of_group(&site, owner, spec, number, shape.clone()), &view).await;
            let confirmed;
            (view, confirmed) = look(pass, owner).await;
            progress = progress.and(confirmed).and(Err(Problem::new("Joining", "a new incarnation has been added")));
        }
    }

    // While the registry cannot be read, what runs is kept running and nothing else starts.
    let runs = |held: &&Held| match confirmed {
        Ok(()) => held.standing == Standing::Active || (held.standing == Standing::Joining && held.shape == shape),
        Err(_) => held.in_use,
    };
    let target = succession::target(&view.held, &shape).map(|target| target.number);
    let serving = view.held.iter().filter(runs).find(|held| held.standing == Standing::Active).map(|held| held.number);
    let (mut health, mut target_serves) = (Ok(String::new()), false);
    for held in view.held.iter().filter(runs) {
        let incarnation = Incarnation::of_group(&site, owner, spec, held.number, held.shape.clone());
        let is_target = Some(held.number) == target;
        let reports = Some(held.number) == serving || serving.is_none();
        match tend(pass, &incarnation, &view, is_target, confirmed.is_ok(), reports.then_some(report)).await {
            Ok(Tended { all_ready, finding }) if is_target => {
                target_serves = all_ready && held.standing == Standing::Active;
                health = finding;
            }
            Err(problem) if is_target => health = Err(problem),
            // The successor may be the way out of whatever is wrong with this one.
            _ => {}
        }
    }
    let standing = progress.clone().and_then(|()| view.judge(target, &site));
    report.conditions.set(REGISTERED, standing.clone());
    if serving.is_none() && standing.is_err() {
        report.status.replicas = report.status.replicas.or(Some(0));
        report.conditions.set(AVAILABLE, standing.clone());
    }
    backup::reconcile(pass, owner, spec.backup.as_ref(), &site.pod_settings(&spec.pods), &mut report.conditions).await;
    progress?;
    let leftovers = retire(pass, owner, &view, target, target_serves).await?;
    let resizing = |problem: Problem| match problem.reason {
        "Starting" | "Joining" if serving != target && serving.is_some() => Problem::new("Resizing", problem.message),
        _ => problem,
    };
    let message = match (health, standing) {
        (Err(pods), Err(standing)) if pods.reason == "Starting" && standing.reason != "Joining" => Err(standing),
        (health, standing) => health.and_then(|message| standing.map(|_| message)),
    };
    let message = message.map_err(resizing)?;
    if leftovers {
        return Err(Problem::new("Resizing", "the previous incarnation is being removed"));
    }
    Ok(message)
}

fn validate(pass: &Pass<'_>, owner: &Owner) -> Result {
    if pass.site.genesis.hosts_application() || owner.name == AGREEMENT {
        let message = format!("the agreement group of {} holds the data itself; delete this group", owner.cluster);
        return Err(Problem::new("NoExecutionGroups", message));
    }
    pass.children.require_collected(owner)?;
    let id = pass.site.genesis.cluster_id().to_string();
    let mut sets = pass.children.of(owner).filter(|child| child.kind == Kind::StatefulSet);
    if sets.any(|set| set.annotation(annotation::CLUSTER_ID) != Some(&id)) {
        let message = format!(
            "the replicas belong to an earlier cluster named {}, and keep running; to join the present one, delete \
             this ExecutionGroup and create it again",
            owner.cluster
        );
        return Err(Problem::new("OtherCluster", message));
    }
    Ok(())
}

async fn keys(pass: &Pass<'_>, incarnation: &Incarnation<'_>) -> Result<Vec<PrivateKey>> {
    let (writer, mut keys) = (pass.writer(incarnation.owner), Vec::new());
    for replica in incarnation.replicas() {
        let manifest = incarnation.mark(secret::key(incarnation.owner, &replica, &PrivateKey::generate()));
        keys.push(secret::read_key(&writer.keep(manifest, incarnation.storage.retention).await?)?);
    }
    Ok(keys)
}

async fn add(pass: &mut Pass<'_>, incarnation: Incarnation<'_>, view: &View) -> Result {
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

struct Tended {
    all_ready: bool,
    finding: Result<String>,
}

/// Runs one registered incarnation. The one that serves fills in `report`.
async fn tend(
    pass: &mut Pass<'_>,
    incarnation: &Incarnation<'_>,
    view: &View,
    is_target: bool,
    registry_answers: bool,
    report: Option<&mut Report<GroupStatus>>,
) -> Result<Tended> {
    if let Some(name) = incarnation.replicas().iter().find(|name| pass.children.get(Kind::Secret, name).is_none()) {
        let message = format!(
            "Secret {name} is missing, and keys are never made anew over old data; restore it, or change \
             spec.keyGeneration to copy the data from a running group to new replicas"
        );
        return Err(Problem::new("KeysMissing", message));
    }
    keys(pass, incarnation).await?;
    let running = replicas::run(pass, incarnation).await?;
    let rolled = running.roll(pass, is_target).await;
    let mut unreported = Default::default();
    let conditions = match report {
        Some(report) => {
            report.status.incarnation = Some(incarnation.number as i64);
            report.status.replicas = Some(incarnation.shape.replicas as i32);
            report.status.ready_replicas = Some(running.ready() as i32);
            &mut report.conditions
        }
        None => &mut unreported,
    };
    let finding = rolled.and(running.judge(pass, conditions).await);
    if let Some(group) = view.registered(incarnation.number).filter(|_| registry_answers) {
        running.publish_addresses(pass, group.members.clone(), conditions).await?;
        if !group.active && running.has_quorum() {
            pass.admin.forget();
        }
    }
    Ok(Tended { all_ready: running.all_ready(), finding })
}

/// Takes the next step for each incarnation but the target. Says whether any has steps left.
async fn retire(pass: &mut Pass<'_>, owner: &Owner, view: &View, target: Option<u64>, target_serves: bool) -> Result<bool> {
    let (writer, mut leftovers) = (pass.writer(owner), false);
    for held in view.held.iter().filter(|held| Some(held.number) != target) {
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

async fn deregister(pass: &mut Pass<'_>, owner: &Owner) -> Result {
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
