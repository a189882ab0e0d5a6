use k8s_openapi::api::{apps, batch, core, policy};
use kube::Api;
use kube::api::{ApiResource, DynamicObject};

use crate::api;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    SpiderCluster,
    ExecutionGroup,
    SpiderClient,
    Secret,
    PersistentVolumeClaim,
    ConfigMap,
    Service,
    PodDisruptionBudget,
    CronJob,
    Job,
    StatefulSet,
    Pod,
}

impl Kind {
    pub const RESOURCES: [Self; 3] = [Self::SpiderCluster, Self::ExecutionGroup, Self::SpiderClient];
    /// In the order of deletion. The StatefulSets outlast the rest, because they mark an incarnation as in use.
    pub const CHILDREN: [Self; 9] = [
        Self::Secret,
        Self::PersistentVolumeClaim,
        Self::ConfigMap,
        Self::Service,
        Self::PodDisruptionBudget,
        Self::CronJob,
        Self::Job,
        Self::StatefulSet,
        Self::Pod,
    ];

    pub fn resource(self) -> ApiResource {
        match self {
            Self::SpiderCluster => ApiResource::erase::<api::SpiderCluster>(&()),
            Self::ExecutionGroup => ApiResource::erase::<api::ExecutionGroup>(&()),
            Self::SpiderClient => ApiResource::erase::<api::SpiderClient>(&()),
            Self::Secret => ApiResource::erase::<core::v1::Secret>(&()),
            Self::PersistentVolumeClaim => ApiResource::erase::<core::v1::PersistentVolumeClaim>(&()),
            Self::ConfigMap => ApiResource::erase::<core::v1::ConfigMap>(&()),
            Self::Service => ApiResource::erase::<core::v1::Service>(&()),
            Self::PodDisruptionBudget => ApiResource::erase::<policy::v1::PodDisruptionBudget>(&()),
            Self::CronJob => ApiResource::erase::<batch::v1::CronJob>(&()),
            Self::Job => ApiResource::erase::<batch::v1::Job>(&()),
            Self::StatefulSet => ApiResource::erase::<apps::v1::StatefulSet>(&()),
            Self::Pod => ApiResource::erase::<core::v1::Pod>(&()),
        }
    }

    /// Objects are read untyped, so that one that does not fit its Rust type spoils no list and no watch.
    pub fn api(self, client: &kube::Client, namespace: Option<&str>) -> Api<DynamicObject> {
        match namespace {
            Some(namespace) => Api::namespaced_with(client.clone(), namespace, &self.resource()),
            None => Api::all_with(client.clone(), &self.resource()),
        }
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{self:?}")
    }
}
