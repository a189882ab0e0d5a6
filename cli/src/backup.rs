//! `spider backup` and `spider restore`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use prost::Message;
use serde_json::{Value, json};
use spider_backup::{BackupFile, Contents, Error};
use spider_client::proto::Basis;
use spider_client::{Bytes, Genesis};
use spider_core::application::Application;
use spider_core::storage::{self, Direction, KeyRange, ReadState, StorageError, Visitor};
use spider_kv::KeyValueStore;
use spider_kv::messages::RestoreOptions;
use spider_net::config::Source;

use crate::connect::ClientArgs;
use crate::failure::{Failure, Result};
use crate::output::printable;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider backup today.backup
  spider backup backups/ --keep 7
  spider backup --verify today.backup --genesis .spider/genesis

If the agreement group does not answer within --timeout, it takes the newest state that a group in reach has signed.")]
pub struct BackupArgs {
    /// The file, or a folder in which each backup is named for its time
    path: PathBuf,
    /// Treats PATH as a folder, and leaves only this many backups of this cluster in it
    #[arg(long, value_name = "N", conflicts_with = "verify")]
    keep: Option<NonZeroUsize>,
    /// Checks the file, or a folder's newest, and talks to no cluster
    #[arg(long)]
    verify: bool,
    #[command(flatten)]
    expected: Expected,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider restore today.backup
  spider restore backups/ --from-cluster 3fa94c01d2e7 --bump-revision 1000000000

The cluster must never have been written to. After an interruption, run the same command again.")]
pub struct RestoreArgs {
    /// The backup, or a folder whose newest is taken
    path: PathBuf,
    /// Adds this to the revision and compacts, so that clients that saw lost writes list again
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=1 << 60))]
    bump_revision: u64,
    #[command(flatten)]
    expected: Expected,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Debug, clap::Args)]
struct Expected {
    /// Refuses the backup of any cluster but the one with this id, or with an id that starts so
    #[arg(long, value_name = "ID", value_parser = cluster_id, conflicts_with = "genesis")]
    from_cluster: Option<String>,
    /// Refuses the backup of any cluster but the one with this genesis
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
}

fn cluster_id(text: &str) -> Result<String, String> {
    let is_id = (12..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    if is_id { Ok(text.to_ascii_lowercase()) } else { Err("give 12 to 64 hexadecimal digits".into()) }
}

impl Expected {
    /// The start of the id, which is empty if any cluster will do.
    fn id(&self) -> Result<String> {
        Ok(match &self.genesis {
            Some(path) => Source::<Genesis>::File(path.clone()).load()?.cluster_id().to_string(),
            None => self.from_cluster.clone().unwrap_or_default(),
        })
    }
}

fn require_cluster(what: &str, found: &Genesis, expected: &str) -> Result<()> {
    let found = found.cluster_id().to_string();
    let foreign = || Failure::usage(format!("{what} is of cluster {found}, and {expected} was expected"));
    found.starts_with(expected).then_some(()).ok_or_else(foreign)
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Client(error) => error.into(),
            other => Self::usage(other),
        }
    }
}

/// It shows only on a terminal.
fn progress_bar(label: &'static str) -> impl FnMut(u64, u64) + Send {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}");
    let bar = ProgressBar::no_length().with_style(style.expect("the template is valid")).with_message(label);
    let bar = bar.with_finish(ProgressFinish::AndClear);
    move |done, total| {
        // The wait for the first bytes says nothing of the rate.
        if bar.position() == 0 {
            bar.reset();
        }
        bar.set_length(total);
        bar.set_position(done);
    }
}

pub async fn backup(args: BackupArgs) -> Result<()> {
    if args.verify {
        let (path, file) = open_verified(&args.path, &args.expected)?;
        let (text, json) = describe(&path, &file);
        return args.client.output.print(format!("{} is whole and genuine\n{text}", path.display()), &json);
    }
    let client = args.client.connect()?;
    require_cluster("the config", &client.config().genesis, &args.expected.id()?)?;
    let is_folder =
        args.keep.is_some() || args.path.is_dir() || args.path.as_os_str().as_encoded_bytes().ends_with(b"/");
    let (path, contents) = if is_folder {
        spider_backup::save_in(&client, &args.path, &mut progress_bar("backing up")).await?
    } else {
        (args.path.clone(), spider_backup::save(&client, &args.path, &mut progress_bar("backing up")).await?)
    };
    if contents.origin.basis != Basis::Ordered {
        note!("warning: the agreement group did not answer, so writes that were acknowledged may be missing");
    }
    let (text, json) = describe(&path, &BackupFile::open(&path)?);
    if let Some(keep) = args.keep {
        for old in spider_backup::prune(&args.path, contents.origin.genesis.cluster_id(), &path, keep.get())? {
            note!("removed {}", old.display());
        }
    }
    args.client.output.print(format!("saved {}\n{text}", path.display()), &json)
}

pub async fn restore(args: RestoreArgs) -> Result<()> {
    let config = args.client.config()?;
    let (path, mut file) = open_verified(&args.path, &args.expected)?;
    if !file.is_empty() && Summary::of(&file)?.is_none() {
        return Err(Failure::usage(format!("{} holds the state of another application", path.display())));
    }
    let (text, mut json) = describe(&path, &file);
    let client = spider_client::Client::new(config)?.with_timeout(args.client.timeout);
    let options = RestoreOptions { bump_revision: args.bump_revision }.encode_to_vec().into();
    let restored = file.restore(&client, options, &mut progress_bar("restoring")).await?;
    if restored.had_ended {
        note!("an earlier run had already restored this backup; its --bump-revision stands, and so do later writes");
    }
    json["already_restored"] = restored.had_ended.into();
    args.client.output.print(format!("restored {}\n{text}", path.display()), &json)
}

/// A folder's newest backup is never passed over for an older one: losing more is for a person to decide.
fn open_verified(path: &Path, expected: &Expected) -> Result<(PathBuf, BackupFile)> {
    let cluster = expected.id()?;
    let none = || {
        let of = if cluster.is_empty() { String::new() } else { format!(" of cluster {cluster}") };
        Failure::usage(format!("{} has no backup{of} that is named for its time; name the file", path.display()))
    };
    let path = if path.is_dir() { spider_backup::list(path, &cluster)?.pop().ok_or_else(none)? } else { path.into() };
    let mut file = BackupFile::open(&path)?;
    require_cluster(&path.display().to_string(), &file.contents().origin.genesis, &cluster)?;
    file.verify(&mut progress_bar("verifying"))?;
    Ok((path, file))
}

fn describe(path: &Path, file: &BackupFile) -> (String, Value) {
    let Contents { origin, taken, bytes, .. } = file.contents();
    let (cluster, group) = (origin.genesis.cluster_id().to_string(), printable(&origin.group));
    let taken = humantime::format_rfc3339_seconds(*taken).to_string();
    let (basis, state) = match origin.basis {
        Basis::Ordered => ("ordered", "a checkpoint ordered for this backup"),
        Basis::Standing => ("standing", "where the replicas stood, without the agreement group"),
        Basis::Stable => ("stable", "the last stable checkpoint, without the agreement group"),
    };
    let mut text = format!(
        "  cluster  {cluster}\n  taken    {taken}\n  state    {state}, signed by {group} at batch {}\n  size     {}",
        origin.id.seq,
        HumanBytes(*bytes)
    );
    let mut json = json!({
        "path": path.to_string_lossy(), "cluster": cluster, "taken": taken, "basis": basis, "group": origin.group,
        "seq": origin.id.seq.0, "digest": file.contents().digest().to_string(), "bytes": bytes,
    });
    if let Ok(Some(Summary { revision, keys, leases })) = Summary::of(file) {
        text += &format!("\n  store    revision {revision}, keys {keys}, leases {leases}");
        (json["revision"], json["keys"], json["leases"]) = (revision.into(), keys.into(), leases.into());
    }
    (text, json)
}

struct Summary {
    revision: u64,
    keys: u64,
    leases: u64,
}

impl Summary {
    /// `None` if the key-value store finds nothing of its own in the backup.
    fn of(file: &BackupFile) -> Result<Option<Self>> {
        let (store, state) = (KeyValueStore::default(), Lookup { file, found: false.into() });
        let (revision, gauges) = match store.revision(&state).and_then(|revision| Ok((revision, store.gauges(&state)?)))
        {
            Ok(read) if state.found.get() => read,
            Err(StorageError::Io(error)) => return Err(Failure::usage(error)),
            _ => return Ok(None),
        };
        let gauge = |wanted| gauges.iter().find(|(name, _)| *name == wanted).map_or(0, |(_, value)| *value);
        Ok(Some(Self { revision, keys: gauge("keys"), leases: gauge("leases") }))
    }
}

/// Enough of a state for the store to read its summary.
struct Lookup<'a> {
    file: &'a BackupFile,
    found: std::cell::Cell<bool>,
}

impl ReadState for Lookup<'_> {
    fn get(&self, key: &[u8]) -> storage::Result<Option<Bytes>> {
        let value = self.file.get(key).map_err(|error| StorageError::Io(error.to_string()))?;
        self.found.set(self.found.get() || value.is_some());
        Ok(value)
    }

    fn scan(&self, _: KeyRange<'_>, _: Direction, _: &mut Visitor<'_>) -> storage::Result<()> {
        Err(StorageError::Io("a backup cannot be read in the order of its keys".into()))
    }
}
