//! The options that every client command takes.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use spider_client::{Client, ClientConfig};

use crate::failure::{Failure, Result};
use crate::output::Format;
use crate::{chain, dev};

#[derive(Debug, Args)]
#[command(next_help_heading = "Connection and output")]
pub struct ClientArgs {
    /// The client's config [default: $SPIDER_CONFIG, else the first region of ./.spider]
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath, global = true)]
    config: Option<PathBuf>,
    /// How long to wait for each answer
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration, global = true)]
    pub timeout: Duration,
    /// The form of the result
    #[arg(short, long, value_name = "FORMAT", default_value = "text", global = true)]
    pub output: Format,
}

impl ClientArgs {
    pub fn config_path(&self) -> Result<PathBuf> {
        let from_environment = || std::env::var_os("SPIDER_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from);
        match self.config.clone().or_else(from_environment) {
            Some(path) => Ok(path),
            None => dev::default_config()?.ok_or_else(|| {
                Failure::usage(
                    "there is no config; pass --config FILE, set SPIDER_CONFIG, or run `spider dev` in this folder",
                )
            }),
        }
    }

    pub fn config(&self) -> Result<ClientConfig> {
        let path = self.config_path()?;
        Ok(chain::take_up(&path, ClientConfig::load(&path)?))
    }

    pub fn connect(&self) -> Result<Client> {
        Ok(Client::new(self.config()?)?.with_timeout(self.timeout))
    }
}

/// Moves these options from before the command's name to behind it. They cannot be options of `spider` itself,
/// because `dev` and `replica` have others of the same names.
pub fn options_after_command(mut words: Vec<OsString>) -> Vec<OsString> {
    let shared = ClientArgs::augment_args(clap::Command::new("spider"));
    // How many words the option that starts with this one has.
    let length = |word: &OsString| {
        let word = word.to_string_lossy();
        shared.get_arguments().find_map(|option| {
            let long = option.get_long().and_then(|long| word.strip_prefix("--")?.strip_prefix(long));
            let long = long.filter(|rest| rest.is_empty() || rest.starts_with('='));
            let rest = long.or_else(|| word.strip_prefix('-')?.strip_prefix(option.get_short()?))?;
            Some(if rest.is_empty() { 2 } else { 1 })
        })
    };
    let mut command = 1;
    while let Some(length) = words.get(command).and_then(length) {
        command += length;
    }
    if command < words.len() {
        words[1..=command].rotate_right(1);
    }
    words
}

/// Reads `500ms`, `10s` or `2m`, and a bare number as seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 86_400);
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let time = seconds.or_else(|| humantime::parse_duration(text).ok()).filter(|time| !time.is_zero() && *time <= YEAR);
    time.ok_or_else(|| "give a time above zero and up to a year, such as 500ms, 10s or 2m".into())
}
