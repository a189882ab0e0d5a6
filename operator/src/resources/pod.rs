//! What all our pods share: they pass the `restricted` Pod Security level, and cannot reach the Kubernetes API.

use serde_json::{Value, json};

use crate::api::PodSettings;

/// The image's user.
const USER: u32 = 65532;

/// A volume, and where the container sees it.
pub struct Mount {
    pub name: &'static str,
    pub path: &'static str,
    pub source: Value,
}

impl Mount {
    pub fn secret(name: &'static str, path: &'static str, secret: &str) -> Self {
        Self { name, path, source: json!({"secret": {"secretName": secret, "defaultMode": 0o440}}) }
    }

    pub fn claim(name: &'static str, path: &'static str, claim: &str) -> Self {
        Self { name, path, source: json!({"persistentVolumeClaim": {"claimName": claim}}) }
    }
}

/// A pod's spec with one container, which runs `spider` with these arguments.
pub fn spec(settings: &PodSettings, arguments: Vec<String>, mounts: Vec<Mount>) -> Value {
    let volume_mounts: Value =
        mounts.iter().map(|mount| json!({"name": mount.name, "mountPath": mount.path})).collect();
    let volume = |Mount { name, mut source, .. }| {
        source["name"] = json!(name);
        source
    };
    let default_resources = || json!({"requests": {"cpu": "100m", "memory": "256Mi"}});
    json!({
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "imagePullSecrets": settings.image_pull_secrets,
        "nodeSelector": settings.node_selector,
        "tolerations": settings.tolerations,
        "priorityClassName": settings.priority_class_name,
        "securityContext": {
            "runAsNonRoot": true,
            "runAsUser": USER,
            "runAsGroup": USER,
            "fsGroup": USER,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "volumes": mounts.into_iter().map(volume).collect::<Value>(),
        "containers": [{
            "name": "spider",
            "image": settings.image,
            "imagePullPolicy": settings.image_pull_policy,
            "command": ["spider"],
            // Kubernetes expands $(NAME) in arguments, and turns $$ into $.
            "args": arguments.iter().map(|argument| argument.replace('$', "$$")).collect::<Value>(),
            "resources": settings.resources.as_ref().map_or_else(default_resources, |resources| json!(resources)),
            "volumeMounts": volume_mounts,
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
        }],
    })
}
