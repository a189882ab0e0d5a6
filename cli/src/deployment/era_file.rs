//! The public facts of a proposed era, which `spider era propose` reads.

use std::path::Path;

use serde::{Deserialize, Serialize};
use spider_client::proto::{Era, Seat};
use spider_client::{ConfigError, Genesis};
use spider_net::config::Document;

use super::group_file::Entry;
use super::{Settings, VERSION};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Contents {
    pub version: u32,
    pub cluster: String,
    pub era: u64,
    /// What is left out stays as it is in the era before.
    #[serde(default)]
    pub parameters: Settings,
    pub replicas: Vec<Entry>,
}

pub struct EraFile {
    pub cluster: String,
    pub number: u64,
    parameters: Settings,
    /// Each with the incarnation that `spider init` made its key for.
    pub(super) seats: Vec<(Seat, Option<[u64; 2]>)>,
}

impl EraFile {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let document = Document::read(path)?;
        document.require_version(VERSION)?;
        let Contents { cluster, era: number, parameters, replicas, .. } = document.parse()?;
        if number == 0 {
            return Err(document.error("era", "era 0 is the genesis; give the number of the next"));
        }
        let seat = |(index, entry): (usize, Entry)| {
            if entry.region.is_none() {
                return Err(document.error(&format!("replicas[{index}]"), "the key `region` is missing"));
            }
            let (heavy, incarnation) = (entry.heavy, entry.incarnation);
            Ok((Seat { member: Some(entry.member(&document, index, "")?), heavy }, incarnation))
        };
        Ok(Self {
            cluster,
            number,
            parameters,
            seats: replicas.into_iter().enumerate().map(seat).collect::<Result<_, _>>()?,
        })
    }

    /// The proposal, for a cluster in the era `before`.
    pub fn era(&self, before: &Genesis) -> Result<Era, String> {
        let parameters = self.parameters.over(before.parameters().clone());
        if parameters != *before.parameters() {
            self.parameters.check_new().map_err(|(name, message)| format!("key `parameters.{name}`: {message}"))?;
        }
        let seats = self.seats.iter().map(|(seat, _)| seat.clone()).collect();
        let era = Era { number: self.number, seats, parameters: Some(parameters), ..Era::default() };
        before.under(&era).map(|_| era).map_err(|error| error.to_string())
    }
}
