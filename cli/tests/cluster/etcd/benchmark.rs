//! How many watchers one gateway serves. `docs/performance.md` has the command and the figures.

use std::time::{Duration, Instant};

use super::tools::{Gateway, number_from_environment};
use super::wire::*;
use crate::harness::{Cluster, RUNTIME, block_on};

const CONNECTIONS: usize = 10;
/// Between writes, so that each is measured on its own.
const PAUSE: Duration = Duration::from_millis(50);

#[test]
#[ignore = "a benchmark"]
fn measure_a_thousand_watchers() {
    let watchers = number_from_environment("SPIDER_WATCHERS", 1000) as usize;
    let writes = number_from_environment("SPIDER_WRITES", 200) as usize;
    for (layout, per_stream) in [("a stream for each connection", watchers.div_ceil(CONNECTIONS)), ("a stream each", 1)]
    {
        let cluster = Cluster::start("--regions virginia");
        let gateway = Gateway::start(&cluster, "virginia");
        let connections: Vec<Etcd> = (0..CONNECTIONS).map(|_| gateway.client()).collect();
        let open = |index: usize| {
            let (mut stream, _) = block_on(connections[index % CONNECTIONS].watch(watch_prefix("watched/")));
            for _ in 1..per_stream {
                stream.create(watch_prefix("watched/"));
                assert!(block_on(stream.next()).unwrap().created);
            }
            RUNTIME.spawn(arrivals(stream, per_stream, writes))
        };
        let streams: Vec<_> = (0..watchers.div_ceil(per_stream)).map(open).collect();

        let writer = gateway.client();
        let write = |index| {
            std::thread::sleep(PAUSE);
            writer.put(Put::new(format!("watched/{index}"), vec![0; 200])).unwrap();
            Instant::now()
        };
        let replies: Vec<Instant> = (0..writes).map(write).collect();
        let arrivals = streams.into_iter().flat_map(|stream| block_on(stream).unwrap());
        let mut delays: Vec<_> = arrivals.map(|(write, at)| at.saturating_duration_since(replies[write])).collect();
        delays.sort();
        let [p50, p90, p99] = [50, 90, 99].map(|percent| delays[delays.len() * percent / 100].as_secs_f64() * 1000.0);
        let (events, mib) = (delays.len(), gateway.peak_mib().expect("the benchmark needs Linux"));
        println!(
            "{watchers} watchers, {layout}: all {events} events arrived; after the write's reply, \
             p50 {p50:.2} ms, p90 {p90:.2} ms, p99 {p99:.2} ms; the gateway's peak was {mib} MiB"
        );
        assert!(mib < 256);
    }
}

/// When each watch of the stream got each write, which must be once and in order.
async fn arrivals(mut stream: WatchStream, watches: usize, writes: usize) -> Vec<(usize, Instant)> {
    let (mut next, mut arrivals) = (vec![0; watches], Vec::with_capacity(watches * writes));
    while arrivals.len() < watches * writes {
        let response = stream.responses.message().await.unwrap().unwrap();
        let (now, next) = (Instant::now(), &mut next[response.watch_id as usize]);
        for event in response.events {
            assert_eq!(event.revision(), *next as i64 + 2);
            arrivals.push((*next, now));
            *next += 1;
        }
    }
    arrivals
}
