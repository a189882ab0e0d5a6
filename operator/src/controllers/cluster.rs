//! The SpiderCluster controller.

use std::time::Duration;

use serde_json::json;
use spider_client::proto::Registry;

use super::resource::{Report, Resource};
use super::{Context, Pass, WHILE_STUCK, backup, client, finalizer, founding, join, replicas, restore, writable};
use crate::api::{AGREEMENT, ClusterSpec, ClusterStatus, RegisteredGroup};
use crate::conditions::{Problem, Result};
use crate::names::{self, annotation};
use crate::platform::{Child, Children, Kind, Owner, Writer};
use crate::registry::{Admin, Command};
use crate::resources::{Incarnation, config, secret};
use crate::site::Site;

/// Gives the pass for the cluster's groups and clients, or why they must wait.
pub async fn reconcile<'a>(
    context: &'a Context,
    children: &'a Children,
    cluster: &Resource<ClusterSpec>,
    dependents: &[&Owner],
    admin: &'a mut Option<Admin>,
) -> (Result<Pass<'a>>, Duration) {
    let mut report = cluster.report::<ClusterStatus>();
    let groups_left = || dependents.iter().filter(|dependent| dependent.kind == Kind::ExecutionGroup);
    if cluster.is_deleted() && groups_left().next().is_none() {
        // Clients that stay behind could not be revoked later. They get new keys if the cluster comes back.
        let revoke = async {
            let (mut pass, _) = open(context, children, cluster, dependents, admin).await?;
            for owner in dependents {
                client::deregister(&mut pass, owner).await?;
            }
            Ok(())
        };
        let released = finalizer::finish(&context.client, &cluster.object, dependents.is_empty(), revoke).await;
        if let Err(problem) = &released {
            report.publish(context, cluster, Err(problem.clone())).await;
        }
        return (Err(Problem::new("ClusterNotFound", "the SpiderCluster is being deleted")), WHILE_STUCK);
    }
    let (mut pass, genesis) = match open(context, children, cluster, dependents, admin).await {
        Ok(opened) => opened,
        Err(problem) => {
            let message = format!("SpiderCluster {}: {}", cluster.owner.name, problem.message);
            let theirs = Problem::new(problem.reason, message);
            return (Err(theirs), report.publish(context, cluster, Err(problem)).await);
        }
    };
    report.status.cluster_id = Some(pass.site.genesis.cluster_id().to_string());
    report.status.replicas = Some(pass.site.agreement.len() as i32);
    let ready = match genesis {
        Some(genesis) => run_home(&mut pass, &cluster.owner, genesis, &mut report).await,
        None if cluster.is_deleted() => {
            let names: Vec<_> = groups_left().map(ToString::to_string).collect();
            let message =
                format!("deletion waits until these are deleted, which need it to deregister: {}", names.join(", "));
            Err(Problem::new("InUse", message))
        }
        None => pass.admin.registry().await.map(|registry| {
            report.status.groups = Some(groups(&registry));
            "the agreement group in the home region answers".into()
        }),
    };
    let ready =
        if cluster.is_deleted() { ready } else { writable::judge(&mut pass, &mut report.conditions, ready).await };
    (Ok(pass), report.publish(context, cluster, ready).await)
}

/// Finds or makes the cluster's identity. In the home region it also gives the Secret that holds the genesis.
async fn open<'a>(
    context: &'a Context,
    children: &'a Children,
    cluster: &Resource<ClusterSpec>,
    dependents: &[&Owner],
    admin: &'a mut Option<Admin>,
) -> Result<(Pass<'a>, Option<Child>)> {
    let (owner, spec) = (&cluster.owner, cluster.spec.as_ref().map_err(Clone::clone)?);
    if spec.paused {
        return Err(Problem::new("Paused", "spec.paused is set, so the operator changes nothing"));
    }
    children.require_collected(owner)?;
    let writer = Writer { client: &context.client, owner, children };
    let (genesis, key, agreement, secret) = match &spec.join {
        Some(from) => {
            finalizer::hold(&context.client, &cluster.object).await?;
            let config = join::read(&writer, &from.secret_name, &spec.region).await?;
            (config.genesis, config.key, config.agreement, None)
        }
        None => {
            let founded = founding::found(&writer, spec).await?;
            (founded.genesis, founded.admin, founded.agreement, Some(founded.secret))
        }
    };
    let groups = dependents.iter().filter(|dependent| dependent.kind == Kind::ExecutionGroup);
    let seed =
        |group: &&Owner| names::internal_address(&names::group_service(&owner.name, &group.name), &owner.namespace);
    let site = Site {
        name: owner.name.clone(),
        spec: spec.clone(),
        seeds: groups.filter(|_| !genesis.hosts_application()).map(seed).collect(),
        started: secret.as_ref().is_none_or(|secret| secret.annotation(annotation::STARTED).is_some()),
        restoring: spec.restore_from.is_some() && secret.as_ref().is_some_and(restore::is_pending),
        genesis,
        admin: key,
        agreement,
        default_image: context.default_image.clone(),
        ipv6: context.ipv6,
    };
    let config = site.client_config(site.admin.clone());
    writer.apply(secret::client_config(owner, &names::admin(&owner.name), &config)).await?;
    let admin = Admin::resume(admin, config)?;
    Ok((Pass { context, children, site, admin, rolling: None }, secret))
}

async fn run_home(
    pass: &mut Pass<'_>,
    owner: &Owner,
    genesis: Child,
    report: &mut Report<ClusterStatus>,
) -> Result<String> {
    let (site, writer) = (pass.site.clone(), pass.writer(owner));
    let agreement = Incarnation::agreement(&site, owner);
    let waiting = Problem::new("Waiting", format!("waiting for the agreement group of SpiderCluster {}", owner.name));
    // Should this pass end early, the groups must not take that for leave to go ahead.
    pass.rolling = Some(AGREEMENT.into());
    if !site.started {
        pass.admin.report_outage(waiting.clone());
        writer.apply(config::first_start(owner)).await?;
    }
    let running = replicas::run(pass, &agreement).await?;
    report.status.ready_replicas = Some(running.ready() as i32);
    if !running.has_quorum() {
        pass.admin.report_outage(waiting);
    } else if !site.started {
        // Recorded before any command is sent, so that no history with anything in it can start a second time.
        writer.patch(&genesis, json!({"metadata": {"annotations": {annotation::STARTED: "true"}}})).await?;
    }
    if site.started {
        writer.prune(config::FIRST_START_ROLE, None).await?;
    }
    pass.rolling = None;
    let rolled = running.roll(pass, true).await;
    let healthy = running.judge(pass, &mut report.conditions).await;
    if healthy.is_err() {
        pass.rolling = Some(AGREEMENT.into());
    }
    let managed = manage_registry(pass, &running, &genesis, report).await;
    rolled.and(healthy).and_then(|message| managed.map(|()| message))
}

async fn manage_registry(
    pass: &mut Pass<'_>,
    running: &replicas::Running<'_>,
    genesis: &Child,
    report: &mut Report<ClusterStatus>,
) -> Result {
    let (owner, site) = (running.incarnation.owner, running.incarnation.site);
    let registry = pass.admin.registry().await?;
    report.status.groups = Some(groups(&registry));
    let z = site.spec.z.map(|z| z as u32);
    if registry.z != z {
        pass.admin.submit(Command::SetZ(z)).await?;
    }
    let registered = registry.directory.iter().flat_map(|directory| &directory.agreement);
    let members = site.genesis.founders().iter().map(|founder| {
        let known = registered.clone().find(|member| member.key == founder.key);
        known.cloned().unwrap_or_else(|| replicas::member(running.incarnation, &founder.name, founder.key.clone()))
    });
    let members = running.publish_addresses(pass, members.collect(), &mut report.conditions).await?;
    let restored = restore::reconcile(pass, owner, genesis, &registry, &mut report.conditions).await;
    let joined = join::issue(pass, owner, &members).await;
    backup::reconcile(pass, owner, site.spec.backup.as_ref(), &running.incarnation.pods, &mut report.conditions).await;
    restored.and(joined)
}

fn groups(registry: &Registry) -> Vec<RegisteredGroup> {
    let groups = registry.directory.iter().flat_map(|directory| &directory.groups);
    groups
        .map(|group| RegisteredGroup {
            name: group.name.clone(),
            incarnation: group.incarnation as i64,
            region: group.region.clone(),
            replicas: group.members.len() as i32,
            active: group.active,
        })
        .collect()
}
