//! Finding the newest state that a group vouches for.

use std::collections::BTreeMap;
use std::time::Duration;

use spider_core::backup::{Origin, is_standing_of, provenance};
use spider_core::crypto::PublicKey;
use spider_core::types::{Interval, Seq};
use spider_proto::message::Kind;
use spider_proto::{Basis, Certificate, Empty, Provenance};

use super::links::Links;
use crate::{Client, Error};

const ASK_PERIOD: Duration = Duration::from_millis(100);

pub(super) struct Choice {
    pub provenance: Provenance,
    pub origin: Origin,
}

impl Choice {
    /// `None` unless the claim's signatures suffice.
    pub fn check(links: &Links, claim: Certificate, basis: Basis) -> Option<Self> {
        let provenance = provenance(links.genesis(), Some(links.directory.certificate.clone()), claim, basis);
        Some(Self { origin: Origin::check(&provenance).ok()?, provenance })
    }
}

/// The first certified checkpoint from `seq` on.
pub(super) async fn ordered(client: &Client, links: &mut Links, seq: Seq) -> Result<Choice, Error> {
    let (deadline, mut ask) = (links.now() + client.timeout(), Interval::new(ASK_PERIOD));
    while links.now() < deadline {
        if ask.fire(links.now()) {
            links.follow(client).await?;
            links.broadcast(&Kind::AskCheckpoint(seq.back(1).0));
        }
        for (_, message) in links.receive().await {
            if let Kind::Checkpoint(claim) = message
                && let Some(choice) = Choice::check(links, claim, Basis::Ordered).filter(|it| it.origin.id.seq >= seq)
            {
                return Ok(choice);
            }
        }
    }
    Err(Error::Unreachable { timeout: client.timeout(), failures: links.failures() })
}

/// The newest state that f+1 replicas of any group sign where they stand, unless a stable checkpoint is newer or
/// there is no such state. Every replica in reach is heard, because one group may have got further than another.
pub(super) async fn without_order(client: &Client, links: &mut Links) -> Result<Choice, Error> {
    let (deadline, mut ask) = (links.now() + client.timeout(), Interval::new(ASK_PERIOD));
    let (mut shares, mut best) = (BTreeMap::<PublicKey, Certificate>::new(), None::<Choice>);
    let rank = |choice: &Choice| (choice.origin.id.seq, choice.origin.basis == Basis::Standing);
    while links.now() < deadline {
        if ask.fire(links.now()) {
            links.broadcast(&Kind::AskStanding(Empty {}));
            links.broadcast(&Kind::AskCheckpoint(best.as_ref().map_or(0, |best| best.origin.id.seq.0)));
        }
        for (from, message) in links.receive().await {
            let is_own =
                |share| links.group_of(&from).is_some_and(|it| is_standing_of(links.genesis(), it, &from, share));
            let choice = match &message {
                Kind::Checkpoint(claim) => Choice::check(links, claim.clone(), Basis::Stable),
                Kind::Standing(share) if shares.get(&from) != Some(share) && is_own(share) => {
                    shares.insert(from, share.clone());
                    let group = links.group_of(&from);
                    let matching =
                        shares.iter().filter(|(by, other)| other.body == share.body && links.group_of(by) == group);
                    let signatures = matching.flat_map(|(_, other)| other.signatures.clone()).collect();
                    Choice::check(links, Certificate { body: share.body.clone(), signatures }, Basis::Standing)
                }
                _ => None,
            };
            best = best.into_iter().chain(choice).max_by_key(rank);
        }
        if let Some(best) = &best {
            links.broadcast(&Kind::Pin(best.origin.id.digest.to_bytes()));
        }
        let all_heard = links.expected().all(|replica| shares.contains_key(&replica));
        if all_heard && best.as_ref().is_some_and(|best| best.origin.basis == Basis::Standing) {
            break;
        }
    }
    best.ok_or_else(|| Error::Unreachable { timeout: client.timeout(), failures: links.failures() })
}
