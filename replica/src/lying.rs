//! Makes a real replica tamper with what it sends, to show that it is outvoted and named.

use prost::Message;
use spider_core::crypto::{Digest, Domain, Signer, encode};
use spider_core::node::Envelope;
use spider_net::config::ConfigError;
use spider_proto::message::Kind;
use spider_proto::{Answer, Certificate, CheckpointClaim, Outcome, Reply, outcome};

const VARIABLE: &str = "SPIDER_LIE";

#[derive(Clone)]
pub struct Liar {
    signer: Signer,
    replies: bool,
    checkpoints: bool,
}

impl Liar {
    /// `SPIDER_LIE` lists `replies`, `checkpoints` or both, with a comma between.
    pub fn from_environment(signer: Signer) -> Result<Self, ConfigError> {
        let mut liar = Self { signer, replies: false, checkpoints: false };
        for lie in std::env::var(VARIABLE).unwrap_or_default().split(',').map(str::trim).filter(|lie| !lie.is_empty()) {
            match lie {
                "replies" => liar.replies = true,
                "checkpoints" => liar.checkpoints = true,
                _ => {
                    return Err(ConfigError::new(format_args!(
                        "{VARIABLE} takes replies and checkpoints, not {lie:?}"
                    )));
                }
            }
            tracing::warn!("this replica lies in its {lie}, because {VARIABLE} says so");
        }
        Ok(liar)
    }

    pub fn tamper(&self, mut envelope: Envelope) -> Envelope {
        match &mut envelope.message.kind {
            Some(
                Kind::Reply(Reply { outcome: Some(outcome), .. }) | Kind::Answer(Answer { outcome: Some(outcome), .. }),
            ) if self.replies => {
                falsify(outcome);
            }
            Some(Kind::Checkpoint(certificate)) if self.checkpoints => self.forge(certificate),
            _ => {}
        }
        envelope
    }

    /// Only its own claims: it cannot sign for the others of a stable checkpoint.
    fn forge(&self, certificate: &mut Certificate) {
        if let ([signature], Ok(mut claim)) =
            (&mut certificate.signatures[..], CheckpointClaim::decode(certificate.body.clone()))
        {
            claim.digest = Digest::of(&claim.digest).to_bytes();
            certificate.body = encode(&claim);
            signature.value = self.signer.sign(Domain::Checkpoint, &certificate.body);
        }
    }
}

/// Changes one bit of each result, so that it is likely still to decode.
fn falsify(outcome: &mut Outcome) {
    let Some(outcome::Kind::Results(results)) = &mut outcome.kind else { return };
    for result in &mut results.results {
        let mut bytes = result.to_vec();
        match bytes.last_mut() {
            Some(last) => *last ^= 1,
            None => bytes.push(0),
        }
        *result = bytes.into();
    }
}
