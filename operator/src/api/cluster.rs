use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Backup, Expose, MAX_NAME, NAME_PATTERN, OBJECT_NAME_PATTERN, Observed, Placement, PodSettings, SIZE_PATTERN,
    Storage,
};

/// `region`, `faults`, `mode`, `quota` and `storage.className` are fixed once it is created.
#[derive(Clone, Debug, CustomResource, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "spider-bft.dev",
    version = "v1alpha1",
    kind = "SpiderCluster",
    doc = "In the home region, the agreement group and the genesis. In any other, with spec.join, the way to reach them.",
    namespaced,
    shortname = "spc",
    category = "spider",
    status = "ClusterStatus",
    printcolumn(name = "Region", type_ = "string", json_path = ".spec.region"),
    printcolumn(name = "Replicas", type_ = "integer", json_path = ".status.replicas"),
    printcolumn(name = "Up", type_ = "integer", json_path = ".status.readyReplicas")
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "has(self.join) == has(oldSelf.join)",
        "message": "join cannot be added or removed; create another SpiderCluster",
    },
    {
        "rule": "!has(self.join) || !(has(self.joinRegions) || has(self.z) || has(self.restoreFrom) || self.mode == 'Spider0E')",
        "message": "joinRegions, z, restoreFrom and mode belong to the home region; leave them out beside join",
    },
    {
        "rule": "!has(self.joinRegions) || !(self.region in self.joinRegions)",
        "message": "joinRegions lists the other regions, not this one",
    },
    {
        "rule": "!has(self.joinRegions) || size(self.joinRegions) == 0 || has(self.expose)",
        "message": "other regions need addresses to join by; set expose.type to LoadBalancer or NodePort",
    },
    {
        "rule": "self.mode == 'Spider0E' ? !has(self.joinRegions) && !has(self.z) : !has(self.backup)",
        "message": "joinRegions and z need mode Spider; backup needs mode Spider0E, and otherwise belongs to an ExecutionGroup",
    },
    {
        "rule": "has(self.storage.className) ? has(oldSelf.storage.className) && self.storage.className == oldSelf.storage.className : !has(oldSelf.storage.className)",
        "message": "the agreement group's storage.className cannot change",
    },
]))]
pub struct ClusterSpec {
    /// This region's name. Clients prefer the groups of their own region. It cannot change.
    #[schemars(length(max = MAX_NAME), pattern(NAME_PATTERN), extend("x-kubernetes-validations" = [
        {"rule": "self == oldSelf", "message": "region cannot change"},
    ]))]
    pub region: String,
    /// How many faulty agreement replicas to tolerate, f. The group has 3f+1 replicas. It cannot change.
    #[serde(default = "default_faults")]
    #[schemars(range(min = 1, max = 10), extend("x-kubernetes-validations" = [
        {"rule": "self == oldSelf", "message": "faults cannot change; restore a backup into a new SpiderCluster"},
    ]))]
    pub faults: i32,
    /// With `Spider0E` the agreement group holds the data itself, and there are no execution groups: the smallest
    /// deployment. It cannot change.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-validations" = [
        {"rule": "self == oldSelf", "message": "mode cannot change; restore a backup into a new SpiderCluster"},
    ]))]
    pub mode: Mode,
    /// Writes are refused once keys, values and history take this much. It cannot change.
    #[serde(default = "default_quota")]
    #[schemars(pattern(SIZE_PATTERN), extend("x-kubernetes-validations" = [
        {"rule": "self == oldSelf", "message": "quota cannot change; restore a backup into a new SpiderCluster"},
    ]))]
    pub quota: String,
    /// How many execution groups may fall behind without holding up the others. Unset, one may.
    #[schemars(range(min = 0, max = 63))]
    pub z: Option<i32>,
    /// Joins a cluster whose home is another region. No agreement replicas run here.
    pub join: Option<Join>,
    /// The regions that may join. Each gets a Secret `CLUSTER-join-REGION`, and removing one revokes its key.
    #[schemars(length(max = 63), inner(length(max = MAX_NAME), pattern(NAME_PATTERN)))]
    #[schemars(extend("x-kubernetes-list-type" = "set"))]
    pub join_regions: Option<Vec<String>>,
    /// Makes this region's replicas, agreement and execution alike, reachable from other regions.
    pub expose: Option<Expose>,
    /// Starts a new cluster from a backup. No client is registered until the restore has ended.
    pub restore_from: Option<RestoreFrom>,
    /// Scheduled backups, in mode `Spider0E`.
    pub backup: Option<Backup>,
    /// The agreement replicas' volumes. The class cannot change.
    #[serde(default)]
    pub storage: Storage,
    /// Stops the operator from changing this cluster, its groups and its clients. What runs keeps running.
    #[serde(default)]
    pub paused: bool,
    #[serde(flatten)]
    pub placement: Placement,
    #[serde(flatten)]
    pub pods: PodSettings,
}

fn default_faults() -> i32 {
    1
}

fn default_quota() -> String {
    "2Gi".into()
}

impl ClusterSpec {
    pub fn agreement_size(&self) -> usize {
        3 * self.faults.clamp(1, 10) as usize + 1
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum Mode {
    #[default]
    Spider,
    Spider0E,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Join {
    /// A copy of the Secret that the home region issued for this one.
    #[schemars(length(max = 253), pattern(OBJECT_NAME_PATTERN))]
    pub secret_name: String,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RestoreFrom {
    /// The PersistentVolumeClaim that holds the backup.
    #[schemars(length(max = 253), pattern(OBJECT_NAME_PATTERN))]
    pub claim_name: String,
    /// A file or folder on that volume. Of a folder, the newest backup is taken. Unset means the top folder.
    #[schemars(length(max = 1024))]
    pub path: Option<String>,
    /// Adds this to the revision and compacts, so that clients that saw later revisions in the old cluster list again.
    /// Set it above the number of writes that can be missing, whenever clients outlive the old cluster.
    #[schemars(range(min = 0, max = 1_000_000_000_000_i64))]
    pub bump_revision: Option<i64>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClusterStatus {
    #[serde(flatten)]
    pub observed: Observed,
    /// The hash of the genesis.
    pub cluster_id: Option<String>,
    /// The size of the agreement group.
    pub replicas: Option<i32>,
    /// The agreement replicas that have caught up. Only the home region reports it.
    pub ready_replicas: Option<i32>,
    /// Every region's execution groups, as the registry holds them.
    pub groups: Option<Vec<RegisteredGroup>>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct RegisteredGroup {
    /// The group's name.
    pub name: String,
    /// Which of its incarnations this is.
    pub incarnation: i64,
    /// Where it runs.
    pub region: String,
    /// Its size.
    pub replicas: i32,
    /// False while it is joining.
    pub active: bool,
}
