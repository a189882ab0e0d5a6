//! One pass over one cluster in one namespace: its SpiderCluster, then its groups, then its clients.
//!
//! They are reconciled together because they depend on each other: they share a connection to the agreement group,
//! and roll one group at a time. A pass remembers nothing that it could not read again, so it may die after any write.

mod backup;
mod client;
mod cluster;
mod finalizer;
mod founding;
mod group;
mod identity;
mod join;
mod membership;
mod replicas;
mod resource;
mod restore;
mod writable;

use std::time::Duration;

use kube::runtime::events::Recorder;

pub use self::finalizer::release_if_terminating;
use self::resource::Resource;
pub use self::resource::cluster_of;
use crate::api::{ClientSpec, ClusterSpec, GroupSpec};
use crate::conditions::{Problem, Result};
use crate::metrics::Metrics;
use crate::platform::{Children, Kind, Nodes, Owner, Writer};
use crate::registry::Admin;
use crate::site::Site;

pub struct Context {
    pub client: kube::Client,
    pub recorder: Recorder,
    pub nodes: Nodes,
    pub metrics: Metrics,
    pub default_image: String,
    pub ipv6: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ClusterKey {
    pub namespace: String,
    pub name: String,
}

/// What one cluster's passes carry over, all of it for speed or for metrics.
#[derive(Default)]
pub struct Memory {
    admin: Option<Admin>,
    seen: Vec<Owner>,
}

/// When to look again if nothing in Kubernetes changes. The registry sends no events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    After(Duration),
    /// No resource names this cluster.
    Never,
}

const WHILE_CHANGING: Duration = Duration::from_secs(2);
const WHILE_STUCK: Duration = Duration::from_secs(5);
const WHILE_READY: Duration = Duration::from_secs(15);

/// What the resources of an existing, readable cluster share in a pass.
struct Pass<'a> {
    context: &'a Context,
    children: &'a Children,
    site: Site,
    admin: &'a mut Admin,
    /// The group that is being updated, for which the later ones wait.
    rolling: Option<String>,
}

impl<'a> Pass<'a> {
    fn writer<'b>(&self, owner: &'b Owner) -> Writer<'b>
    where
        'a: 'b,
    {
        Writer { client: &self.context.client, owner, children: self.children }
    }
}

pub async fn reconcile(context: &Context, key: &ClusterKey, memory: &mut Memory) -> Result<Next> {
    let (clusters, groups, clients, children) = futures::try_join!(
        Resource::<ClusterSpec>::list(context, Kind::SpiderCluster, key),
        Resource::<GroupSpec>::list(context, Kind::ExecutionGroup, key),
        Resource::<ClientSpec>::list(context, Kind::SpiderClient, key),
        Children::fetch(&context.client, &key.namespace, &key.name),
    )?;
    let cluster = clusters.first();
    let dependents: Vec<_> =
        groups.iter().map(|group| &group.owner).chain(clients.iter().map(|one| &one.owner)).collect();
    let seen: Vec<_> = dependents.iter().copied().chain(cluster.map(|cluster| &cluster.owner)).cloned().collect();
    for gone in std::mem::replace(&mut memory.seen, seen) {
        if memory.seen.iter().all(|owner| owner.uid != gone.uid) {
            context.metrics.forget(&gone);
        }
    }
    if memory.seen.is_empty() {
        return Ok(Next::Never);
    }

    if finalizer::release_if_terminating(&context.client, &key.namespace).await? {
        return Ok(Next::After(WHILE_STUCK));
    }
    let is_home = |cluster: &Resource<ClusterSpec>| cluster.spec.as_ref().is_ok_and(|spec| spec.join.is_none());
    // The registry is gone or going, and waiting for it would leave the finalizers hanging.
    let abandoned = cluster.is_none_or(|cluster| cluster.is_deleted() && is_home(cluster));

    let mut waits = Vec::new();
    let mut pass = match cluster {
        Some(cluster) if !abandoned => {
            let (pass, wait) = cluster::reconcile(context, &children, cluster, &dependents, &mut memory.admin).await;
            waits.push(wait);
            pass
        }
        _ => {
            memory.admin = None;
            if let Some(cluster) = cluster.filter(|cluster| cluster.is_deleted()) {
                finalizer::release(&context.client, &cluster.object).await?;
            }
            let message = format!("there is no SpiderCluster {} in this namespace; create it", key.name);
            Err(Problem::new("ClusterNotFound", message))
        }
    };
    for group in &groups {
        waits.push(group::reconcile(context, &children, &mut pass, group, abandoned).await);
    }
    for client in &clients {
        waits.push(client::reconcile(context, &mut pass, client, abandoned).await);
    }
    Ok(Next::After(waits.into_iter().min().unwrap_or(WHILE_STUCK)))
}
