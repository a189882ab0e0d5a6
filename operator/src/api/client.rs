use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{MAX_NAME, NAME_PATTERN, OBJECT_NAME_PATTERN, Observed};

/// Deleting the resource revokes its key.
#[derive(Clone, Debug, CustomResource, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "spider-bft.dev",
    version = "v1alpha1",
    kind = "SpiderClient",
    doc = "A client identity with rights. It yields a Secret whose client.toml is all that a client or gateway needs.",
    namespaced,
    shortname = "spcl",
    category = "spider",
    status = "ClientStatus",
    printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"),
    printcolumn(name = "Secret", type_ = "string", json_path = ".status.secretName")
)]
#[serde(rename_all = "camelCase")]
pub struct ClientSpec {
    /// The SpiderCluster in this namespace. It cannot change.
    #[schemars(length(max = MAX_NAME), pattern(NAME_PATTERN), extend("x-kubernetes-validations" = [
        {"rule": "self == oldSelf", "message": "cluster cannot change"},
    ]))]
    pub cluster: String,
    /// The keys that the client may use. A change applies to running clients.
    #[schemars(length(min = 1, max = 64))]
    pub access: Vec<Access>,
    /// The name of the Secret. Unset means this resource's name.
    #[schemars(length(max = 253), pattern(OBJECT_NAME_PATTERN))]
    pub secret_name: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Access {
    /// Covers every key that starts with it. The empty prefix covers all keys.
    #[schemars(length(max = 256))]
    pub prefix: String,
    /// What the client may do there.
    pub rights: Rights,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum Rights {
    ReadOnly,
    ReadWrite,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ClientStatus {
    #[serde(flatten)]
    pub observed: Observed,
    /// The client's name in the registry: `region/namespace/name`.
    pub registered_as: Option<String>,
    /// Its public key.
    pub public_key: Option<String>,
    /// The Secret that holds its `client.toml`.
    pub secret_name: Option<String>,
}
