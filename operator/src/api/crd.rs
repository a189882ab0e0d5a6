//! The CustomResourceDefinitions: what the derives give, and what they cannot express.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::{AGREEMENT, ExecutionGroup, MAX_NAME, NAME_PATTERN, SpiderClient, SpiderCluster};

/// Kubernetes documents these itself, and their descriptions would be most of each CRD.
pub(super) const BORROWED: [&str; 3] = ["affinity", "tolerations", "conditions"];

pub fn definitions() -> [Value; 3] {
    let short_name = json!({
        "rule": format!("size(self.metadata.name) <= {MAX_NAME} && self.metadata.name.matches('{NAME_PATTERN}')"),
        "message": format!(
            "the name must have at most {MAX_NAME} lower-case letters, digits and hyphens, and start with a letter"
        ),
    });
    let not_agreement = json!({
        "rule": format!("self.metadata.name != '{AGREEMENT}'"),
        "message": format!("the name {AGREEMENT} belongs to the agreement group; choose another"),
    });
    [
        finish(json!(SpiderCluster::crd()), json!([short_name])),
        finish(json!(ExecutionGroup::crd()), json!([short_name, not_agreement])),
        finish(json!(SpiderClient::crd()), Value::Null),
    ]
}

/// All three, as one YAML stream.
pub fn yaml() -> String {
    let document = |crd| format!("---\n{}", serde_saphyr::to_string(&crd).expect("JSON is valid YAML"));
    let header = "# Generated from operator/src/api by deploy/generate.\n".to_owned();
    header + &definitions().map(document).concat()
}

fn finish(mut crd: Value, name_rules: Value) -> Value {
    // Deleting a CRD would delete every resource of its kind.
    crd["metadata"]["annotations"] = json!({"helm.sh/resource-policy": "keep"});
    let version = &mut crd["spec"]["versions"][0];
    let ready = |field| format!(r#".status.conditions[?(@.type=="Ready")].{field}"#);
    version["additionalPrinterColumns"].as_array_mut().expect("each kind has columns").extend([
        json!({"name": "Ready", "type": "string", "jsonPath": ready("status")}),
        json!({"name": "Reason", "type": "string", "jsonPath": ready("reason")}),
        json!({"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}),
        json!({"name": "Message", "type": "string", "jsonPath": ready("message"), "priority": 1}),
    ]);
    let schema = &mut version["schema"]["openAPIV3Schema"];
    if !name_rules.is_null() {
        schema["x-kubernetes-validations"] = name_rules;
    }
    // Helm takes a resource with no status for ready.
    schema["properties"]["status"]["default"] = json!({"observedGeneration": -1});
    tidy(schema, true);
    crd
}

fn tidy(schema: &mut Value, describe: bool) {
    let Some(schema) = schema.as_object_mut() else { return };
    // Without `nullable`, the API server drops a null, so CEL rules and defaults never meet one.
    schema.remove("nullable");
    if let Some(Value::Array(choices)) = schema.get_mut("enum") {
        choices.retain(|choice| !choice.is_null());
    }
    if let Some(Value::String(text)) = schema.remove("description").filter(|_| describe) {
        schema.insert("description".into(), text.replace('\n', " ").into());
    }
    for key in ["items", "additionalProperties"] {
        schema.get_mut(key).into_iter().for_each(|inner| tidy(inner, describe));
    }
    for (name, field) in schema.get_mut("properties").and_then(Value::as_object_mut).into_iter().flatten() {
        let description = field.get("description").cloned().filter(|_| describe);
        let borrowed = BORROWED.contains(&name.as_str());
        tidy(field, describe && !borrowed);
        if let Some(description) = description.filter(|_| borrowed) {
            field["description"] = description;
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_generated_files_are_current() {
        for (path, expected) in [
            ("deploy/crds.yaml", super::yaml()),
            ("charts/spider-operator/files/crds.yaml", super::yaml()),
            ("docs/resources.md", crate::api::reference::markdown()),
        ] {
            let found = std::fs::read_to_string(format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            assert!(found == expected, "{path} is stale; run deploy/generate");
        }
    }
}
