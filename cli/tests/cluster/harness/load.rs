//! Writers that keep going while a test breaks things, and a check of all that they were told.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use spider_client::kv::{self, Range, Store};
use tokio::task::JoinHandle;

use super::{Cluster, RUNTIME, block_on, wait_until};

const WRITERS_PER_REGION: usize = 4;
/// Keeps the load from using up the machine.
const PAUSE: Duration = Duration::from_millis(10);

/// Each key, with the revision of its write or the error.
type Journal = Vec<(String, Result<i64, kv::Error>)>;

/// Every write has a key of its own, so one that ran twice has version 2.
pub struct Load {
    prefix: String,
    stores: Vec<Store>,
    stop: Arc<AtomicBool>,
    writers: Vec<(Arc<AtomicU64>, JoinHandle<Journal>)>,
}

impl Load {
    pub fn start(cluster: &Cluster, regions: &[&str]) -> Self {
        static LOADS: AtomicU64 = AtomicU64::new(0);
        let prefix = format!("load-{}/", LOADS.fetch_add(1, Ordering::Relaxed));
        let stores: Vec<Store> = regions.iter().map(|region| cluster.store(region)).collect();
        let stop = Arc::new(AtomicBool::new(false));
        let writer = |index: usize| {
            let (store, acknowledged) = (stores[index % stores.len()].clone(), Arc::new(AtomicU64::new(0)));
            (acknowledged.clone(), RUNTIME.spawn(write(store, format!("{prefix}{index}/"), acknowledged, stop.clone())))
        };
        let writers = (0..WRITERS_PER_REGION * stores.len()).map(writer).collect();
        Self { prefix, stores, stop, writers }
    }

    /// Waits until every writer has had this many more writes acknowledged, each in a batch of its own.
    #[track_caller]
    pub fn advance(&self, writes: u64) {
        let counts = || self.writers.iter().map(|(acknowledged, _)| acknowledged.load(Ordering::Relaxed));
        let goals: Vec<u64> = counts().map(|count| count + writes).collect();
        wait_until("every writer makes progress", || counts().zip(&goals).all(|(count, goal)| count >= *goal));
    }

    /// Stops, and asserts that no write failed, and that every region reads each one as made exactly once.
    #[track_caller]
    pub fn finish(mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let mut acknowledged = BTreeMap::new();
        for (key, outcome) in self.writers.iter_mut().flat_map(|(_, writer)| block_on(writer).unwrap()) {
            let revision = outcome.unwrap_or_else(|error| panic!("the write of {key} failed: {error}"));
            acknowledged.insert(key, revision);
        }
        assert!(!acknowledged.is_empty());
        for store in &self.stores {
            let stored = block_on(store.range(Range::prefix(self.prefix.clone()))).unwrap().pairs;
            for (pair, (key, revision)) in stored.iter().zip(&acknowledged) {
                assert_eq!(str::from_utf8(&pair.key), Ok(key.as_str()), "a write is lost");
                assert_eq!((pair.version, pair.mod_revision), (1, *revision), "{key} was written again");
                assert_eq!(pair.value, value_of(key));
            }
            assert_eq!(stored.len(), acknowledged.len());
        }
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.writers.iter().for_each(|(_, writer)| writer.abort());
    }
}

fn value_of(key: &str) -> String {
    key.repeat(12)
}

async fn write(store: Store, prefix: String, acknowledged: Arc<AtomicU64>, stop: Arc<AtomicBool>) -> Journal {
    let mut journal = Journal::new();
    while !stop.load(Ordering::Relaxed) {
        let key = format!("{prefix}{}", journal.len());
        let outcome = store.put(key.clone(), value_of(&key)).await;
        acknowledged.fetch_add(outcome.is_ok().into(), Ordering::Relaxed);
        journal.push((key, outcome));
        tokio::time::sleep(PAUSE).await;
    }
    journal
}
