//! The experiments, and what they share.

mod channels;
mod emulator;
mod entrance;
mod faults;
mod joining;
mod one_region;
mod profile;
mod wide_area;
mod works;

use std::fmt;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
pub use wide_area::REGIONS;
pub use works::WORKS;

use self::wide_area::Deployment;
use crate::figures::{Record, Setup};
use crate::options::Options;
use crate::systems::{Etcd, Spider, machine};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Experiment {
    /// The error of the emulated delays
    Emulator,
    /// Memory and CPU with nothing to do
    Idle,
    /// Throughput and latency against etcd
    Etcd,
    /// Every rate with one replica of each group lying, and down
    Faults,
    /// Where the CPU goes under each load, printed and not saved; it needs perf
    Profile,
    /// Ten times the data
    Data,
    /// Four times the load
    Overload,
    /// Latency above the wire, one region at a time
    Wan,
    /// The paper's write latency by client and leader location
    Writes,
    /// The paper's strong and weak reads
    Reads,
    /// The paper's cost of modularity
    Modularity,
    /// The paper's IRMC-RC against IRMC-SC
    Channels,
    /// The paper's new region under load
    Joining,
    /// The paper's f = 2
    TwoFaults,
}

impl Experiment {
    pub async fn run(self, lab: &mut Lab, record: &mut Record) -> Result<()> {
        match self {
            Self::Emulator => emulator::run(lab, record).await,
            Self::Idle => one_region::idle(lab, record).await,
            Self::Etcd => one_region::against_etcd(lab, record).await,
            Self::Faults => faults::run(lab, record).await,
            Self::Profile => profile::run(lab, record).await,
            Self::Data => one_region::more_data(lab, record).await,
            Self::Overload => one_region::overload(lab, record).await,
            Self::Wan => wide_area::above_the_wire(lab, record).await,
            Self::Writes => wide_area::writes(lab, record).await,
            Self::Reads => wide_area::reads(lab, record).await,
            Self::Modularity => wide_area::modularity(lab, record).await,
            Self::Channels => channels::run(lab, record).await,
            Self::Joining => joining::run(lab, record).await,
            Self::TwoFaults => wide_area::two_faults(lab, record).await,
        }
    }
}

impl fmt::Display for Experiment {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.to_possible_value().expect("none is skipped").get_name())
    }
}

pub struct Lab {
    pub options: Options,
    spider: PathBuf,
    scratch: PathBuf,
    /// The last wide-area deployment, which the next experiment may want too.
    kept: Option<Deployment>,
}

impl Lab {
    pub fn new(options: Options) -> Result<Self> {
        let beside_us = std::env::current_exe()?.with_file_name("");
        let spider = options.spider.clone().unwrap_or(beside_us.join("spider"));
        let shown = spider.display();
        ensure!(spider.is_file(), "there is no {shown}; run `cargo build --release`, or pass --spider");
        // The usual place for temporary files is often memory, where a sync costs nothing.
        let scratch = options.scratch.clone().unwrap_or(beside_us);
        Ok(Self { spider: spider.canonicalize()?, scratch, options, kept: None })
    }

    pub fn setup(&self) -> Setup {
        let Options { runs, seconds, keys, clients, regions_in_turn, .. } = &self.options;
        let turns = if *regions_in_turn { ", regions in turn" } else { "" };
        let build = if cfg!(debug_assertions) { ", debug build" } else { "" };
        Setup {
            date: humantime::format_rfc3339(SystemTime::now()).to_string()[..10].into(),
            machine: machine(),
            method: format!(
                "{runs} × {} s, {keys} keys, {clients} clients a region{turns}{build}",
                seconds.as_secs_f64()
            ),
        }
    }

    pub fn clear(&mut self) {
        self.kept = None;
    }

    fn folder(&self) -> Result<TempDir> {
        let folder = TempDir::with_prefix_in("experiment-", &self.scratch);
        folder.with_context(|| format!("cannot write in {}; pass another --scratch", self.scratch.display()))
    }

    async fn start_spider(&mut self, options: &str) -> Result<Spider> {
        self.clear();
        eprintln!("  spider dev {options}");
        Spider::start(&self.spider, self.folder()?, options).await
    }

    async fn start_etcd(&self) -> Result<Etcd> {
        let built = std::env::home_dir().unwrap_or_default().join(".cache/spider-kube/bin/etcd");
        Etcd::start(&std::path::absolute(self.options.etcd.clone().unwrap_or(built))?, self.folder()?).await
    }
}
