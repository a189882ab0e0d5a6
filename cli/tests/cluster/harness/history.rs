//! Writes, strong reads and watches of one key from each region, and a check that one order explains them all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use spider_client::Bytes;
use spider_client::kv::{Range, Store, Watch};
use tokio::task::JoinHandle;

use super::{Cluster, RUNTIME, block_on};

const KEY: &str = "register";
const LAST: &str = "last";

/// A write, or a read, with the value and the revision that wrote it.
#[derive(Debug)]
struct Call {
    is_write: bool,
    span: (Instant, Instant),
    revision: i64,
    value: Bytes,
}

pub struct History {
    store: Store,
    first: i64,
    stop: Arc<AtomicBool>,
    callers: Vec<JoinHandle<Vec<Call>>>,
    watchers: Vec<JoinHandle<Vec<(i64, Bytes)>>>,
}

impl History {
    pub fn start(cluster: &Cluster, regions: &[&str]) -> Self {
        let (stores, stop): (Vec<_>, _) =
            (regions.iter().map(|region| cluster.store(region)).collect(), Arc::default());
        let first = block_on(stores[0].put(KEY, "")).unwrap();
        let callers =
            (0..).zip(&stores).map(|(caller, store)| RUNTIME.spawn(call(store.clone(), caller, Arc::clone(&stop))));
        let watchers = stores.iter().map(|store| RUNTIME.spawn(watch(store.clone(), first)));
        Self { store: stores[0].clone(), first, callers: callers.collect(), watchers: watchers.collect(), stop }
    }

    /// Asserts that no call failed, that the revisions are a linearization, and that each watch saw every write once.
    #[track_caller]
    pub fn finish(mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let calls: Vec<_> = self.callers.iter_mut().flat_map(|caller| block_on(caller).unwrap()).collect();
        let writes = calls.iter().filter(|call| call.is_write).map(|call| (call.revision, call.value.clone()));
        let ends = [(self.first, Bytes::new()), (block_on(self.store.put(KEY, LAST)).unwrap(), LAST.into())];
        let writes: BTreeMap<_, _> = writes.chain(ends).collect();
        for call in &calls {
            assert_eq!(writes.get(&call.revision), Some(&call.value), "nobody wrote what {call:?} shows");
            let seen = calls.iter().filter(|other| other.span.1 < call.span.0).map(|other| other.revision).max();
            assert!(seen < Some(call.revision + i64::from(!call.is_write)), "{call:?} comes after revision {seen:?}");
        }
        for watcher in &mut self.watchers {
            assert!(block_on(watcher).unwrap() == Vec::from_iter(writes.clone()), "a watch differs from the writes");
        }
    }
}

impl Drop for History {
    fn drop(&mut self) {
        self.callers.iter().for_each(JoinHandle::abort);
        self.watchers.iter().for_each(JoinHandle::abort);
    }
}

async fn call(store: Store, caller: u32, stop: Arc<AtomicBool>) -> Vec<Call> {
    let mut calls = Vec::new();
    while calls.len() < 2 || !stop.load(Ordering::Relaxed) {
        let (started, is_write) = (Instant::now(), calls.len() % 2 == 0);
        let (revision, value) = if is_write {
            let value = Bytes::from(format!("{caller}/{}", calls.len()));
            (store.put(KEY, value.clone()).await.unwrap(), value)
        } else {
            let pair = store.range(Range::key(KEY)).await.unwrap().pairs.remove(0);
            (pair.mod_revision, pair.value)
        };
        calls.push(Call { is_write, span: (started, Instant::now()), revision, value });
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    calls
}

async fn watch(store: Store, from: i64) -> Vec<(i64, Bytes)> {
    let (mut watcher, mut seen) = (store.watch(Watch::key(KEY).from_revision(from)).await.unwrap(), Vec::new());
    while seen.last().is_none_or(|(_, value)| value != LAST) {
        let pairs = watcher.next().await.unwrap().into_iter().map(|event| event.pair.unwrap());
        seen.extend(pairs.map(|pair| (pair.mod_revision, pair.value)));
    }
    seen
}
