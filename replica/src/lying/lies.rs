//! Which lies a replica is told to tell.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use spider_core::node::TICK;
use spider_net::config::ConfigError;

/// Lists the lies, with commas between.
const LIST: &str = "SPIDER_LIE";
/// A folder. A file in it with the replica's name replaces the list, whenever it changes.
const FOLDER: &str = "SPIDER_LIES_IN";

#[derive(Clone, Copy, Default)]
pub struct Lies {
    pub replies: bool,
    pub checkpoints: bool,
    /// Its statement of support for the next level is forged.
    pub support: bool,
    /// As the leader it orders only empty batches, and leaves each follower out of them in turn.
    pub censor: bool,
    /// It holds every request for this long.
    pub dawdle: Option<Duration>,
    pub rejoin: bool,
    /// It vouches for large messages on its channels, and hands over none.
    pub payloads: bool,
    /// It says that it has voted on every slot there is.
    pub reports: bool,
    /// It shows each accept to one member only.
    pub accepts: bool,
    /// How far its wall clock is ahead.
    pub clock_ms: i64,
}

impl FromStr for Lies {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let mut lies = Self::default();
        for lie in list.split(',').map(str::trim).filter(|lie| !lie.is_empty()) {
            match lie.split_once('=').map_or((lie, None), |(name, ms)| (name, Some(ms.parse::<i64>()))) {
                ("replies", None) => lies.replies = true,
                ("checkpoints", None) => lies.checkpoints = true,
                ("support", None) => lies.support = true,
                ("censor", None) => lies.censor = true,
                ("rejoin", None) => lies.rejoin = true,
                ("payloads", None) => lies.payloads = true,
                ("reports", None) => lies.reports = true,
                ("accepts", None) => lies.accepts = true,
                ("dawdle", Some(Ok(ms @ 0..))) => lies.dawdle = Some(Duration::from_millis(ms.unsigned_abs())),
                ("clock", Some(Ok(ms))) => lies.clock_ms = ms,
                _ => {
                    let known = "replies, checkpoints, support, censor, rejoin, payloads, reports, accepts, dawdle=MS and clock=MS";
                    return Err(format!("{LIST} takes {known}, not {lie:?}"));
                }
            }
        }
        tracing::warn!("this replica now lies as it is told: [{list}]");
        Ok(lies)
    }
}

#[derive(Clone)]
pub struct Orders {
    pub lies: Lies,
    /// The replica's file, and what it held last.
    file: Option<(PathBuf, String)>,
    next_look: Duration,
}

impl Orders {
    pub fn from_environment(replica: &str) -> Result<Self, ConfigError> {
        let list = std::env::var(LIST).ok().filter(|list| !list.is_empty());
        let lies = list.map_or(Ok(Lies::default()), |list| list.parse()).map_err(ConfigError::new)?;
        let file = std::env::var_os(FOLDER).map(|folder| (PathBuf::from(folder).join(replica), String::new()));
        Ok(Self { lies, file, next_look: Duration::ZERO })
    }

    pub fn refresh(&mut self, now: Duration) {
        let Some((path, last)) = self.file.as_mut().filter(|_| now >= self.next_look) else { return };
        self.next_look = now + TICK;
        if let Some(list) = std::fs::read_to_string(path).ok().filter(|list| list != last) {
            self.lies = list.trim().parse().inspect_err(|error| tracing::error!("{error}")).unwrap_or_default();
            *last = list;
        }
    }
}
