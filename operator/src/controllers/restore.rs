//! Starting a cluster from a backup.

use kube::api::ListParams;
use serde_json::json;
use spider_client::proto::Registry;

use super::Pass;
use crate::api::RestoreFrom;
use crate::conditions::{Conditions, Problem, RESTORED, Result};
use crate::health;
use crate::names::annotation;
use crate::platform::{Child, Kind, Owner};
use crate::resources::job;

pub fn is_pending(genesis: &Child) -> bool {
    genesis.annotation(annotation::RESTORE) == Some("pending")
}

pub async fn reconcile(
    pass: &Pass<'_>,
    owner: &Owner,
    genesis: &Child,
    registry: &Registry,
    conditions: &mut Conditions,
) -> Result {
    let writer = pass.writer(owner);
    let Some(from) = &pass.site.spec.restore_from else {
        // Unless the restore has begun, clients may write from here on, and the store is no longer fit for one.
        let has_begun = registry.restoring && genesis.annotation(annotation::RESTORE) != Some("done");
        if has_begun != is_pending(genesis) {
            let stage = has_begun.then_some("pending");
            writer.patch(genesis, json!({"metadata": {"annotations": {annotation::RESTORE: stage}}})).await?;
        }
        writer.prune(job::RESTORE_ROLE, None).await?;
        let message = "a restore has begun, and the store refuses every request until it ends; set restoreFrom";
        return if has_begun { Err(Problem::new("RestoreUnfinished", message)) } else { Ok(()) };
    };
    let finding = match genesis.annotation(annotation::RESTORE) {
        Some("pending") => run(pass, owner, genesis, registry, from).await,
        Some(_) => writer.prune(job::RESTORE_ROLE, None).await.map(|()| "the backup has been restored".into()),
        None => Err(Problem::new(
            "NotEmpty",
            "restoreFrom applies only to a new cluster, and this one has a history of its own, which is untouched; \
             remove restoreFrom, or create a SpiderCluster with another name",
        )),
    };
    conditions.set(RESTORED, finding.clone());
    finding.map(drop)
}

async fn run(
    pass: &Pass<'_>,
    owner: &Owner,
    genesis: &Child,
    registry: &Registry,
    from: &RestoreFrom,
) -> Result<String> {
    let (writer, site) = (pass.writer(owner), &pass.site);
    let mut groups = registry.directory.iter().flat_map(|directory| &directory.groups);
    if !site.genesis.hosts_application() && !groups.any(|group| group.active) {
        return Err(Problem::new("Restoring", "the restore waits for an active ExecutionGroup"));
    }
    let manifest = job::restore(owner, &site.pod_settings(&site.spec.pods), from);
    writer.prune(job::RESTORE_ROLE, Some(&manifest.name)).await?;
    let job = writer.apply(manifest).await?;
    if job.has_condition("Complete") {
        writer.patch(genesis, json!({"metadata": {"annotations": {annotation::RESTORE: "done"}}})).await?;
    }
    let params = ListParams::default().labels(&format!("job-name={}", job.name()));
    let pods = Kind::Pod.api(writer.client, Some(&owner.namespace)).list(&params).await?;
    let obstacle = pods.into_iter().find_map(|pod| health::obstacle(&Child::new(Kind::Pod, pod)));
    Err(match obstacle.filter(|_| !job.has_condition("Complete")) {
        Some(obstacle) => Problem::new("RestoreFailing", obstacle.message),
        None => Problem::new("Restoring", format!("Job {} is restoring from claim {}", job.name(), from.claim_name)),
    })
}
