//! The names, labels and annotations of the objects that the operator makes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use spider_core::crypto::Digest;

use crate::api::AGREEMENT;

pub const OPERATOR: &str = "spider-operator";
pub const PORT: u16 = 7400;
pub const HTTP_PORT: u16 = 7401;

pub mod label {
    pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
    pub const CLUSTER: &str = "spider-bft.dev/cluster";
    pub const GROUP: &str = "spider-bft.dev/group";
    pub const INCARNATION: &str = "spider-bft.dev/incarnation";
    pub const REPLICA: &str = "spider-bft.dev/replica";
    /// What an object is for, unless it belongs to an incarnation.
    pub const ROLE: &str = "spider-bft.dev/role";
    pub const REGION: &str = "spider-bft.dev/region";
    pub const ZONE: &str = "topology.kubernetes.io/zone";
}

pub mod annotation {
    pub const PREFIX: &str = "spider-bft.dev/";
    /// `Kind/name` of the resource that an object was made for. Unlike an owner reference, it outlives the resource.
    pub const OWNER: &str = "spider-bft.dev/owner";
    /// On a group's keys and volumes: the uid of the resource whose deletion discards them.
    pub const DELETE_WITH: &str = "spider-bft.dev/delete-with";
    /// The hash of what was last applied.
    pub const APPLIED: &str = "spider-bft.dev/applied";
    pub const CONFIG: &str = "spider-bft.dev/config";
    pub const CLUSTER_ID: &str = "spider-bft.dev/cluster-id";
    /// On a client's key: the id of the cluster that has accepted it.
    pub const REGISTERED_IN: &str = "spider-bft.dev/registered-in";
    pub const QUOTA: &str = "spider-bft.dev/quota";
    pub const SHAPE: &str = "spider-bft.dev/shape";
    /// On the genesis, once the agreement group has served.
    pub const STARTED: &str = "spider-bft.dev/started";
    /// On the genesis of a cluster that starts from a backup: `pending`, then `done`.
    pub const RESTORE: &str = "spider-bft.dev/restore";
}

/// Leaves room for a hash and an index within the 52 characters that a StatefulSet or CronJob may have.
const MAX_READABLE: usize = 40;

pub fn hash(text: &str) -> String {
    format!("{:.16}", Digest::of(text.as_bytes()))
}

/// A name that starts readably and ends in a hash of `identity`, which keeps `a-b` with `c` apart from `a` with `b-c`.
pub fn unique(readable: &str, identity: &str) -> String {
    let readable = readable[..readable.floor_char_boundary(MAX_READABLE)].replace('.', "-");
    format!("{}-{:.6}", readable.trim_end_matches('-'), hash(identity))
}

/// Names an incarnation's budget and config, and starts the names of its replicas.
pub fn incarnation(cluster: &str, group: &str, number: u64) -> String {
    if group == AGREEMENT {
        return format!("{cluster}-{AGREEMENT}");
    }
    unique(&format!("{cluster}-{group}"), &format!("{cluster}/{group}/{number}"))
}

pub fn replicas(incarnation: &str, count: usize) -> Vec<String> {
    (0..count).map(|index| format!("{incarnation}-{index}")).collect()
}

pub fn pod(replica: &str) -> String {
    format!("{replica}-0")
}

/// The Service over all of a group's incarnations.
pub fn group_service(cluster: &str, group: &str) -> String {
    unique(&format!("{cluster}-{group}"), &format!("{cluster}/{group}"))
}

/// Relies on the pod's DNS search path, so that no cluster domain is assumed.
pub fn internal_address(service: &str, namespace: &str) -> String {
    format!("{service}.{namespace}.svc:{PORT}")
}

pub fn any_address(ipv6: bool) -> IpAddr {
    if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

pub fn first_start(cluster: &str) -> String {
    format!("{cluster}-first-start")
}

/// The Secret with the admin's `client.toml`.
pub fn admin(cluster: &str) -> String {
    format!("{cluster}-admin")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::MAX_NAME;

    #[test]
    fn k9_names_fit_and_never_coincide() {
        let longest = "x".repeat(MAX_NAME);
        let almost = format!("{}y", &longest[1..]);
        let names = [
            incarnation("a-b", "c", 1),
            incarnation("a", "b-c", 1),
            incarnation("a", "b-c", 2),
            incarnation("a-b", AGREEMENT, 0),
            incarnation("a", "b-agreement", 1),
            incarnation(&longest, AGREEMENT, 0),
            incarnation(&longest, &longest, u64::MAX),
            incarnation(&longest, &almost, u64::MAX),
            group_service("a-b", "c"),
            group_service("a", "b-c"),
        ];
        assert_eq!(names.iter().collect::<std::collections::BTreeSet<_>>().len(), names.len());
        assert!(names.iter().all(|name| format!("{name}-30").len() <= 52));
    }

    #[test]
    fn names_stay_the_same_across_releases() {
        assert_eq!(incarnation("demo", "virginia", 1), "demo-virginia-521c0d");
    }
}
