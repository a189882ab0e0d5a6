//! `spider put`, `get`, `del` and `compact`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;

use serde_json::{Map, Value, json};
use spider_client::Bytes;
use spider_client::kv::{self, Store};
use spider_core::limits::MIB;
use spider_kv::messages::{Cause, Delete, KeyValue, Put, Range};

use crate::connect::ClientArgs;
use crate::failure::{Failure, Result};
use crate::output::{self, Format, insert_bytes};

const MAX_PAIR_BYTES: usize = 3 * MIB / 2;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider put config/colour blue
  spider put certs/root < root.pem")]
pub struct PutArgs {
    key: OsString,
    /// Left out, it comes from standard input
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider get certs/root > root.pem    the value's exact bytes
  spider get config/ --prefix         a line with each key, and a line with its value
  spider get config/colour --weak     from this region alone")]
pub struct GetArgs {
    key: OsString,
    /// Every key that starts with KEY
    #[arg(long)]
    prefix: bool,
    /// Asks only the nearest group: no wide-area round trip, and the answer may be stale
    #[arg(long)]
    weak: bool,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  spider del config/colour
  spider del sessions/ --prefix")]
pub struct DelArgs {
    key: OsString,
    /// Every key that starts with KEY
    #[arg(long)]
    prefix: bool,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Every key keeps its newest value. The room is free once compact_grace_ms has passed, 10 s by default.

Examples:
  spider compact         keeps no history
  spider compact 1500    reads and watches can still go back to revision 1500"
)]
pub struct CompactArgs {
    /// The oldest revision to keep [default: the newest]
    #[arg(value_parser = clap::value_parser!(i64).range(1..))]
    revision: Option<i64>,
    #[command(flatten)]
    client: ClientArgs,
}

pub async fn put(args: PutArgs) -> Result<()> {
    let store = Store::new(args.client.connect()?);
    let value = match args.value {
        Some(value) => value.into_vec(),
        None => tokio::task::spawn_blocking(read_value).await.expect("reading does not panic")?,
    };
    if args.key.len() + value.len() > MAX_PAIR_BYTES {
        return Err(Failure::refused(
            "the key and value are too large: the limit is 1.5 MiB together; split the value",
        ));
    }
    let revision = store.put_with(Put::new(args.key.into_vec(), value)).await?.revision;
    args.client.output.print(format!("revision {revision}"), &json!({ "revision": revision }))
}

/// Reads no more than it takes to know that the value is too large.
fn read_value() -> Result<Vec<u8>> {
    if io::stdin().is_terminal() {
        note!("Type the value, and end it with Ctrl-D.");
    }
    let mut value = Vec::new();
    let read = io::stdin().take(MAX_PAIR_BYTES as u64 + 1).read_to_end(&mut value);
    read.map_err(|error| Failure::usage(format!("cannot read the value from standard input: {error}")))?;
    Ok(value)
}

pub async fn get(args: GetArgs) -> Result<()> {
    let key = Bytes::from(args.key.into_vec());
    let range = if args.prefix { Range::prefix(key.clone()) } else { Range::key(key.clone()) };
    let found = Store::new(args.client.connect()?).range(Range { weak: args.weak, ..range }).await?;
    if !args.prefix && found.pairs.is_empty() {
        return Err(Failure::no_such_key(format!("there is no key \"{}\"", key.escape_ascii())));
    }
    match args.client.output {
        Format::Json => {
            let pairs: Vec<Value> = found.pairs.iter().map(pair_as_json).collect();
            Format::Json.print("", &json!({ "revision": found.revision, "pairs": pairs }))
        }
        Format::Text if args.prefix => {
            found.pairs.iter().try_for_each(|pair| output::write(&[&pair.key[..], b"\n", &pair.value, b"\n"].concat()))
        }
        Format::Text => {
            let value = &found.pairs[0].value;
            // A prompt should start on a line of its own. Files and pipes get the value alone.
            let ending: &[u8] = if io::stdout().is_terminal() && !value.ends_with(b"\n") { b"\n" } else { b"" };
            output::write(&[value, ending].concat())
        }
    }
}

pub fn pair_as_json(pair: &KeyValue) -> Value {
    let numbers = [
        ("create_revision", pair.create_revision),
        ("mod_revision", pair.mod_revision),
        ("version", pair.version),
        ("lease", pair.lease),
    ];
    let mut object = Map::from_iter(numbers.map(|(name, number)| (name.to_owned(), number.into())));
    insert_bytes(&mut object, "key", &pair.key);
    insert_bytes(&mut object, "value", &pair.value);
    object.into()
}

pub async fn del(args: DelArgs) -> Result<()> {
    let key = args.key.into_vec();
    let delete = if args.prefix { Delete::prefix(key) } else { Delete::key(key) };
    let done = Store::new(args.client.connect()?).delete_range(delete).await?;
    args.client
        .output
        .print(format!("deleted {}", done.deleted), &json!({ "revision": done.revision, "deleted": done.deleted }))
}

pub async fn compact(args: CompactArgs) -> Result<()> {
    let store = Store::new(args.client.connect()?);
    let wanted = match args.revision {
        Some(revision) => revision,
        None => store.range(Range { count_only: true, ..Range::key("\0") }).await?.revision,
    };
    let compacted = match store.compact(wanted).await {
        Ok(_) => wanted,
        // So the command can be run again, as after an unknown outcome.
        Err(kv::Error::Rejected(rejection)) if rejection.cause() == Cause::Compacted => rejection.compacted,
        Err(error) => return Err(error.into()),
    };
    args.client.output.print(format!("the oldest revision is {compacted}"), &json!({ "compacted": compacted }))
}
