//! Reading a custom resource, and reporting on it.

use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use kube::api::{DynamicObject, ListParams, Patch, PatchParams};
use kube::runtime::events::{Event, EventType};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tracing::{info, warn};

use super::{ClusterKey, Context, WHILE_CHANGING, WHILE_READY, WHILE_STUCK};
use crate::conditions::{self, Conditions, Problem, READY, Result};
use crate::platform::{Child, Kind, Owner};

pub struct Resource<Spec> {
    pub owner: Owner,
    pub object: Child,
    pub spec: Result<Spec>,
}

/// The name of the cluster that a custom resource belongs to.
pub fn cluster_of(kind: Kind, object: &DynamicObject) -> Option<&str> {
    if kind == Kind::SpiderCluster { object.metadata.name.as_deref() } else { object.data["spec"]["cluster"].as_str() }
}

impl<Spec: DeserializeOwned> Resource<Spec> {
    /// Those of one cluster, in the order of their names.
    pub async fn list(context: &Context, kind: Kind, key: &ClusterKey) -> Result<Vec<Self>> {
        let list = kind.api(&context.client, Some(&key.namespace)).list(&ListParams::default()).await?;
        let ours = list.items.into_iter().filter(|object| cluster_of(kind, object) == Some(&key.name));
        Ok(ours.map(|object| Self::parse(key, Child::new(kind, object))).collect())
    }

    fn parse(key: &ClusterKey, object: Child) -> Self {
        let owner = Owner {
            kind: object.kind,
            namespace: key.namespace.clone(),
            name: object.name().into(),
            uid: object.meta.uid.clone().unwrap_or_default(),
            cluster: key.name.clone(),
        };
        let spec = Spec::deserialize(&object.body["spec"]).map_err(|error| {
            let message = format!("this operator cannot read the spec: {error}; correct it, or upgrade the operator");
            Problem::new("Unreadable", message)
        });
        Self { owner, object, spec }
    }

    pub fn is_deleted(&self) -> bool {
        self.object.is_terminating()
    }

    /// Starts a report from the stored status, so that a field which this pass cannot learn keeps its value.
    pub fn report<Status: DeserializeOwned + Default>(&self) -> Report<Status> {
        let status = Status::deserialize(&self.object.body["status"]).unwrap_or_default();
        Report { status, conditions: Conditions::default(), started: Instant::now() }
    }
}

pub struct Report<Status> {
    pub status: Status,
    pub conditions: Conditions,
    started: Instant,
}

impl<Status: serde::Serialize> Report<Status> {
    /// Writes the status if it has changed, with `ready` as its Ready condition. Gives the time until the next look.
    pub async fn publish<Spec>(
        mut self,
        context: &Context,
        resource: &Resource<Spec>,
        ready: Result<String>,
    ) -> Duration {
        let (owner, object) = (&resource.owner, &resource.object);
        let reason = ready.as_ref().err().map(|problem| problem.reason);
        self.conditions.set(READY, ready);
        let written = write_status(context, owner, object, json!(self.status), &self.conditions).await;
        if let Err(problem) = &written {
            warn!(resource = %owner, error = problem.message, "cannot write the status");
        }
        let failed = written.is_err() || reason.is_some_and(|reason| reason.starts_with("Kubernetes"));
        context.metrics.reconciled(owner, failed, reason.is_none(), self.started.elapsed());
        match reason {
            None if !failed => WHILE_READY,
            Some("Paused") => WHILE_READY,
            Some(reason) if conditions::is_progress(reason) => WHILE_CHANGING,
            _ => WHILE_STUCK,
        }
    }
}

async fn write_status(
    context: &Context,
    owner: &Owner,
    object: &Child,
    mut status: Value,
    found: &Conditions,
) -> Result {
    let stored = &object.body["status"];
    let previous: Vec<Condition> = serde_json::from_value(stored["conditions"].clone()).unwrap_or_default();
    let conditions = found.render(&previous, object.meta.generation, &Time(Timestamp::now()));
    status["conditions"] = json!(conditions);
    status["observedGeneration"] = json!(object.meta.generation);
    if status.as_object().into_iter().flatten().all(|(field, value)| stored[field] == *value) {
        return Ok(());
    }
    let patch = Patch::Merge(json!({"metadata": {"uid": owner.uid}, "status": status}));
    let api = owner.kind.api(&context.client, Some(&owner.namespace));
    match api.patch_status(&owner.name, &PatchParams::default(), &patch).await {
        Err(kube::Error::Api(status)) if status.is_not_found() => return Ok(()),
        outcome => outcome?,
    };
    for condition in conditions {
        let is_new = !previous.iter().any(|old| old.type_ == condition.type_ && old.reason == condition.reason);
        let is_trouble = condition.status != "True" && !conditions::is_progress(&condition.reason);
        let is_repeat = condition.type_ != READY && found.ready_reason() == Some(&condition.reason);
        if is_new && !is_repeat && (is_trouble || condition.type_ == READY) {
            let kind = if is_trouble { EventType::Warning } else { EventType::Normal };
            announce(context, owner, kind, &condition.reason, condition.message).await;
        }
    }
    Ok(())
}

/// Logs, and publishes an Event. A lost Event is not worth failing a pass for.
pub async fn announce(context: &Context, owner: &Owner, kind: EventType, reason: &str, note: String) {
    info!(resource = %owner, reason, note);
    let resource = owner.kind.resource();
    let regarding = ObjectReference {
        api_version: Some(resource.api_version),
        kind: Some(resource.kind),
        namespace: Some(owner.namespace.clone()),
        name: Some(owner.name.clone()),
        uid: Some(owner.uid.clone()),
        ..ObjectReference::default()
    };
    // The recorder folds Events with one action and reason into the first, whose note may be about something else.
    let action = format!("Reconcile-{:.8}", crate::names::hash(&note));
    let event = Event { type_: kind, reason: reason.into(), note: Some(note), action, secondary: None };
    if let Err(error) = context.recorder.publish(&event, &regarding).await {
        warn!(resource = %owner, %error, "cannot publish an Event");
    }
}
