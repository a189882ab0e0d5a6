use serde_json::{Value, json};

use super::Incarnation;
use crate::api::ServiceType;
use crate::names::{self, PORT, annotation, label};
use crate::platform::{Kind, Manifest, Owner};

fn ports() -> Value {
    json!([{"name": "spider", "port": PORT, "targetPort": "spider", "protocol": "TCP", "appProtocol": "tcp"}])
}

/// It has a cluster IP, so a restarted pod is found at once, whatever DNS has cached. It routes to a pod that is not
/// ready, because a replica needs its peers to become so.
pub fn of_replica(incarnation: &Incarnation, replica: &str) -> Manifest {
    let expose = incarnation.site.spec.expose.as_ref();
    let spec = json!({
        "type": expose.map_or(ServiceType::ClusterIP, |expose| expose.r#type),
        "selector": incarnation.replica_selector(replica),
        "publishNotReadyAddresses": true,
        "ports": ports(),
    });
    let annotations = expose.iter().flat_map(|expose| expose.annotations.iter().flatten());
    annotations
        .filter(|(key, _)| !key.starts_with(annotation::PREFIX))
        .fold(incarnation.manifest(Kind::Service, replica, json!({"spec": spec})), |manifest, (key, value)| {
            manifest.annotation(key, value.replace("{replica}", replica))
        })
}

/// Where clients first ask for the directory. It outlives incarnations.
pub fn of_group(owner: &Owner) -> Manifest {
    let spec = json!({"selector": {label::CLUSTER: owner.cluster, label::GROUP: owner.name}, "ports": ports()});
    Manifest::new(owner, Kind::Service, &names::group_service(&owner.cluster, &owner.name), json!({"spec": spec}))
        .label(label::GROUP, &owner.name)
}
