//! Writes `docs/resources.md` from the CRDs.

use serde_json::Value;

use super::crd::{BORROWED, definitions};

pub fn markdown() -> String {
    let mut page = String::from(
        "# Resource reference\n\n<!-- Generated from operator/src/api by deploy/generate. -->\n\n\
         The API version is `spider-bft.dev/v1alpha1`, and `kubectl get spider` lists all three kinds. \
         [Kubernetes](kubernetes.md) shows how to use them.\n",
    );
    for crd in definitions() {
        let names = &crd["spec"]["names"];
        let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        page += &format!(
            "\n## {}\n\n{} {} Short name: `{}`.\n\n| Field | Type | Default | Meaning |\n|---|---|---|---|\n",
            text(&names["kind"]),
            text(&schema["description"]),
            text(&schema["properties"]["spec"]["description"]),
            text(&names["shortNames"][0]),
        );
        for part in ["spec", "status"] {
            add_rows(&mut page, part, &schema["properties"][part]);
        }
    }
    page
}

fn add_rows(page: &mut String, path: &str, schema: &Value) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let required = schema["required"].as_array().is_some_and(|names| names.iter().any(|other| other == name));
        let default = match &field["default"] {
            _ if required && path.starts_with("spec") => "required".into(),
            Value::Null | Value::Object(_) => String::new(),
            Value::String(default) => format!("`{default}`"),
            default => format!("`{default}`"),
        };
        *page += &format!("| `{path}.{name}` | {} | {default} | {} |\n", type_of(field), text(&field["description"]));
        if !BORROWED.contains(&name.as_str()) {
            add_rows(page, &format!("{path}.{name}"), field);
            add_rows(page, &format!("{path}.{name}[]"), &field["items"]);
        }
    }
}

fn type_of(field: &Value) -> String {
    if let Some(choices) = field["enum"].as_array() {
        return choices.iter().map(|choice| format!("`{}`", text(choice))).collect::<Vec<_>>().join(", ");
    }
    match (text(&field["type"]), field["minimum"].as_f64().zip(field["maximum"].as_f64())) {
        (_, Some((least, most))) => format!("{least} to {most}"),
        ("array", _) => "list".into(),
        ("object", _) if field["additionalProperties"].is_object() => "map".into(),
        (other, _) => other.into(),
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
