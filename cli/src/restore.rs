//! `spider restore`.

use std::path::PathBuf;

use indicatif::HumanBytes;
use prost::Message;
use serde_json::json;
use spider_client::Client;
use spider_core::level::{Level, Rule};
use spider_kv::messages::RestoreOptions;

use crate::backup::{Expected, Summary, describe, open_verified, progress_bar};
use crate::connect::ClientArgs;
use crate::failure::{Failure, Result};

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider restore today.backup
  spider restore backups/ --from-cluster 3fa94c01d2e7 --bump-revision 1000000000
  spider restore --cancel

The cluster must never have held any data. After an interruption, run the same command again, or cancel.")]
pub struct Args {
    /// The backup, a folder whose newest is taken, or - for standard input
    #[arg(required_unless_present = "cancel")]
    path: Option<PathBuf>,
    /// Adds this to the revision and compacts, so that clients that saw lost writes list again
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=1 << 60))]
    bump_revision: u64,
    /// Gives up a restore that was interrupted, and lets clients use the empty cluster
    #[arg(long, conflicts_with_all = ["path", "bump_revision", "from_cluster", "genesis"])]
    cancel: bool,
    #[command(flatten)]
    expected: Expected,
    #[command(flatten)]
    client: ClientArgs,
}

pub async fn run(args: Args) -> Result<()> {
    let Some(path) = &args.path else { return cancel(&args.client).await };
    let config = args.client.config()?;
    let (path, mut file) = open_verified(path, &args.expected)?;
    let client = Client::new(config)?.with_timeout(args.client.timeout);
    // The quota is that of the newest era, which comes with the directory.
    let reached = client.directory().await;
    match Summary::of(&file)?.zip(Summary::in_cluster(&client.genesis().await, &file)?) {
        Some((there, here)) => require_room(there, here)?,
        None if file.is_empty() => {}
        None => return Err(Failure::usage(format!("{} holds the state of another application", path.display()))),
    }
    let (text, mut json) = describe(&path, &file);
    reached?;
    let options = RestoreOptions { bump_revision: args.bump_revision }.encode_to_vec().into();
    let restored = file.restore(&client, options, &mut progress_bar("restoring")).await.map_err(with_ways_out)?;
    if restored.had_ended {
        note!("an earlier run had already restored this backup; its --bump-revision stands, and so do later writes");
    }
    json["already_restored"] = restored.had_ended.into();
    args.client.output.print(format!("restored {}\n{text}", path.display()), &json)
}

/// A full store is a little above its quota. Its backup still fits a cluster with a quota as large.
fn require_room(there: Summary, here: Summary) -> Result<()> {
    if here.used_bytes <= here.quota_bytes || there.quota_bytes <= here.quota_bytes {
        return Ok(());
    }
    Err(Failure::refused(format!(
        "the backup holds {} of keys and history, and this cluster's quota is {}; \
         restore into a new cluster with quota_bytes above {}",
        HumanBytes(here.used_bytes),
        HumanBytes(here.quota_bytes),
        here.used_bytes
    )))
}

fn with_ways_out(error: spider_backup::Error) -> Failure {
    let mut failure = Failure::from(error);
    if failure.code == Failure::UNREACHABLE {
        failure.message += "\nonce a restore has begun, clients are refused until the same command has run to its end, \
                            or `spider restore --cancel` has given it up";
    }
    failure
}

async fn cancel(args: &ClientArgs) -> Result<()> {
    let client = args.connect()?;
    let registry = client.describe().await?;
    if Level::new(registry.level).has(Rule::LaterCommands) {
        // With nothing to cancel it is sent all the same, since the cluster then says whether a restore has ended.
        client.cancel_restore().await?;
    } else if registry.restoring {
        return Err(Failure::refused(
            "the cluster is at level 1, which cannot cancel a restore; finish it with `spider restore FILE`, \
             or run `spider level raise` and then cancel",
        ));
    }
    let text = if registry.restoring { "the restore is cancelled" } else { "no restore is under way" };
    args.output.print(text, &json!({"cancelled": registry.restoring}))
}
