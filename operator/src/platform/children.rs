//! What exists of one cluster in one namespace.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use kube::api::{DynamicObject, ListParams, ObjectMeta};
use serde_json::Value;

use super::{Kind, Owner};
use crate::conditions::{Problem, Result};
use crate::names::{OPERATOR, annotation, label};

#[derive(Clone, Debug)]
pub struct Child {
    pub kind: Kind,
    pub meta: ObjectMeta,
    /// Everything but the metadata.
    pub body: Value,
}

impl Child {
    pub fn new(kind: Kind, object: DynamicObject) -> Self {
        Self { kind, meta: ObjectMeta { managed_fields: None, ..object.metadata }, body: object.data }
    }

    pub fn name(&self) -> &str {
        self.meta.name.as_deref().unwrap_or_default()
    }

    pub fn label(&self, key: &str) -> Option<&str> {
        self.meta.labels.as_ref()?.get(key).map(String::as_str)
    }

    pub fn annotation(&self, key: &str) -> Option<&str> {
        self.meta.annotations.as_ref()?.get(key).map(String::as_str)
    }

    pub fn incarnation(&self) -> Option<u64> {
        self.label(label::INCARNATION)?.parse().ok()
    }

    pub fn is_terminating(&self) -> bool {
        self.meta.deletion_timestamp.is_some()
    }

    pub fn is_made_for(&self, owner: &Owner) -> bool {
        self.annotation(annotation::OWNER) == Some(&owner.to_string())
    }

    pub fn is_owned_by(&self, owner: &Owner) -> bool {
        self.meta.owner_references.iter().flatten().any(|reference| reference.uid == owner.uid)
    }

    pub fn has_finalizer(&self, name: &str) -> bool {
        self.meta.finalizers.iter().flatten().any(|finalizer| finalizer == name)
    }

    /// The text at a JSON pointer.
    pub fn text(&self, pointer: &str) -> Option<&str> {
        self.body.pointer(pointer)?.as_str()
    }

    pub fn list(&self, pointer: &str) -> &[Value] {
        self.body.pointer(pointer).and_then(Value::as_array).map_or(&[], Vec::as_slice)
    }

    pub fn condition(&self, kind: &str) -> Option<&Value> {
        self.list("/status/conditions").iter().find(|condition| condition["type"] == kind)
    }

    pub fn has_condition(&self, kind: &str) -> bool {
        self.condition(kind).is_some_and(|condition| condition["status"] == "True")
    }

    /// Parses one entry of a Secret.
    pub fn secret<T, E: ToString>(&self, entry: &str, parse: impl FnOnce(&str) -> Result<T, E>) -> Result<T> {
        let bytes = self.body["data"][entry].as_str().and_then(|data| STANDARD.decode(data).ok());
        let text = bytes.and_then(|bytes| String::from_utf8(bytes).ok()).ok_or_else(|| "there is no such text".into());
        text.and_then(|text| parse(&text).map_err(|error| error.to_string())).map_err(|error: String| {
            Problem::new("SecretUnreadable", format!("Secret {}, entry {entry}: {error}", self.name()))
        })
    }
}

#[derive(Debug, Default)]
pub struct Children(pub Vec<Child>);

impl Children {
    /// Reads from the API server itself. With no cache, no decision rests on what was there before our last write.
    pub async fn fetch(client: &kube::Client, namespace: &str, cluster: &str) -> Result<Self> {
        let selector = format!("{}={OPERATOR},{}={cluster}", label::MANAGED_BY, label::CLUSTER);
        let params = &ListParams::default().labels(&selector);
        let lists = futures::future::try_join_all(Kind::CHILDREN.map(|kind| async move {
            let list = kind.api(client, Some(namespace)).list(params).await?;
            Ok::<_, Problem>(list.items.into_iter().map(move |object| Child::new(kind, object)))
        }));
        Ok(Self(lists.await?.into_iter().flatten().collect()))
    }

    pub fn get(&self, kind: Kind, name: &str) -> Option<&Child> {
        self.0.iter().find(|child| child.kind == kind && child.name() == name)
    }

    pub fn of<'a>(&'a self, owner: &'a Owner) -> impl Iterator<Item = &'a Child> {
        self.0.iter().filter(|child| child.is_made_for(owner))
    }

    pub fn in_role<'a>(&'a self, owner: &'a Owner, role: &'a str) -> impl Iterator<Item = &'a Child> {
        self.of(owner).filter(move |child| child.label(label::ROLE) == Some(role))
    }

    /// Fails while the garbage collector is still deleting what belonged to an earlier resource of this name.
    pub fn require_collected(&self, owner: &Owner) -> Result {
        let is_stale = |child: &&Child| {
            let mut references = child.meta.owner_references.iter().flatten();
            references.any(|reference| reference.kind == owner.kind.to_string() && reference.uid != owner.uid)
        };
        self.of(owner).find(is_stale).map_or(Ok(()), |child| {
            let (kind, name) = (child.kind, child.name());
            Err(Problem::new("Waiting", format!("{kind} {name} of an earlier {owner} is still being deleted")))
        })
    }
}
