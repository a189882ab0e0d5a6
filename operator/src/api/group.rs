use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Backup, MAX_NAME, NAME_PATTERN, Observed, Placement, PodSettings, Storage};

/// A change to `replicas`, `channel`, `zones`, `storage.className` or `keyGeneration` moves the group to a new
/// incarnation, with new keys and volumes.
#[derive(Clone, Debug, CustomResource, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "spider-bft.dev",
    version = "v1alpha1",
    kind = "ExecutionGroup",
    doc = "A group of replicas that holds the data and serves this region's clients.",
    namespaced,
    shortname = "eg",
    category = "spider",
    status = "GroupStatus",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"),
    printcolumn(name = "Desired", type_ = "integer", json_path = ".spec.replicas"),
    printcolumn(name = "Replicas", type_ = "integer", json_path = ".status.replicas"),
    printcolumn(name = "Up", type_ = "integer", json_path = ".status.readyReplicas")
)]
#[serde(rename_all = "camelCase")]
pub struct GroupSpec {
    /// The SpiderCluster in this namespace. It cannot change.
    #[schemars(length(max = MAX_NAME), pattern(NAME_PATTERN), extend("x-kubernetes-validations" = [
        {"rule": "self == oldSelf", "message": "cluster cannot change"},
    ]))]
    pub cluster: String,
    /// 2f+1 replicas tolerate f faulty ones: 3, 5, 7 and so on, up to 21.
    #[serde(default = "default_replicas")]
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self >= 3 && self <= 21 && self % 2 == 1",
        "message": "an execution group has 2f+1 replicas: 3, 5, 7 and so on, up to 21",
    }]))]
    pub replicas: i32,
    /// The channels to the agreement group. `SenderCollected` sends fewer wide-area bytes and takes more CPU.
    #[serde(default)]
    pub channel: Channel,
    /// Change it to replace the group's keys.
    #[serde(default)]
    #[schemars(range(min = 0))]
    pub key_generation: i32,
    /// Scheduled backups, taken in this region.
    pub backup: Option<Backup>,
    /// The replicas' volumes.
    #[serde(default)]
    pub storage: Storage,
    /// Stops the operator from changing this group. What runs keeps running.
    #[serde(default)]
    pub paused: bool,
    #[serde(flatten)]
    pub placement: Placement,
    #[serde(flatten)]
    pub pods: PodSettings,
}

fn default_replicas() -> i32 {
    3
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum Channel {
    #[default]
    ReceiverCollected,
    SenderCollected,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GroupStatus {
    #[serde(flatten)]
    pub observed: Observed,
    /// The incarnation that serves.
    pub incarnation: Option<i64>,
    /// Its size.
    pub replicas: Option<i32>,
    /// Its replicas that have caught up.
    pub ready_replicas: Option<i32>,
    /// Selects the group's pods.
    pub selector: Option<String>,
}
