//! What a change of era costs. Like those of `measure`, these only print.
//!
//! On an idle Linux machine:
//!
//! ```sh
//! cargo build --release
//! SPIDER_PROGRAM=$PWD/target/release/spider cargo test --test cluster measure_eras -- --ignored --nocapture --test-threads 1
//! ```

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::harness::{Cluster, RUNTIME, block_on};
use crate::measure::{bench, print_memory, size};

/// Prints the usual and the slowest write of one writer in each region, while the command runs and a second longer.
fn time_writes_during(cluster: &Cluster, words: &str) {
    let stop = Arc::new(AtomicBool::new(false));
    let writers = ["virginia", "tokyo"].map(|region| {
        let (store, stop) = (cluster.store(region), stop.clone());
        block_on(store.put(region, "")).unwrap();
        let writer = async move {
            let mut times = Vec::new();
            while !stop.load(Ordering::Relaxed) {
                let started = Instant::now();
                store.put(region, vec![0; 200]).await.unwrap();
                times.push(started.elapsed());
            }
            times
        };
        RUNTIME.spawn(writer)
    });
    let started = Instant::now();
    cluster.command(words).ok();
    let mut line = format!("| `{words}` | {:.2?} |", started.elapsed());
    std::thread::sleep(Duration::from_secs(1));
    stop.store(true, Ordering::Relaxed);
    for writer in writers {
        let mut times = block_on(writer).unwrap();
        times.sort();
        line += &format!(" {:.0?} | {:.0?} |", times[times.len() / 2], times[times.len() - 1]);
    }
    println!("{line}");
}

#[test]
#[ignore = "a measurement"]
fn the_slowest_write_during_a_change() {
    println!("\n| Command | Its time | Virginia's median | Its slowest | Tokyo's median | Its slowest |");
    let cluster = Cluster::start("--wan");
    for round in 0..size("SPIDER_ROUNDS", 5) {
        let home = ["tokyo", "virginia"][round as usize % 2];
        for words in
            ["era set pipeline=9", "era set pipeline=8", "dev replace agreement-0", &format!("dev move-home {home}")]
        {
            time_writes_during(&cluster, words);
        }
    }
}

#[test]
#[ignore = "a measurement"]
fn a_learner_with_a_gibibyte_of_history() {
    const VALUE_BYTES: u64 = 16 << 10;
    let mib = size("SPIDER_MIB", 1024);
    // The history is kept for the group that is down, and the store stays small.
    let cluster =
        Cluster::start(&format!("--set history_bytes={}MiB,history_ms=3600000,compact_after_revisions=1000", 2 * mib));
    ["tokyo-0", "tokyo-1", "tokyo-2"].into_iter().for_each(|name| cluster.kill(name));
    bench(&cluster, &format!("--ops {} --keys 100 --size {VALUE_BYTES} --clients 128", (mib << 20) / VALUE_BYTES));
    let leader = block_on(cluster.client("virginia").status()).unwrap().agreement.remove(0).status.unwrap();
    println!("history: {} MiB", leader.agreement.unwrap().history_bytes >> 20);
    time_writes_during(&cluster, "dev replace agreement-3");
    print_memory(&cluster, "peak memory", "VmHWM");
}
