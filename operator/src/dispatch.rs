//! Turns changes in Kubernetes into passes. Each cluster has one task, so a slow cluster holds up no other.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use kube::ResourceExt;
use kube::runtime::{WatchStreamExt, watcher};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tracing::{Instrument, info_span, warn};

use crate::controllers::{self, ClusterKey, Context, Memory, Next, cluster_of};
use crate::names::{OPERATOR, label};
use crate::platform::Kind;

/// Changes come in bursts, and one pass covers a burst.
const DEBOUNCE: Duration = Duration::from_millis(300);
const RETRY: Duration = Duration::from_secs(2);
/// The client has no timeout of its own that is short enough.
const PASS_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_CONCURRENT_PASSES: usize = 16;

/// Runs until it is dropped, which stops every pass. It fails if a pass panics.
pub async fn run(context: Context, namespace: Option<&str>) -> tokio::task::JoinError {
    let kinds = Kind::RESOURCES.into_iter().chain(Kind::CHILDREN);
    let mut changes = stream::select_all(kinds.map(|kind| changes(&context.client, kind, namespace).boxed()));
    let shared = Arc::new((context, Semaphore::new(MAX_CONCURRENT_PASSES)));
    let mut bells = HashMap::<ClusterKey, mpsc::Sender<()>>::new();
    let mut workers = JoinSet::new();
    loop {
        let key = tokio::select! {
            Some(key) = changes.next() => key,
            Some(ended) = workers.join_next() => {
                bells.retain(|_, bell| !bell.is_closed());
                match ended {
                    Ok(Some(key)) => key,
                    Ok(None) => continue,
                    Err(error) => return error,
                }
            }
        };
        if bells.get(&key).is_none_or(|bell| matches!(bell.try_send(()), Err(mpsc::error::TrySendError::Closed(_)))) {
            let (bell, rung) = mpsc::channel(1);
            let span = info_span!("reconcile", namespace = key.namespace, cluster = key.name);
            workers.spawn(work(shared.clone(), key.clone(), rung).instrument(span));
            bells.insert(key, bell);
        }
    }
}

fn changes(client: &kube::Client, kind: Kind, namespace: Option<&str>) -> impl Stream<Item = ClusterKey> + use<> {
    let is_child = Kind::CHILDREN.contains(&kind);
    let config = watcher::Config::default().page_size(50);
    let config = if is_child { config.labels(&format!("{}={OPERATOR}", label::MANAGED_BY)) } else { config };
    watcher(kind.api(client, namespace), config).default_backoff().touched_objects().filter_map(
        move |event| async move {
            let object = event.inspect_err(|error| warn!(%kind, %error, "cannot watch")).ok()?;
            let name = if is_child { object.labels().get(label::CLUSTER)? } else { cluster_of(kind, &object)? };
            Some(ClusterKey { name: name.into(), namespace: object.namespace()? })
        },
    )
}

/// Ends when the cluster's last resource has gone. It gives its key back if the bell rang meanwhile.
async fn work(shared: Arc<(Context, Semaphore)>, key: ClusterKey, mut bell: mpsc::Receiver<()>) -> Option<ClusterKey> {
    let (context, permits) = &*shared;
    let mut memory = Memory::default();
    loop {
        tokio::time::sleep(DEBOUNCE).await;
        let permit = permits.acquire().await;
        let _ = bell.try_recv();
        let wait = match tokio::time::timeout(PASS_TIMEOUT, controllers::reconcile(context, &key, &mut memory)).await {
            Ok(Ok(Next::After(wait))) => wait,
            Ok(Ok(Next::Never)) => {
                bell.close();
                return bell.try_recv().ok().map(|()| key);
            }
            failed => {
                let error = failed.ok().and_then(Result::err).map_or("timed out".into(), |problem| problem.message);
                warn!(error, "the pass failed");
                context.metrics.failed();
                RETRY
            }
        };
        drop(permit);
        let _ = tokio::time::timeout(wait, bell.recv()).await;
    }
}
