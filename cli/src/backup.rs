//! `spider backup`, and how a backup is opened and described.

use std::io::{self, IsTerminal};
use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};
use spider_backup::{BackupFile, Contents, Error};
use spider_client::proto::Basis;
use spider_client::{Bytes, Genesis};
use spider_core::application::Application;
use spider_core::storage::{self, Direction, KeyRange, ReadState, StorageError, Visitor};
use spider_kv::KeyValueStore;
use spider_net::config::Source;
use tokio::io::AsyncWriteExt;

use crate::connect::ClientArgs;
use crate::failure::{Context, Failure, Result};
use crate::output::{Format, printable};

/// The path that stands for standard input or output.
const PIPE: &str = "-";

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider backup today.backup
  spider backup backups/ --keep 7
  spider backup - | gzip > today.backup.gz
  spider backup --verify today.backup --genesis .spider/genesis
  spider backup last.backup --from-data-dir tokyo-0/data --from-data-dir tokyo-1/data --genesis genesis

If the agreement group does not answer within --timeout, it takes the newest state that a group in reach has signed.")]
pub struct BackupArgs {
    /// The file, a folder in which each backup is named for its time, or - for standard output
    path: PathBuf,
    /// Treats PATH as a folder, and leaves only this many backups of this cluster in it
    #[arg(long, value_name = "N", conflicts_with = "verify")]
    keep: Option<NonZeroUsize>,
    /// Checks the file, or a folder's newest, and talks to no cluster
    #[arg(long)]
    verify: bool,
    /// Reads the last stable checkpoint from a replica's data directory, and talks to no cluster. Repeat it to make up
    /// for damaged chunks
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath, conflicts_with_all = ["verify", "keep"])]
    from_data_dir: Vec<PathBuf>,
    #[command(flatten)]
    expected: Expected,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Debug, clap::Args)]
pub struct Expected {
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
pub fn progress_bar(label: &'static str) -> impl FnMut(u64, u64) + Send {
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
    if !args.from_data_dir.is_empty() {
        return from_data_dirs(&args);
    }
    let client = args.client.connect()?;
    require_cluster("the config", &client.config().genesis, &args.expected.id()?)?;
    if args.path.as_os_str() == PIPE {
        return to_standard_output(&client, &args).await;
    }
    let is_folder =
        args.keep.is_some() || args.path.is_dir() || args.path.as_os_str().as_encoded_bytes().ends_with(b"/");
    let (path, contents) = if is_folder {
        spider_backup::save_in(&client, &args.path, &mut progress_bar("backing up")).await?
    } else {
        (args.path.clone(), spider_backup::save(&client, &args.path, &mut progress_bar("backing up")).await?)
    };
    warn_unless_ordered(&contents);
    let (text, json) = describe(&path, &BackupFile::open(&path)?);
    if let Some(keep) = args.keep {
        for old in spider_backup::prune(&args.path, contents.origin.genesis.cluster_id(), &path, keep.get())? {
            note!("removed {}", old.display());
        }
    }
    args.client.output.print(format!("saved {}\n{text}", path.display()), &json)
}

fn from_data_dirs(args: &BackupArgs) -> Result<()> {
    if args.path.as_os_str() == PIPE {
        return Err(Failure::usage("--from-data-dir writes a file, and - is standard output; name the file"));
    }
    let genesis = match &args.expected.genesis {
        Some(path) => Source::<Genesis>::File(path.clone()).load()?,
        None => {
            args.client.config().map_err(|_| Failure::usage("name the cluster's genesis with --genesis FILE"))?.genesis
        }
    };
    require_cluster("the config", &genesis, &args.expected.id()?)?;
    spider_backup::save_from_directories(&genesis, &args.from_data_dir, &args.path, &mut progress_bar("backing up"))?;
    note!("warning: this is the last stable checkpoint, so writes that were acknowledged after it are missing");
    let (text, json) = describe(&args.path, &BackupFile::open(&args.path)?);
    args.client.output.print(format!("saved {}\n{text}", args.path.display()), &json)
}

/// Standard output is taken, so the description goes to standard error.
async fn to_standard_output(client: &spider_client::Client, args: &BackupArgs) -> Result<()> {
    if args.keep.is_some() {
        return Err(Failure::usage("--keep needs a folder, and - is standard output"));
    }
    if io::stdout().is_terminal() {
        return Err(Failure::usage("a backup is not written to a terminal; redirect standard output, or name a file"));
    }
    let mut stdout = tokio::io::stdout();
    let write = async |bytes: &[u8]| {
        stdout.write_all(bytes).await?;
        stdout.flush().await
    };
    let name = Path::new("standard output");
    let contents = spider_backup::stream(client, name, write, &mut progress_bar("backing up")).await?;
    warn_unless_ordered(&contents);
    match (args.client.output, describe_contents(&args.path, &contents)) {
        (Format::Text, (text, _)) => note!("saved to standard output\n{text}"),
        (Format::Json, (_, json)) => note!("{json}"),
    }
    Ok(())
}

fn warn_unless_ordered(contents: &Contents) {
    if contents.origin.basis != Basis::Ordered {
        note!("warning: the agreement group did not answer, so writes that were acknowledged may be missing");
    }
}

/// A backup is read more than once, so this keeps it in a temporary file without a name.
fn open_standard_input(cluster: &str) -> Result<BackupFile> {
    if io::stdin().is_terminal() {
        return Err(Failure::usage("a backup is not read from a terminal; redirect standard input, or name a file"));
    }
    let copy = || tempfile::tempfile().and_then(|mut file| io::copy(&mut io::stdin(), &mut file).map(|_| file));
    let copy = copy().on("copy standard input to $TMPDIR, which is", &std::env::temp_dir())?;
    let path = format!("/dev/fd/{}", copy.as_raw_fd());
    let renamed = |failure: Failure| Failure { message: failure.message.replace(&path, "standard input"), ..failure };
    open_file(path.as_ref(), cluster).map_err(renamed)
}

/// A folder's newest backup is never passed over for an older one: losing more is for a person to decide.
pub fn open_verified(path: &Path, expected: &Expected) -> Result<(PathBuf, BackupFile)> {
    let cluster = expected.id()?;
    if path.as_os_str() == PIPE {
        return Ok((path.into(), open_standard_input(&cluster)?));
    }
    let none = || {
        let of = if cluster.is_empty() { String::new() } else { format!(" of cluster {cluster}") };
        Failure::usage(format!("{} has no backup{of} that is named for its time; name the file", path.display()))
    };
    let path = if path.is_dir() { spider_backup::list(path, &cluster)?.pop().ok_or_else(none)? } else { path.into() };
    open_file(&path, &cluster).map(|file| (path, file))
}

fn open_file(path: &Path, cluster: &str) -> Result<BackupFile> {
    let mut file = BackupFile::open(path)?;
    require_cluster(&path.display().to_string(), &file.contents().origin.genesis, cluster)?;
    file.verify(&mut progress_bar("verifying"))?;
    Ok(file)
}

pub fn describe(path: &Path, file: &BackupFile) -> (String, Value) {
    let (mut text, mut json) = describe_contents(path, file.contents());
    if let Ok(Some(Summary { revision, keys, leases, .. })) = Summary::of(file) {
        text += &format!("\n  store    revision {revision}, keys {keys}, leases {leases}");
        (json["revision"], json["keys"], json["leases"]) = (revision.into(), keys.into(), leases.into());
    }
    (text, json)
}

fn describe_contents(path: &Path, contents: &Contents) -> (String, Value) {
    let Contents { origin, taken, bytes, .. } = contents;
    let (cluster, group) = (origin.genesis.cluster_id().to_string(), printable(&origin.group));
    let taken = humantime::format_rfc3339_seconds(*taken).to_string();
    let (basis, state) = match origin.basis {
        Basis::Ordered => ("ordered", "a checkpoint ordered for this backup"),
        Basis::Standing => ("standing", "where the replicas stood, without the agreement group"),
        Basis::Stable => ("stable", "the last stable checkpoint, without the agreement group"),
    };
    let text = format!(
        "  cluster  {cluster}\n  taken    {taken}\n  state    {state}, signed by {group} at batch {}\n  size     {}",
        origin.id.seq,
        HumanBytes(*bytes)
    );
    let json = json!({
        "path": path.to_string_lossy(), "cluster": cluster, "taken": taken, "basis": basis, "group": origin.group,
        "seq": origin.id.seq.0, "digest": contents.digest().to_string(), "bytes": bytes,
    });
    (text, json)
}

pub struct Summary {
    revision: u64,
    keys: u64,
    leases: u64,
    pub used_bytes: u64,
    pub quota_bytes: u64,
}

impl Summary {
    /// `None` if the key-value store finds nothing of its own in the backup.
    pub fn of(file: &BackupFile) -> Result<Option<Self>> {
        Self::in_cluster(&file.contents().origin.genesis, file)
    }

    pub fn in_cluster(genesis: &Genesis, file: &BackupFile) -> Result<Option<Self>> {
        let store = KeyValueStore::from_parameters(&genesis.parameters().application).unwrap_or_default();
        let state = Lookup { file, found: false.into() };
        let (revision, gauges) = match store.revision(&state).and_then(|revision| Ok((revision, store.gauges(&state)?)))
        {
            Ok(read) if state.found.get() => read,
            Err(StorageError::Io(error)) => return Err(Failure::usage(error)),
            _ => return Ok(None),
        };
        let gauge = |wanted| gauges.iter().find(|(name, _)| *name == wanted).map_or(0, |(_, value)| *value);
        Ok(Some(Self {
            revision,
            keys: gauge("keys"),
            leases: gauge("leases"),
            used_bytes: gauge("db_bytes"),
            quota_bytes: gauge("quota_bytes"),
        }))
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
