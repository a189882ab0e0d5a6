//! Pure builders, from specs to manifests.

pub mod budget;
pub mod config;
pub mod job;
mod pod;
pub mod secret;
pub mod service;
pub mod statefulset;
pub mod volume;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::api::{AGREEMENT, Channel, ClusterSpec, GroupSpec, PodSettings, Storage};
use crate::names::{self, annotation, label};
use crate::platform::{Kind, Manifest, Owner};
use crate::site::Site;

/// What is fixed for the life of an execution group's incarnation. It is recorded on each of its objects.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Shape {
    pub replicas: usize,
    pub channel: Channel,
    pub zones: Vec<String>,
    pub storage_class: Option<String>,
    pub key_generation: i32,
}

impl Shape {
    pub fn of_group(spec: &GroupSpec) -> Self {
        Self {
            replicas: spec.replicas.clamp(3, 21) as usize,
            channel: spec.channel,
            zones: spec.placement.zones.clone().unwrap_or_default(),
            storage_class: spec.storage.class_name.clone(),
            key_generation: spec.key_generation,
        }
    }

    pub fn of_agreement(spec: &ClusterSpec) -> Self {
        Self {
            replicas: spec.agreement_size(),
            zones: spec.placement.zones.clone().unwrap_or_default(),
            storage_class: spec.storage.class_name.clone(),
            ..Self::default()
        }
    }
}

/// The agreement group, or one incarnation of an execution group.
pub struct Incarnation<'a> {
    pub site: &'a Site,
    pub owner: &'a Owner,
    pub group: &'a str,
    pub number: u64,
    pub shape: Shape,
    pub pods: PodSettings,
    pub storage: &'a Storage,
    pub strict_placement: bool,
}

impl<'a> Incarnation<'a> {
    pub fn agreement(site: &'a Site, owner: &'a Owner) -> Self {
        Self {
            site,
            owner,
            group: AGREEMENT,
            number: 0,
            shape: Shape::of_agreement(&site.spec),
            pods: site.pod_settings(&site.spec.pods),
            storage: &site.spec.storage,
            strict_placement: site.spec.placement.strict_placement,
        }
    }

    pub fn of_group(site: &'a Site, owner: &'a Owner, spec: &'a GroupSpec, number: u64, shape: Shape) -> Self {
        Self {
            site,
            owner,
            group: &owner.name,
            number,
            shape,
            pods: site.pod_settings(&spec.pods),
            storage: &spec.storage,
            strict_placement: spec.placement.strict_placement,
        }
    }

    pub fn is_agreement(&self) -> bool {
        self.group == AGREEMENT
    }

    pub fn faults(&self) -> usize {
        (self.shape.replicas - 1) / if self.is_agreement() { 3 } else { 2 }
    }

    /// The fewest zones over which no zone holds more than f replicas.
    pub fn zones_needed(&self) -> usize {
        self.shape.replicas.div_ceil(self.faults())
    }

    pub fn name(&self) -> String {
        names::incarnation(&self.site.name, self.group, self.number)
    }

    /// A replica has one name: in the registry, and for its StatefulSet, Service, Secret, ConfigMap and claim.
    pub fn replicas(&self) -> Vec<String> {
        names::replicas(&self.name(), self.shape.replicas)
    }

    pub fn selector(&self) -> BTreeMap<&'static str, String> {
        BTreeMap::from([
            (label::CLUSTER, self.site.name.clone()),
            (label::GROUP, self.group.into()),
            (label::INCARNATION, self.number.to_string()),
        ])
    }

    fn replica_selector(&self, replica: &str) -> BTreeMap<&'static str, String> {
        self.selector().into_iter().chain([(label::REPLICA, replica.into())]).collect()
    }

    fn manifest(&self, kind: Kind, name: &str, body: Value) -> Manifest {
        self.mark(Manifest::new(self.owner, kind, name, body))
    }

    /// Adds all that is needed to recover the incarnation from this one object.
    pub fn mark(&self, manifest: Manifest) -> Manifest {
        manifest
            .label(label::GROUP, self.group)
            .label(label::INCARNATION, self.number)
            .annotation(annotation::CLUSTER_ID, self.site.genesis.cluster_id())
            .annotation(annotation::SHAPE, serde_json::json!(self.shape))
    }
}
