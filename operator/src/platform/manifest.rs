//! An object as the operator wants it.

use std::fmt;

use serde_json::{Value, json};

use super::{Child, Kind};
use crate::names::{self, OPERATOR, annotation, label};

/// The resource that objects are made for.
#[derive(Clone, Debug)]
pub struct Owner {
    pub kind: Kind,
    pub namespace: String,
    pub name: String,
    pub uid: String,
    pub cluster: String,
}

impl Owner {
    pub fn reference(&self) -> Value {
        let resource = self.kind.resource();
        json!({
            "apiVersion": resource.api_version, "kind": resource.kind, "name": self.name, "uid": self.uid,
            "controller": true,
        })
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.kind, self.name)
    }
}

#[derive(Clone, Debug)]
pub struct Manifest {
    pub kind: Kind,
    pub name: String,
    pub json: Value,
}

impl Manifest {
    /// `body` has everything but the type and the metadata. A null in it stands for an unset field.
    pub fn new(owner: &Owner, kind: Kind, name: &str, mut body: Value) -> Self {
        drop_nulls(&mut body);
        let resource = kind.resource();
        body["apiVersion"] = resource.api_version.into();
        body["kind"] = resource.kind.into();
        body["metadata"] = json!({
            "name": name,
            "labels": {"app.kubernetes.io/name": "spider", label::MANAGED_BY: OPERATOR, label::CLUSTER: owner.cluster},
            "annotations": {annotation::OWNER: owner.to_string()},
            "ownerReferences": [owner.reference()],
        });
        Self { kind, name: name.into(), json: body }
    }

    pub fn label(mut self, key: &str, value: impl ToString) -> Self {
        self.json["metadata"]["labels"][key] = value.to_string().into();
        self
    }

    pub fn annotation(mut self, key: &str, value: impl ToString) -> Self {
        self.json["metadata"]["annotations"][key] = value.to_string().into();
        self
    }

    /// Records the manifest's own hash, by which [`Self::is_met_by`] notices a field that is no longer wanted.
    pub(super) fn sealed(self) -> Self {
        let hash = names::hash(&self.json.to_string());
        self.annotation(annotation::APPLIED, hash)
    }

    /// Whether applying would change nothing.
    pub(super) fn is_met_by(&self, child: &Child) -> bool {
        self.json.as_object().into_iter().flatten().all(|(key, wanted)| match key.as_str() {
            "apiVersion" | "kind" => true,
            "metadata" => contains(&json!(child.meta), wanted),
            _ => contains(&child.body[key], wanted),
        })
    }
}

fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => {
            items.retain(|item| !item.is_null());
            items.iter_mut().for_each(drop_nulls);
        }
        _ => {}
    }
}

/// The API server adds defaults to what it is given, and leaves out empty lists and maps.
fn contains(actual: &Value, wanted: &Value) -> bool {
    match wanted {
        Value::Object(fields) => fields.iter().all(|(key, field)| contains(&actual[key], field)),
        Value::Array(items) => {
            actual.as_array().map_or(0, Vec::len) == items.len()
                && items.iter().enumerate().all(|(index, item)| contains(&actual[index], item))
        }
        _ => actual == wanted,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures;

    #[test]
    fn k13_only_a_real_difference_needs_a_write() {
        let manifest = |spec| Manifest::new(&fixtures::owner(), Kind::Service, "a", json!({"spec": spec})).sealed();
        let wanted = manifest(json!({"type": "NodePort", "ports": [{"port": 1}], "selector": {}, "unset": null}));
        let mut live = fixtures::child(&wanted);
        live.body["spec"] = json!({"type": "NodePort", "clusterIP": "10.0.0.1", "ports": [{"port": 1, "nodePort": 2}]});
        assert!(wanted.is_met_by(&live));
        assert!(!manifest(json!({"ports": [{"port": 1}]})).is_met_by(&live), "a field that is no longer wanted");
        live.body["spec"]["ports"][0]["port"] = json!(9);
        assert!(!wanted.is_met_by(&live), "an edit by someone else");
    }
}
