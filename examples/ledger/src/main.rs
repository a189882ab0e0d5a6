//! A ledger on Spider: the replica and the client in one program. `docs/applications.md` walks through it.

mod ledger;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use spider_backup::BackupFile;
use spider_client::{Bytes, Client};
use spider_replica::ReplicaConfig;

use crate::ledger::{Answer, Ledger, Operation};

#[derive(Parser)]
struct Args {
    /// A replica's config for `replica`, and a client's otherwise
    #[arg(long, env = "SPIDER_CONFIG")]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Runs one replica
    Replica,
    /// Loads a file from `spider backup` into a new cluster
    Restore { file: PathBuf },
    #[command(flatten)]
    Operation(Operation),
}

fn main() -> ExitCode {
    let Args { config, command } = Args::parse();
    let outcome = match command {
        Command::Replica => replica(&config),
        Command::Restore { file } => restore(&config, &file),
        Command::Operation(operation) => call(&config, operation),
    };
    outcome.inspect_err(|error| eprintln!("ledger: {error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn replica(config: &Path) -> Result<(), Box<dyn Error>> {
    Ok(spider_replica::run(ReplicaConfig::load(config)?, |_settings| Ok(Ledger))?)
}

#[tokio::main(flavor = "current_thread")]
async fn call(config: &Path, operation: Operation) -> Result<(), Box<dyn Error>> {
    let (client, bytes) = (Client::from_file(config)?, serde_json::to_vec(&operation)?);
    let done = match operation {
        Operation::Balance { .. } => client.read(bytes).await?,
        _ => client.write(bytes).await?,
    };
    println!("{}", serde_json::from_slice::<Answer>(&done.result)??);
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn restore(config: &Path, file: &Path) -> Result<(), Box<dyn Error>> {
    BackupFile::open(file)?.restore(&Client::from_file(config)?, Bytes::new(), &mut |_, _| {}).await?;
    Ok(())
}
