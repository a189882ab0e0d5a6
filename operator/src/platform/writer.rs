//! Every write of a child object. None touches an object that was made for anyone else.

use k8s_openapi::api::core::v1::Event;
use kube::api::{DeleteParams, EvictParams, ListParams, Patch, PatchParams, PostParams, Preconditions};
use serde_json::{Value, json};
use tracing::info;

use super::{Child, Children, Kind, Manifest, Owner};
use crate::api::Retention;
use crate::conditions::{Problem, Result};
use crate::names::{OPERATOR, annotation, label};

pub struct Writer<'a> {
    pub client: &'a kube::Client,
    pub owner: &'a Owner,
    pub children: &'a Children,
}

impl<'a> Writer<'a> {
    fn api(&self, kind: Kind) -> kube::Api<kube::api::DynamicObject> {
        kind.api(self.client, Some(&self.owner.namespace))
    }

    /// Reads an object whoever made it.
    pub async fn read(&self, kind: Kind, name: &str) -> Result<Option<Child>> {
        Ok(self.api(kind).get_opt(name).await?.map(|object| Child::new(kind, object)))
    }

    /// The owner's own object of this name. One of anyone else's is a problem.
    pub async fn find(&self, kind: Kind, name: &str) -> Result<Option<Child>> {
        let found = match self.children.get(kind, name) {
            Some(child) => Some(child.clone()),
            None => self.read(kind, name).await?,
        };
        let is_ours =
            |child: &Child| child.is_made_for(self.owner) && child.label(label::CLUSTER) == Some(&self.owner.cluster);
        match found {
            Some(child) if !is_ours(&child) => {
                let maker = child.annotation(annotation::OWNER).unwrap_or("someone else");
                let message = format!("{kind} {name} exists, and was made for {maker}; delete it, or use another name");
                Err(Problem::new("NameConflict", message))
            }
            found => Ok(found),
        }
    }

    /// Applies server-side, unless that would change nothing. Gives the object as it now is.
    pub async fn apply(&self, manifest: Manifest) -> Result<Child> {
        let manifest = manifest.sealed();
        let (kind, name) = (manifest.kind, &manifest.name);
        let params = PatchParams::apply(OPERATOR).validation_strict();
        let params = match self.find(kind, name).await? {
            Some(child) if manifest.is_met_by(&child) => return Ok(child),
            Some(_) => params.force(),
            None => params,
        };
        let applied = self.api(kind).patch(name, &params, &Patch::Apply(&manifest.json)).await?;
        info!(%kind, name, "applied");
        Ok(Child::new(kind, applied))
    }

    /// Creates a key or a volume claim once and never replaces it. Only its retention follows the spec.
    pub async fn keep(&self, mut manifest: Manifest, retention: Retention) -> Result<Child> {
        let (kind, name) = (manifest.kind, manifest.name);
        let ours = (retention == Retention::Delete).then(|| self.owner.reference());
        let Some(child) = self.find(kind, &name).await? else {
            manifest.json["metadata"]["ownerReferences"] = json!(ours.as_slice());
            let object = serde_json::from_value(manifest.json).expect("a manifest has metadata");
            let params = PostParams { field_manager: Some(OPERATOR.into()), ..PostParams::default() };
            let created = self.api(kind).create(&params, &object).await?;
            info!(%kind, name, "created");
            return Ok(Child::new(kind, created));
        };
        if child.is_owned_by(self.owner) == ours.is_some() {
            return Ok(child);
        }
        let references = child.meta.owner_references.iter().flatten();
        let others = references.filter(|reference| reference.uid != self.owner.uid).map(|reference| json!(reference));
        self.patch(&child, json!({"metadata": {"ownerReferences": others.chain(ours).collect::<Value>()}})).await
    }

    /// As `keep`, for a replica's key or volume. In a foreground deletion the garbage collector would not wait for a
    /// group's finalizer, so the group's data has no owner, and is marked for `discard_data`.
    pub async fn keep_data(&self, manifest: Manifest, retention: Retention) -> Result<Child> {
        if self.owner.kind != Kind::ExecutionGroup {
            return self.keep(manifest, retention).await;
        }
        let child = self.keep(manifest, Retention::Retain).await?;
        let mark = (retention == Retention::Delete).then_some(self.owner.uid.as_str());
        if child.annotation(annotation::DELETE_WITH) == mark {
            return Ok(child);
        }
        self.patch(&child, json!({"metadata": {"annotations": {annotation::DELETE_WITH: mark}}})).await
    }

    pub async fn discard_data(&self) -> Result {
        let is_marked = |child: &&Child| child.annotation(annotation::DELETE_WITH) == Some(&self.owner.uid);
        for child in self.children.of(self.owner).filter(is_marked) {
            self.delete(child).await?;
        }
        Ok(())
    }

    /// Why the StatefulSet's last attempt to make its pod was refused, if it was.
    pub async fn pod_refusal(&self, statefulset: &str) -> Result<Option<String>> {
        let events = kube::Api::<Event>::namespaced(self.client.clone(), &self.owner.namespace);
        let fields = format!("involvedObject.kind=StatefulSet,involvedObject.name={statefulset}");
        let events = events.list(&ListParams::default().fields(&fields)).await?;
        let last = events.into_iter().max_by_key(|event| event.last_timestamp.clone());
        Ok(last.filter(|event| event.reason.as_deref() == Some("FailedCreate")).and_then(|event| event.message))
    }

    /// A merge patch, which fails if the object has been replaced since it was read.
    pub async fn patch(&self, child: &Child, mut patch: Value) -> Result<Child> {
        patch["metadata"]["uid"] = json!(child.meta.uid);
        let patched = self.api(child.kind).patch(child.name(), &PatchParams::default(), &Patch::Merge(patch)).await?;
        info!(kind = %child.kind, name = child.name(), "patched");
        Ok(Child::new(child.kind, patched))
    }

    pub async fn delete(&self, child: &Child) -> Result {
        if child.is_terminating() {
            return Ok(());
        }
        match self.api(child.kind).delete(child.name(), &only(child)).await {
            Err(kube::Error::Api(status)) if status.is_not_found() => {}
            Err(error) => return Err(error.into()),
            Ok(_) => info!(kind = %child.kind, name = child.name(), "deleted"),
        }
        Ok(())
    }

    /// Deletes the owner's objects in this role, but for the one named.
    pub async fn prune(&self, role: &str, keep: Option<&str>) -> Result {
        for child in self.children.in_role(self.owner, role).filter(|child| Some(child.name()) != keep) {
            self.delete(child).await?;
        }
        Ok(())
    }

    /// False if the disruption budget refuses, or the pod is gone already.
    pub async fn evict(&self, pod: &Child) -> Result<bool> {
        let pods = kube::Api::<k8s_openapi::api::core::v1::Pod>::namespaced(self.client.clone(), &self.owner.namespace);
        let params = EvictParams { delete_options: Some(only(pod)), ..EvictParams::default() };
        match pods.evict(pod.name(), &params).await {
            Ok(_) => Ok(true),
            Err(kube::Error::Api(status)) if [404, 409, 429].contains(&status.code) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }
}

/// Spares a newer object of the same name.
fn only(child: &Child) -> DeleteParams {
    DeleteParams::background().preconditions(Preconditions { uid: child.meta.uid.clone(), resource_version: None })
}
