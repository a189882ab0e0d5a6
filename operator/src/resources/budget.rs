use serde_json::json;

use super::Incarnation;
use crate::platform::{Kind, Manifest};

/// `maxUnavailable` would be computed from the pods that exist, and so open while one is absent.
pub fn budget(incarnation: &Incarnation) -> Manifest {
    let spec = json!({
        "minAvailable": incarnation.shape.replicas - 1,
        "unhealthyPodEvictionPolicy": "AlwaysAllow",
        "selector": {"matchLabels": incarnation.selector()},
    });
    incarnation.manifest(Kind::PodDisruptionBudget, &incarnation.name(), json!({"spec": spec}))
}
