//! What a faulty leader costs, and how late leases end. Like those of `measure`, these only print.
//!
//! On an idle Linux machine:
//!
//! ```sh
//! cargo build --release --features lying
//! SPIDER_PROGRAM=$PWD/target/release/spider cargo test --test cluster measure_faults -- --ignored --nocapture --test-threads 1
//! ```
//!
//! `SPIDER_SECONDS` and `SPIDER_CLIENTS` change the sizes, and `SPIDER_LIES` lists the lies, with spaces between.

use std::time::{Duration, Instant};

use futures::future::join_all;
use spider_client::kv::{Put, Store, Watch};

use crate::harness::{Cluster, RUNTIME, block_on, this_release};
use crate::measure::size;

const LIES: &str = "censor dawdle=4000 dawdle=800 dawdle=100 dawdle=20 rejoin";
const TTL: Duration = Duration::from_secs(3);

fn duration() -> Duration {
    Duration::from_secs(size("SPIDER_SECONDS", 60))
}

/// What clients got done that each send one write after another.
struct Work {
    /// Those acknowledged within the time.
    writes: usize,
    /// The longest time in which none was acknowledged, and the longest that one took.
    longest_pause: Duration,
    slowest_write: Duration,
}

/// Half of the clients are in each region.
fn start_work(cluster: &Cluster, duration: Duration) -> impl FnOnce() -> Work + use<> {
    let (stores, started) = (["virginia", "tokyo"].map(|region| cluster.store(region)), Instant::now());
    let client = |index: u64| {
        let store = stores[index as usize % stores.len()].clone();
        RUNTIME.spawn(async move {
            let mut acknowledged = vec![Duration::ZERO];
            while started.elapsed() < duration {
                store.put(format!("work/{index}"), vec![0; 200]).await.unwrap();
                acknowledged.push(started.elapsed());
            }
            acknowledged
        })
    };
    let clients: Vec<_> = (0..size("SPIDER_CLIENTS", 32)).map(client).collect();
    move || {
        let longest_gap = |times: &[Duration]| times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default();
        let of_clients: Vec<_> = block_on(join_all(clients)).into_iter().map(Result::unwrap).collect();
        let mut all = of_clients.concat();
        all.sort();
        Work {
            writes: all.iter().filter(|time| !time.is_zero() && **time <= duration).count(),
            longest_pause: longest_gap(&all),
            slowest_write: of_clients.iter().map(|times| longest_gap(times)).max().unwrap(),
        }
    }
}

#[test]
#[ignore = "a measurement"]
fn the_pause_and_the_work_under_a_faulty_leader() {
    println!("\n| Lie | Healthy writes | With the lie | Ratio | Longest pause | Slowest write | View changes |");
    for lie in std::env::var("SPIDER_LIES").unwrap_or(LIES.into()).split_whitespace() {
        let mut cluster = Cluster::start_corruptible("");
        // The first view rests on nobody's ballot, so no rejoin would end it.
        cluster.restart_as(&this_release(), &cluster.leader());
        cluster.wait_until_healthy();
        start_work(&cluster, duration() / 10)();
        let healthy = start_work(&cluster, duration())().writes;
        let view = cluster.view();
        cluster.tell_to_lie(&cluster.leader(), lie);
        let Work { writes, longest_pause, slowest_write } = start_work(&cluster, duration())();
        let (ratio, changes) = (writes as f64 / healthy as f64, cluster.view() - view);
        println!(
            "| `{lie}` | {healthy} | {writes} | {ratio:.2} | {longest_pause:.2?} | {slowest_write:.2?} | {changes} |"
        );
    }
}

/// From the moment the lease was asked for until a watch has told of its key's end, less the TTL. Negative is early.
async fn lateness_ms(store: Store, start_in: Duration) -> i128 {
    tokio::time::sleep(start_in).await;
    let (asked, lease) = (Instant::now(), store.grant(TTL.as_secs() as i64).await.unwrap().id);
    let key = format!("leased/{lease}");
    let revision = store.put_with(Put::new(key.clone(), "").lease(lease)).await.unwrap().revision;
    store.watch(Watch::key(key).from_revision(revision + 1)).await.unwrap().next().await.unwrap();
    asked.elapsed().as_millis() as i128 - TTL.as_millis() as i128
}

#[test]
#[ignore = "a measurement"]
fn the_lateness_of_a_lease_under_a_correct_leader() {
    let cluster = Cluster::start("");
    let store = cluster.store("virginia");
    let report = |what: &str, mut late_ms: Vec<i128>| {
        late_ms.sort();
        let (count, median) = (late_ms.len(), late_ms[late_ms.len() / 2]);
        println!("{count} leases of 3 s, {what}: late by {} to {} ms, median {median}", late_ms[0], late_ms[count - 1]);
    };
    // Any request would bring the end forward, so these come one at a time. The pauses shift them against the heartbeat.
    let (started, mut idle) = (Instant::now(), Vec::new());
    while started.elapsed() < duration() {
        idle.push(block_on(lateness_ms(store.clone(), Duration::from_millis(idle.len() as u64 * 137 % 1000))));
    }
    report("idle", idle);

    let finish = start_work(&cluster, duration() + 2 * TTL);
    let starts = (0..duration().as_millis() as u64).step_by(250).map(Duration::from_millis);
    report("under load", block_on(join_all(starts.map(|start| lateness_ms(store.clone(), start)))));
    finish();
}
