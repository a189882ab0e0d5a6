//! `spider bench`. It runs on one thread, since it often shares its cores with the cluster.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use hdrhistogram::Histogram;
use indicatif::{ProgressBar, ProgressStyle};
use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::json;
use spider_client::Bytes;
use spider_client::kv::Store;
use spider_kv::limits::MAX_OPERATION_BYTES;
use spider_kv::messages::{Put, Range};
use tokio::task::{JoinSet, LocalSet};
use tokio::time::{Instant, sleep, sleep_until};

use crate::connect::{ClientArgs, duration};
use crate::failure::{Failure, Result};
use crate::output::Format;

const MAX_CLIENTS: u64 = 65_536;
/// Values are slices of this much noise, so they cost nothing to make, and do not compress.
const NOISE_BYTES: usize = 4 << 20;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider bench --clients 256                      the most writes a second
  spider bench --op weak-get --rate 100           the latency of a light load
  spider bench --ops 1000000 --keys 100000 --clients 256

It writes real keys, and leaves them there: spider del bench/ --prefix")]
pub struct Args {
    /// What to measure; reads write their keys first
    #[arg(long, default_value = "put")]
    op: Op,
    /// How many operations are under way at most [default: 16, or a second's worth of --rate]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=MAX_CLIENTS))]
    clients: Option<u64>,
    /// Starts this many a second in all, rather than each as the last one ends
    #[arg(long, value_name = "PER_S", value_parser = rate)]
    rate: Option<f64>,
    /// The bytes of each value
    #[arg(long, value_name = "BYTES", default_value_t = 200, value_parser = clap::value_parser!(u64).range(..=MAX_OPERATION_BYTES as u64))]
    size: u64,
    /// How long to run [default: 10s, unless --ops is given]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    duration: Option<Duration>,
    /// Stops after this many operations
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    ops: Option<u64>,
    /// How many different keys to use
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..=1 << 30))]
    keys: u64,
    /// What every key starts with
    #[arg(long, value_name = "PREFIX", default_value = "bench/")]
    key_prefix: String,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Op {
    Put,
    Get,
    WeakGet,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|rate| (0.001..=1e9).contains(rate))
        .ok_or("give a number of operations a second, above zero")
}

#[derive(Clone)]
struct Workload {
    store: Store,
    prefix: String,
    keys: u64,
    size: usize,
    noise: Bytes,
}

#[derive(Clone, Copy)]
struct Plan {
    op: Op,
    clients: u64,
    rate: Option<f64>,
    ops: u64,
    duration: Option<Duration>,
}

struct Tally {
    micros: Histogram<u64>,
    errors: u64,
    first_error: Option<Failure>,
    elapsed: Duration,
}

pub async fn run(args: Args) -> Result<()> {
    let mut noise = vec![0; NOISE_BYTES + args.size as usize];
    ChaCha8Rng::from_seed(spider_net::random()).fill_bytes(&mut noise);
    let store = Store::new(args.client.connect()?);
    let workload =
        Workload { store, prefix: args.key_prefix, keys: args.keys, size: args.size as usize, noise: noise.into() };
    let plan = Plan {
        op: args.op,
        clients: args.clients.unwrap_or(args.rate.map_or(16, |rate| (rate as u64).clamp(16, MAX_CLIENTS))),
        rate: args.rate,
        ops: args.ops.unwrap_or(u64::MAX),
        duration: args.duration.or(args.ops.is_none().then_some(Duration::from_secs(10))),
    };
    // Connects before the clock starts, and fails at once on a config that cannot work.
    workload.store.range(Range::key(workload.key(0)).weak()).await?;
    if plan.op != Op::Put {
        let clients = (NOISE_BYTES as u64 / (args.size + 1)).clamp(1, 1024);
        let fill = Plan { op: Op::Put, clients, rate: None, ops: plan.ops.min(args.keys), duration: None };
        measure(&workload, fill).await.first_error.map_or(Ok(()), Err)?;
    }
    let tally = measure(&workload, plan).await;
    report(&tally, args.client.output)?;
    match tally.first_error {
        Some(failure) if tally.micros.is_empty() => return Err(failure),
        Some(failure) => note!("spider: the first error was: {}", failure.message),
        None => {}
    }
    Ok(())
}

impl Workload {
    /// Any `keys` operations in a row touch every key once, in a scattered order.
    fn key(&self, index: u64) -> String {
        const PRIME_ABOVE_ANY_COUNT: u64 = 2_654_435_761;
        format!("{}{:010}", self.prefix, index % self.keys * PRIME_ABOVE_ANY_COUNT % self.keys)
    }

    async fn perform(&self, op: Op, index: u64) -> Result<()> {
        if op == Op::Put {
            let start = (index as usize).wrapping_mul(self.size + 1) % NOISE_BYTES;
            let put = Put::new(self.key(index), self.noise.slice(start..start + self.size));
            return Ok(self.store.put_with(put).await.map(drop)?);
        }
        let found = self.store.range(Range { weak: op == Op::WeakGet, ..Range::key(self.key(index)) }).await?;
        let missing = || Failure::no_such_key(format!("the key {} was written, and is gone", self.key(index)));
        found.pairs.first().map(drop).ok_or_else(missing)
    }
}

async fn measure(workload: &Workload, plan: Plan) -> Tally {
    let micros = Histogram::new(3).expect("three digits are within the histogram's range");
    let tally = Rc::new(RefCell::new(Tally { micros, errors: 0, first_error: None, elapsed: Duration::ZERO }));
    let (next, start, workload) = (Rc::new(Cell::new(0)), Instant::now(), Rc::new(workload.clone()));
    let (local, mut callers) = (LocalSet::new(), JoinSet::new());
    for _ in 0..plan.clients.min(plan.ops) {
        callers.spawn_local_on(call(workload.clone(), plan, start, next.clone(), tally.clone()), &local);
    }
    let style = ProgressStyle::with_template("{elapsed} {human_pos} operations").expect("the template is valid");
    let progress = ProgressBar::no_length().with_style(style);
    let show_progress = async {
        loop {
            sleep(Duration::from_millis(250)).await;
            progress.set_position(tally.borrow().micros.len());
        }
    };
    tokio::select! {
        _ = local.run_until(callers.join_all()) => progress.finish_and_clear(),
        () = show_progress => {}
    }
    let mut tally = Rc::into_inner(tally).expect("every caller has ended").into_inner();
    // The last operation of a paced run stands for its whole interval.
    let scheduled = plan.rate.map_or(0.0, |rate| (tally.micros.len() + tally.errors) as f64 / rate);
    tally.elapsed = start.elapsed().max(Duration::from_secs_f64(scheduled));
    tally
}

async fn call(workload: Rc<Workload>, plan: Plan, start: Instant, next: Rc<Cell<u64>>, tally: Rc<RefCell<Tally>>) {
    loop {
        let (index, now) = (next.replace(next.get() + 1), Instant::now());
        let due = plan.rate.map_or(now, |rate| start + Duration::from_secs_f64(index as f64 / rate));
        if index >= plan.ops || plan.duration.is_some_and(|duration| due.max(now) >= start + duration) {
            return;
        }
        // Waiting for a free caller counts as latency, or a stall would hide itself. The timer's own lateness does not.
        let mut began = due;
        if due > now {
            sleep_until(due).await;
            began = Instant::now();
        }
        match workload.perform(plan.op, index).await {
            Ok(()) => {
                tally.borrow_mut().micros.record(began.elapsed().as_micros() as u64).expect("the histogram grows")
            }
            Err(failure) => {
                tally.borrow_mut().errors += 1;
                tally.borrow_mut().first_error.get_or_insert(failure);
                // A refusal can come without any waiting, and would starve the client's own task.
                sleep(Duration::from_millis(10)).await;
            }
        }
    }
}

fn report(Tally { micros, errors, elapsed, .. }: &Tally, format: Format) -> Result<()> {
    let (ops, seconds) = (micros.len(), elapsed.as_secs_f64());
    let [min, p50, p90, p99, max] =
        [0.0, 0.5, 0.9, 0.99, 1.0].map(|quantile| micros.value_at_quantile(quantile) as f64 / 1000.0);
    let ops_per_s = ops as f64 / seconds;
    let text = format!(
        "{ops} operations in {seconds:.1} s: {ops_per_s:.0} a second, {errors} errors\n\
         latency in ms: min {min:.2}, p50 {p50:.2}, p90 {p90:.2}, p99 {p99:.2}, max {max:.2}"
    );
    let latency_ms = json!({ "min": min, "p50": p50, "p90": p90, "p99": p99, "max": max });
    format.print(
        text,
        &json!({ "ops": ops, "errors": errors, "seconds": seconds, "ops_per_s": ops_per_s, "latency_ms": latency_ms }),
    )
}
