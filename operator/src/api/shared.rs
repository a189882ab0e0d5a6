//! The parts that several resources have.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Affinity, Toleration};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// Cluster, group and region names end up in the names of Services.
pub const NAME_PATTERN: &str = "^[a-z]([-a-z0-9]*[a-z0-9])?$";
pub const MAX_NAME: usize = 32;
pub const OBJECT_NAME_PATTERN: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";
pub const SIZE_PATTERN: &str = "^[1-9][0-9]{0,5}(Mi|Gi|Ti)$";
const ADDRESS_PATTERN: &str = r"^([-A-Za-z0-9.]|\{replica\}|\[[0-9A-Fa-f:.]+\])+:[1-9][0-9]{0,4}$";
const ZONE_PATTERN: &str = "^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$";

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PodSettings {
    /// The replicas' image. A group takes its cluster's by default, and a cluster the operator's own.
    #[schemars(length(min = 1), pattern(r"^\S+$"))]
    pub image: Option<String>,
    /// When to pull the image. A group takes its cluster's by default.
    pub image_pull_policy: Option<PullPolicy>,
    /// Secrets for pulling the image. A group takes its cluster's by default.
    pub image_pull_secrets: Option<Vec<SecretReference>>,
    /// Each replica's compute resources. Unset, it requests 100m of CPU and 256Mi of memory.
    pub resources: Option<Resources>,
    /// Labels that a replica's node must have.
    pub node_selector: Option<BTreeMap<String, String>>,
    /// As in a pod.
    pub tolerations: Option<Vec<Toleration>>,
    /// As in a pod. Replicas are spread over zones without it.
    pub affinity: Option<Affinity>,
    /// As in a pod.
    pub priority_class_name: Option<String>,
    /// More labels for the replicas' pods. The operator's own take precedence.
    pub pod_labels: Option<BTreeMap<String, String>>,
    /// More annotations for the replicas' pods.
    pub pod_annotations: Option<BTreeMap<String, String>>,
    /// How the replicas write their logs. Unset means `Text`.
    pub log_format: Option<LogFormat>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema)]
pub enum PullPolicy {
    Always,
    IfNotPresent,
    Never,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct SecretReference {
    /// A Secret in this namespace.
    pub name: String,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Resources {
    /// What the scheduler reserves.
    #[serde(default)]
    #[schemars(schema_with = "quantities")]
    pub requests: BTreeMap<String, Quantity>,
    /// What a replica may not exceed.
    #[serde(default)]
    #[schemars(schema_with = "quantities")]
    pub limits: BTreeMap<String, Quantity>,
}

fn quantities(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "additionalProperties": {
        "x-kubernetes-int-or-string": true,
        "pattern": r"^[0-9]+(\.[0-9]+)?([KMGTPE]i|[mkMGTPE])?$",
    }})
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Placement {
    /// Pins replica `i` to zone `i` of this list, which repeats if it is short. Unset, replicas spread evenly over
    /// the zones that there are.
    #[schemars(length(max = 31), inner(length(max = 63), pattern(ZONE_PATTERN)))]
    pub zones: Option<Vec<String>>,
    /// Leaves replicas unscheduled unless there are enough zones to survive the loss of one: four for the agreement
    /// group, three for an execution group.
    #[serde(default)]
    pub strict_placement: bool,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Storage {
    /// The storage class. Unset means the default one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME_PATTERN))]
    pub class_name: Option<String>,
    /// The size of each replica's volume, in `Mi`, `Gi` or `Ti`. Raising it grows the volumes, if their class allows.
    #[schemars(pattern(SIZE_PATTERN))]
    pub size: String,
    /// What becomes of the volumes and keys when this resource is deleted.
    pub retention: Retention,
}

impl Default for Storage {
    fn default() -> Self {
        Self { class_name: None, size: "10Gi".into(), retention: Retention::Retain }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum Retention {
    Retain,
    Delete,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.type != 'ClusterIP' || has(self.address) || has(self.addresses)",
    "message": "type ClusterIP needs address or addresses; or use LoadBalancer or NodePort",
}]))]
pub struct Expose {
    /// The type of each replica's Service. With `NodePort`, the address is that of the replica's own node. With
    /// `ClusterIP`, you route TCP to port 7400 of the Service and give the address.
    pub r#type: ServiceType,
    /// Annotations for each Service. `{replica}` in a value stands for the Service's name.
    pub annotations: Option<BTreeMap<String, String>>,
    /// The `host:port` that other regions dial, in place of the one discovered. `{replica}` stands for the
    /// Service's name.
    #[schemars(length(max = 200), pattern(ADDRESS_PATTERN))]
    pub address: Option<String>,
    /// A `host:port` for single replicas, by the name of their Service. It takes precedence over `address`.
    #[schemars(extend("additionalProperties" = {"type": "string", "maxLength": 200, "pattern": ADDRESS_PATTERN}))]
    pub addresses: Option<BTreeMap<String, String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum ServiceType {
    LoadBalancer,
    NodePort,
    ClusterIP,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Backup {
    /// When to back up, as in a CronJob: `0 3 * * *` or `@hourly`.
    #[schemars(length(max = 128), pattern(r"^(@[a-z]+( \S+)?|\S+( +\S+){4})$"))]
    pub schedule: String,
    /// The PersistentVolumeClaim that holds the backups, and nothing else. You create it, and it is never deleted.
    #[schemars(length(max = 253), pattern(OBJECT_NAME_PATTERN))]
    pub claim_name: String,
    /// How many backups to keep.
    #[serde(default = "default_keep")]
    #[schemars(range(min = 1, max = 10000))]
    pub keep: i32,
}

fn default_keep() -> i32 {
    7
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Observed {
    /// The generation of the spec that this status describes.
    pub observed_generation: Option<i64>,
    /// `Ready`, and the details behind it.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Option<Vec<Condition>>,
}
