//! The nodes' zones and addresses, kept current by a watch.

use futures::StreamExt;
use k8s_openapi::api::core::v1::{Node, NodeStatus};
use kube::api::ObjectMeta;
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, ResourceExt};

use crate::names::label::ZONE;

pub struct Nodes(Store<Node>);

impl Nodes {
    /// Waits for the first list.
    pub async fn watch(client: kube::Client) -> Self {
        let (store, writer) = reflector::store();
        let events = watcher(Api::all(client), watcher::Config::default().page_size(50));
        tokio::spawn(events.default_backoff().modify(trim).reflect(writer).for_each(|event| async {
            if let Err(error) = event {
                tracing::warn!(%error, "cannot watch the nodes");
            }
        }));
        store.wait_until_ready().await.expect("the watch never ends");
        Self(store)
    }

    pub fn have_zones(&self) -> bool {
        self.0.find(|node| node.labels().contains_key(ZONE)).is_some()
    }

    pub fn zone(&self, node: &str) -> Option<String> {
        self.0.get(&ObjectRef::new(node))?.labels().get(ZONE).cloned()
    }

    /// The external address, where there is one.
    pub fn address(&self, node: &str) -> Option<String> {
        let node = self.0.get(&ObjectRef::new(node))?;
        let addresses = node.status.as_ref()?.addresses.as_ref()?;
        let of_type = |kind: &str| addresses.iter().find(|address| address.type_ == kind);
        of_type("ExternalIP").or_else(|| of_type("InternalIP")).map(|address| address.address.clone())
    }
}

/// Whole nodes would be most of the operator's memory in a large cluster.
fn trim(node: &mut Node) {
    let labels = node.labels_mut().remove_entry(ZONE).into_iter().collect();
    *node = Node {
        metadata: ObjectMeta { name: node.metadata.name.take(), labels: Some(labels), ..ObjectMeta::default() },
        spec: None,
        status: node.status.take().map(|status| NodeStatus { addresses: status.addresses, ..NodeStatus::default() }),
    };
}
