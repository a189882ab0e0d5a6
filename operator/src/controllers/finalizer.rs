//! The finalizer that keeps a resource until the registry has let go of it.

use k8s_openapi::api::core::v1::Namespace;
use kube::Api;
use kube::api::{ListParams, Patch, PatchParams};
use serde_json::json;

use crate::api::{FINALIZER, FORCE_DELETE};
use crate::conditions::{Problem, Result};
use crate::platform::{Child, Kind};

pub async fn hold(client: &kube::Client, resource: &Child) -> Result {
    if resource.is_terminating() { Ok(()) } else { set(client, resource, true).await }
}

pub async fn release(client: &kube::Client, resource: &Child) -> Result {
    set(client, resource, false).await
}

async fn set(client: &kube::Client, resource: &Child, held: bool) -> Result {
    if resource.has_finalizer(FINALIZER) == held {
        return Ok(());
    }
    let mut finalizers = resource.meta.finalizers.clone().unwrap_or_default();
    finalizers.retain(|finalizer| finalizer != FINALIZER);
    finalizers.extend(held.then(|| FINALIZER.into()));
    // The version keeps this from undoing another controller's change to the list.
    let patch = json!({"metadata": {"resourceVersion": resource.meta.resource_version, "finalizers": finalizers}});
    let api = resource.kind.api(client, resource.meta.namespace.as_deref());
    match api.patch(resource.name(), &PatchParams::default(), &Patch::Merge(patch)).await {
        Err(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found() => {
            Err(Problem::new("Waiting", "the resource has just changed"))
        }
        outcome => outcome.map(drop).map_err(Into::into),
    }
}

/// Deregisters a deleted resource, and then lets it go.
pub async fn finish(
    client: &kube::Client,
    resource: &Child,
    abandoned: bool,
    deregister: impl Future<Output = Result>,
) -> Result {
    settle(resource, abandoned, deregister).await?;
    release(client, resource).await
}

/// Deregisters a deleted resource, unless that is pointless or the user forgoes it.
pub async fn settle(resource: &Child, abandoned: bool, deregister: impl Future<Output = Result>) -> Result {
    if resource.has_finalizer(FINALIZER) && !abandoned && resource.annotation(FORCE_DELETE) != Some("true") {
        let (kind, name) = (resource.kind.to_string().to_lowercase(), resource.name());
        let way_out =
            format!("to delete it and leave it registered, run kubectl annotate {kind} {name} {FORCE_DELETE}=true");
        deregister.await.map_err(|Problem { reason, message }| {
            Problem::new(reason, format!("deletion waits: {message:.700}; {way_out}"))
        })?;
    }
    Ok(())
}

/// Releases everything in a namespace that is being deleted, and says whether it is. This does not wait for the
/// resources' own deletion: Kubernetes deletes the pods first, and the operator's may be one of them.
pub async fn release_if_terminating(client: &kube::Client, namespace: &str) -> Result<bool> {
    let found = Api::<Namespace>::all(client.clone()).get_metadata_opt(namespace).await?;
    if found.is_some_and(|namespace| namespace.metadata.deletion_timestamp.is_none()) {
        return Ok(false);
    }
    for kind in Kind::RESOURCES {
        for object in kind.api(client, Some(namespace)).list(&ListParams::default()).await? {
            release(client, &Child::new(kind, object)).await?;
        }
    }
    Ok(true)
}
