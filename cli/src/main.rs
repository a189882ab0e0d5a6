//! The `spider` command.

#[macro_use]
mod output;

mod backup;
mod bench;
mod chain;
mod clients;
mod connect;
mod data;
mod deployment;
mod dev;
mod era;
mod failure;
mod gateway;
mod groups;
mod init;
mod level;
mod restore;
mod stall;
mod status;
mod watch;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use spider_kv::KeyValueStore;
use spider_replica::ReplicaConfig;

use crate::failure::{Failure, Result};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[cfg(not(feature = "lying"))]
const VERSION: &str = env!("CARGO_PKG_VERSION");
#[cfg(feature = "lying")]
const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), " (a test build, whose replicas can be told to lie)");

/// A geo-replicated key-value store that stays correct when replicas lie
#[derive(Debug, Parser)]
#[command(
    name = "spider",
    version = VERSION,
    after_help = "Examples:
  spider dev                     a whole deployment on this machine; then, in the same folder:
  spider put greeting hello
  spider get greeting
  spider status

A client command's --config, --timeout and --output may also come before its name.

Exit codes: 0 done; 1 no such key; 2 bad usage or config; 3 refused, so not applied; 4 unreachable or outcome unknown."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Runs a whole deployment on this machine
    Dev(Box<dev::Args>),
    /// Sets a key
    Put(data::PutArgs),
    /// Prints a key's value
    Get(data::GetArgs),
    /// Deletes a key
    Del(data::DelArgs),
    /// Drops old revisions, to free their share of the quota
    Compact(data::CompactArgs),
    /// Prints each change of a key as it happens
    Watch(watch::Args),
    /// Says whether the cluster is healthy, and if not, who is at fault
    Status(status::Args),
    /// Adds, removes and lists execution groups
    Group(groups::Args),
    /// Adds, revokes and lists clients
    Client(clients::Args),
    /// Saves a certified copy of the data to a file, or checks one
    Backup(backup::BackupArgs),
    /// Loads a backup into a new cluster
    Restore(restore::Args),
    /// Shows the cluster's level and what each replica supports, or raises it after an upgrade
    Level(level::Args),
    /// Shows the agreement group and its parameters, or changes them while the cluster serves
    Era(era::Args),
    /// Measures throughput and latency
    Bench(bench::Args),
    /// Makes the keys, the genesis and the configs for machines of your own
    Init(init::Args),
    /// Runs one replica
    #[command(after_help = "Example:\n  spider replica --config .spider/tokyo-0/replica.toml")]
    Replica {
        /// Its replica.toml
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Serves etcd's API, for etcdctl and every etcd client library
    Gateway(gateway::Args),
    /// Prints a shell's completion script
    #[command(after_help = "Example:\n  source <(spider completions bash)")]
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    let outcome = match Cli::parse_from(connect::options_after_command(std::env::args_os().collect())).command {
        Command::Dev(args) => block_on(dev::run(*args)),
        Command::Put(args) => block_on(data::put(args)),
        Command::Get(args) => block_on(data::get(args)),
        Command::Del(args) => block_on(data::del(args)),
        Command::Compact(args) => block_on(data::compact(args)),
        Command::Watch(args) => block_on(watch::run(args)),
        Command::Status(args) => block_on(status::run(args)),
        Command::Group(args) => block_on(groups::run(args)),
        Command::Client(args) => block_on(clients::run(args)),
        Command::Backup(args) => block_on(backup::backup(args)),
        Command::Restore(args) => block_on(restore::run(args)),
        Command::Level(args) => block_on(level::run(args)),
        Command::Era(args) => block_on(era::run(args)),
        Command::Bench(args) => block_on(bench::run(args)),
        Command::Init(args) => init::run(args),
        Command::Replica { config } => replica(&config),
        Command::Gateway(args) => block_on(gateway::run(args)),
        Command::Completions { shell } => completions(shell),
    };
    let Err(Failure { code, message }) = outcome else { return ExitCode::SUCCESS };
    if !message.is_empty() {
        note!("spider: {message}");
    }
    code.into()
}

fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| Failure::unreachable(format!("cannot start: {error}")))?;
    let outcome = runtime.block_on(command);
    // A name that is still being resolved must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

fn replica(config: &Path) -> Result<()> {
    let run =
        spider_replica::run(ReplicaConfig::load(config)?, |settings| Ok(KeyValueStore::from_parameters(settings)?));
    run.map_err(|error| match error {
        spider_replica::Error::Config(error) => Failure::usage(error),
        other => Failure::unreachable(other),
    })
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "spider", &mut script);
    output::write(&script)
}
