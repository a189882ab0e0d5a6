//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ValueEnum, value_parser};

use crate::experiments::Experiment;

/// Compares Spider with etcd, repeats the paper's experiments, and refreshes docs/performance.md
#[derive(Debug, clap::Parser)]
pub struct Options {
    /// The experiments to run; the others keep their figures [default: all]
    experiments: Vec<Experiment>,
    /// One short run, by default of `etcd`, printed and not saved
    #[arg(long, conflicts_with = "render_only")]
    pub quick: bool,
    /// Runs only the loads whose name has this text in it, such as "put 4 KiB"
    #[arg(long, value_name = "TEXT", default_value = "", requires = "quick", hide_default_value = true)]
    pub only: String,
    /// Runs nothing, and makes the tables and plots again from the saved figures
    #[arg(long, conflicts_with = "experiments")]
    pub render_only: bool,
    /// The length of one run
    #[arg(long, default_value = "2", default_value_if("quick", "true", "0.8"), value_parser = seconds)]
    pub seconds: Duration,
    /// A figure is the median of this many runs
    #[arg(long, default_value = "3", default_value_if("quick", "true", "1"), value_parser = value_parser!(u32).range(1..100))]
    pub runs: u32,
    /// The keys of the experiments in one region
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u64).range(1..=100_000_000))]
    pub keys: u64,
    /// The connections that the etcd client spreads its callers over
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u16).range(1..=1024))]
    pub connections: u16,
    /// The clients in each of the four regions; each sends two requests a second
    #[arg(long, default_value_t = 50, value_parser = value_parser!(u16).range(1..=500))]
    pub clients: u16,
    /// Lets the paper's regions send one after another, for a machine that cannot carry them all at once
    #[arg(long)]
    pub regions_in_turn: bool,
    /// The page to refresh, with experiments.md beside it; figures.json and the plots go in the folder of its name
    #[arg(long, default_value = "docs/performance.md")]
    pub page: PathBuf,
    /// The spider program [default: the one beside this program]
    #[arg(long)]
    pub spider: Option<PathBuf>,
    /// The etcd program [default: ~/.cache/spider-kube/bin/etcd]
    #[arg(long)]
    pub etcd: Option<PathBuf>,
    /// A folder on the disk that both systems are to use [default: this program's]
    #[arg(long)]
    pub scratch: Option<PathBuf>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.1 to 3600")
}

impl Options {
    /// In the order that lets them share clusters.
    pub fn chosen(&self) -> Vec<Experiment> {
        let named = if self.quick && self.experiments.is_empty() { &[Experiment::Etcd] } else { &self.experiments[..] };
        Experiment::value_variants().iter().copied().filter(|one| named.is_empty() || named.contains(one)).collect()
    }

    /// Only an experiment that hangs takes this long.
    pub fn time_limit(&self) -> Duration {
        Duration::from_secs(120 + self.keys / 1000) + self.seconds * self.runs * 60
    }
}
