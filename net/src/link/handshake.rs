//! What the two ends of a link tell each other in their gRPC headers.

use std::time::Duration;

use spider_core::crypto::PublicKey;
use spider_core::genesis::Genesis;
use spider_core::level::Level;
use spider_proto::WIRE_VERSION;
use tonic::Status;
use tonic::metadata::{MetadataMap, MetadataValue};

use super::Endpoint;
use crate::config::AgreementAddress;
use crate::{PrivateKey, wan};

const VERSION: &str = "spider-wire-version";
const CLUSTER: &str = "spider-cluster";
const REGION: &str = "spider-region-bin";
/// The key that the dialler wants, so that a dial to a stale address replaces no good link.
const EXPECTS: &str = "spider-expects";
/// The newest level that the release runs. The first release does not send it.
const LEVEL: &str = "spider-level";
/// Tells two processes with one key apart.
const INSTANCE: &str = "spider-instance";

/// Who is at this end of every link.
#[derive(Clone, Debug)]
pub struct Identity {
    pub key: PrivateKey,
    pub genesis: Genesis,
    pub region: String,
    pub wan: bool,
    pub agreement: Vec<AgreementAddress>,
}

/// What the other end says of itself.
pub struct Greeting {
    pub region: String,
    pub delay: Duration,
    pub level: Level,
    pub instance: Option<u64>,
}

impl Endpoint {
    pub(super) fn headers(&self, expects: Option<PublicKey>) -> MetadataMap {
        let mut headers = self.identity.headers(expects);
        headers.insert(LEVEL, self.level.number().into());
        headers.insert(INSTANCE, self.instance.into());
        headers
    }

    /// Between two replicas, each must run the level that the other requires.
    pub(super) fn check_level(&self, other: Level) -> Result<(), Status> {
        let required = *super::transport::lock(&self.required_level);
        if other >= required {
            return Ok(());
        }
        Err(Status::failed_precondition(format!(
            "the cluster is at level {required}, and one end's release runs only level {other}; upgrade that replica"
        )))
    }
}

impl Identity {
    pub(super) fn headers(&self, expects: Option<PublicKey>) -> MetadataMap {
        let text = |value: String| value.parse().expect("digits make a header");
        let mut headers = MetadataMap::new();
        headers.insert(VERSION, WIRE_VERSION.into());
        headers.insert(CLUSTER, text(self.genesis.cluster_id().to_string()));
        headers.insert_bin(REGION, MetadataValue::from_bytes(self.region.as_bytes()));
        if let Some(key) = expects {
            headers.insert(EXPECTS, text(key.to_string()));
        }
        headers
    }

    /// Checks the other end's headers. `FailedPrecondition` means that the two ends can never work together.
    pub(super) fn check(&self, headers: &MetadataMap) -> Result<Greeting, Status> {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let (version, cluster) = (text(VERSION).unwrap_or("none"), text(CLUSTER).unwrap_or("none"));
        if version.parse() != Ok(WIRE_VERSION) {
            let message = format!("it speaks wire version {WIRE_VERSION}, not {version:.10}");
            return Err(Status::failed_precondition(message));
        }
        if cluster.parse() != Ok(self.genesis.cluster_id()) {
            let message = format!("it belongs to cluster {:.12}, not {cluster:.12}", self.genesis.cluster_id());
            return Err(Status::failed_precondition(message));
        }
        if text(EXPECTS).is_some_and(|key| key.parse() != Ok(self.key.public_key())) {
            return Err(wrong_key(self.key.public_key()));
        }
        let region = headers.get_bin(REGION).and_then(|value| value.to_bytes().ok()).unwrap_or_default();
        let region = String::from_utf8_lossy(&region).into_owned();
        let round_trip = if self.wan { wan::round_trip(&self.region, &region) } else { Ok(Duration::ZERO) };
        let round_trip = round_trip.map_err(|error| Status::failed_precondition(error.to_string()))?;
        let level = Level::new(text(LEVEL).and_then(|number| number.parse().ok()).unwrap_or_default());
        let instance = text(INSTANCE).and_then(|number| number.parse().ok());
        Ok(Greeting { region, delay: round_trip / 2, level, instance })
    }
}

pub fn wrong_key(found: PublicKey) -> Status {
    Status::not_found(format!("another replica listens there, with key {found:.12}"))
}
