//! Runs seeds of the simulator, or replays one with a trace.

use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use clap::Parser;
use spider_sim::{Tally, print_trace, run};
use tracing::Level;

/// Spider's deterministic simulator.
#[derive(Parser)]
enum Command {
    /// Runs consecutive seeds, and lists those that fail.
    Run {
        /// The first seed. A fresh one if left out.
        #[arg(long)]
        from: Option<u64>,
        #[arg(long, default_value_t = 10_000)]
        seeds: u64,
        /// One for each core if left out.
        #[arg(long)]
        threads: Option<std::num::NonZeroUsize>,
    },
    /// Runs one seed, and prints what happens.
    Replay {
        seed: u64,
        /// `debug` adds every call and the replicas' details, and `trace` every message.
        #[arg(long, default_value = "info")]
        level: Level,
    },
}

fn main() -> ExitCode {
    let passed = match Command::parse() {
        Command::Run { from, seeds, threads } => {
            let from = from.unwrap_or_else(|| RandomState::new().hash_one(()) >> 24);
            sweep(from, seeds, threads.or(std::thread::available_parallelism().ok()).map_or(1, usize::from))
        }
        Command::Replay { seed, level } => {
            print_trace(level);
            run(seed).map(|summary| say(summary.tally)).map_err(|failure| say(format!("{failure:?}\n"))).is_ok()
        }
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// `print!` would panic once the reader of a pipe has seen enough.
fn say(text: impl std::fmt::Display) {
    let _ = write!(std::io::stdout(), "{text}");
}

fn sweep(from: u64, seeds: u64, threads: usize) -> bool {
    // Each failure is printed with its seed instead.
    std::panic::set_hook(Box::new(|_| {}));
    say(format!("running {seeds} seeds from {from}\n"));
    let (started, taken, failed) = (Instant::now(), AtomicU64::new(0), AtomicU64::new(0));
    let total = Mutex::new(Tally::default());
    let work = || {
        while let place = taken.fetch_add(1, Ordering::Relaxed)
            && place < seeds
        {
            match run(from.wrapping_add(place)) {
                Ok(summary) => total.lock().expect("merging does not panic").merge(&summary.tally),
                Err(failure) => {
                    failed.fetch_add(1, Ordering::Relaxed);
                    say(format!("{failure:?}\n"));
                }
            }
            if (place + 1) % 500 == 0 {
                eprintln!("{} seeds, {:.0?}", place + 1, started.elapsed());
            }
        }
    };
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let failed = failed.into_inner();
    say(total.into_inner().expect("merging does not panic"));
    say(format!("{} seeds passed and {failed} failed, in {:.0?}\n", seeds - failed, started.elapsed()));
    failed == 0
}
