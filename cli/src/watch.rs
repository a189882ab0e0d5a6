//! `spider watch`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use serde_json::json;
use spider_client::kv::{Event, EventKind, Store, Watch};

use crate::connect::ClientArgs;
use crate::data::pair_as_json;
use crate::failure::Result;
use crate::output::{self, Format};

#[derive(Debug, clap::Args)]
#[command(after_help = "Each change is three lines: PUT or DELETE, the key, and the value. With -o json it is one.

Examples:
  spider watch config/ --prefix
  spider watch config/colour --from 42 -o json")]
pub struct Args {
    key: OsString,
    /// Every key that starts with KEY
    #[arg(long)]
    prefix: bool,
    /// Starts with the changes of this revision [default: the next]
    #[arg(long, value_name = "REVISION", value_parser = clap::value_parser!(i64).range(1..))]
    from: Option<i64>,
    #[command(flatten)]
    client: ClientArgs,
}

pub async fn run(args: Args) -> Result<()> {
    let key = args.key.into_vec();
    let watch = if args.prefix { Watch::prefix(key) } else { Watch::key(key) };
    let mut watcher = Store::new(args.client.connect()?).watch(watch.from_revision(args.from.unwrap_or(0))).await?;
    note!("watching from revision {}", watcher.revision() + 1);
    loop {
        watcher.next().await?.into_iter().try_for_each(|event| print(event, args.client.output))?;
    }
}

fn print(event: Event, format: Format) -> Result<()> {
    let kind = match event.kind() {
        EventKind::Put => "PUT",
        EventKind::Delete => "DELETE",
    };
    let pair = event.pair.unwrap_or_default();
    match format {
        Format::Json => format.print("", &json!({ "type": kind, "pair": pair_as_json(&pair) })),
        Format::Text => output::write(&[kind.as_bytes(), b"\n", &pair.key, b"\n", &pair.value, b"\n"].concat()),
    }
}
