//! Keeps dialling the wanted replicas that have no link.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use spider_core::crypto::PublicKey;
use spider_proto::{Member, Message};
use tokio::task::{AbortHandle, JoinSet};
use tonic::Status;

use super::dial::{DialFailure, dial, is_estranged, is_mismatch, reason};
use super::inquiry::inquire;
use super::{Connection, Endpoint, Role};
use crate::config::AgreementAddress;
use crate::random;

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
const MAX_BACKOFF: Duration = Duration::from_secs(1);
/// A link that ends sooner counts as a failure, so that a peer which accepts and closes is not dialled in a loop.
const STEADY: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Aim {
    Replica(PublicKey),
    Seed(String),
}

#[derive(Default)]
struct Target {
    name: String,
    /// Tried in turn.
    addresses: Vec<String>,
    tried: usize,
    backoff: Duration,
    attempt: Option<AbortHandle>,
    /// The last asking as a stranger.
    inquiry: Option<AbortHandle>,
    linked_at: Option<Instant>,
    failure: Option<DialFailure>,
}

pub struct Dialer {
    endpoint: Arc<Endpoint>,
    /// The agreement replicas, at the config's addresses.
    configured: Vec<Member>,
    targets: BTreeMap<Aim, Target>,
    attempts: JoinSet<(Aim, Result<Connection, Status>)>,
    inquiries: JoinSet<(PublicKey, Vec<Message>)>,
}

/// A member's address as seen from `region`.
pub fn address_from<'a>(region: &str, member: &'a Member) -> &'a str {
    let internal = member.external_address.is_empty() || (member.region == region && !member.address.is_empty());
    if internal { &member.address } else { &member.external_address }
}

impl Dialer {
    pub fn new(endpoint: Arc<Endpoint>) -> Self {
        let configured = AgreementAddress::members(&endpoint.identity.agreement, &endpoint.identity.genesis);
        Self { endpoint, configured, targets: BTreeMap::new(), attempts: JoinSet::new(), inquiries: JoinSet::new() }
    }

    pub fn aim_at(&mut self, members: &[Member], seeds: &[String]) {
        let mut wanted = BTreeMap::new();
        for member in members {
            let own = self.endpoint.identity.key.public_key();
            let is_self = |key: &PublicKey| self.endpoint.role == Role::Replica && *key == own;
            if let Some(key) = PublicKey::parse(&member.key).filter(|key| !is_self(key)) {
                wanted.insert(Aim::Replica(key), (member.name.clone(), self.addresses(member)));
            }
        }
        wanted.extend(seeds.iter().map(|seed| (Aim::Seed(seed.clone()), ("seed".into(), vec![seed.clone()]))));
        self.targets.retain(|aim, target| wanted.get(aim).is_some_and(|(_, addresses)| *addresses == target.addresses));
        for (aim, (name, addresses)) in wanted {
            self.targets.entry(aim).or_insert_with(|| Target::new(name, addresses));
        }
    }

    /// The registry's address comes first, but the config's may be the newer one. For a member of a later era than the
    /// config's, the address of its namesake may at least lead to the chain.
    pub fn addresses(&self, member: &Member) -> Vec<String> {
        let namesake = || self.configured.iter().find(|configured| configured.name == member.name);
        let configured = self.configured.iter().find(|configured| configured.key == member.key).or_else(namesake);
        let all = [member].into_iter().chain(configured).map(|each| address_from(&self.endpoint.identity.region, each));
        let mut addresses: Vec<String> = all.filter(|address| !address.is_empty()).map(String::from).collect();
        addresses.dedup();
        addresses
    }

    pub fn names(&self, key: PublicKey) -> bool {
        self.targets.contains_key(&Aim::Replica(key))
    }

    /// While seeds are dialled, whichever replica they lead to is wanted.
    pub fn wants(&self, key: PublicKey) -> bool {
        self.names(key) || matches!(self.targets.keys().next_back(), Some(Aim::Seed(_)))
    }

    /// Starts an attempt for each target that needs one. A seed always does: it may lead to another replica next time.
    pub fn redial(&mut self, is_linked: impl Fn(PublicKey) -> bool) {
        for (aim, target) in &mut self.targets {
            let expects = if let Aim::Replica(key) = aim { Some(*key) } else { None };
            if expects.is_some_and(&is_linked) {
                target.cancel();
                target.failure = None;
            } else if target.addresses.is_empty() {
                target.fail(aim, &Status::not_found("neither the config nor the registry has its address"));
            } else if target.attempt.is_none() {
                let (pause, address) = target.next_attempt();
                let (aim, endpoint) = (aim.clone(), self.endpoint.clone());
                target.attempt = Some(self.attempts.spawn(async move {
                    if !pause.is_zero() {
                        tokio::time::sleep(pause).await;
                    }
                    (aim, dial(&endpoint, endpoint.role, &address, expects).await)
                }));
            }
        }
    }

    /// The next attempt that ends, with its connection if it made one. Call `redial` afterwards.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Connection>> {
        loop {
            let Some(joined) = ready!(self.attempts.poll_join_next_with_id(cx)) else { return Poll::Pending };
            let Ok((id, (aim, result))) = joined else { continue };
            let Some(target) = self.targets.get_mut(&aim) else { continue };
            if target.attempt.take_if(|attempt| attempt.id() == id).is_none() {
                continue;
            }
            match &result {
                Ok(_) if matches!(aim, Aim::Seed(_)) => (target.failure, target.backoff) = (None, MAX_BACKOFF),
                Ok(_) => (target.failure, target.linked_at) = (None, Some(Instant::now())),
                Err(status) => {
                    if target.fail(&aim, status) && self.endpoint.role == Role::Replica {
                        tracing::info!(peer = ?target.name, address = ?target.address(), "no link yet: {}", reason(status));
                    }
                    if let Aim::Replica(key) = aim
                        && is_estranged(status)
                        && target.inquiry.as_ref().is_none_or(AbortHandle::is_finished)
                    {
                        let (endpoint, address) = (self.endpoint.clone(), target.address().to_owned());
                        let is_first = target.inquiry.is_none();
                        target.inquiry = Some(
                            self.inquiries
                                .spawn(async move { (key, inquire(&endpoint, &address, key, is_first).await) }),
                        );
                    }
                    target.tried += 1;
                }
            }
            return Poll::Ready(result.ok());
        }
    }

    /// What was shown at a replica's address, although that gave no link.
    pub fn poll_inquiries(&mut self, cx: &mut Context<'_>) -> Option<(PublicKey, Vec<Message>)> {
        loop {
            let Poll::Ready(Some(joined)) = self.inquiries.poll_join_next(cx) else { return None };
            if let Ok(answer) = joined {
                return Some(answer);
            }
        }
    }

    pub fn failures(&self) -> impl Iterator<Item = &DialFailure> {
        self.targets.values().filter_map(|target| target.failure.as_ref())
    }

    pub fn all_failed(&self) -> bool {
        self.targets.values().all(|target| target.failure.as_ref().is_some_and(|failure| failure.tried_all))
    }
}

impl Target {
    fn new(name: String, addresses: Vec<String>) -> Self {
        let mut target = Self::default();
        (target.name, target.addresses) = (name, addresses);
        target
    }

    fn address(&self) -> &str {
        self.addresses.get(self.tried % self.addresses.len().max(1)).map_or("no address", String::as_str)
    }

    fn next_attempt(&mut self) -> (Duration, String) {
        if self.linked_at.take().is_some_and(|since| since.elapsed() > STEADY) {
            self.backoff = Duration::ZERO;
        }
        let pause = self.backoff.mul_f32(1.0 - f32::from(random::<1>()[0]) / 1024.0);
        self.backoff = (self.backoff * 3 / 2).clamp(FIRST_BACKOFF, MAX_BACKOFF);
        (pause, self.address().into())
    }

    /// Returns whether this is news. With two addresses that fail in turn, only their first failures are.
    fn fail(&mut self, aim: &Aim, status: &Status) -> bool {
        let failure = DialFailure {
            key: if let Aim::Replica(key) = aim { Some(*key) } else { None },
            name: self.name.clone(),
            address: self.address().into(),
            reason: reason(status),
            mismatch: is_mismatch(status),
            tried_all: self.tried + 1 >= self.addresses.len(),
        };
        let last = self.failure.replace(failure.clone());
        last.is_none_or(|last| {
            last != failure && (last.address == failure.address || self.tried < self.addresses.len())
        })
    }

    fn cancel(&mut self) {
        self.attempt.take().into_iter().chain(self.inquiry.take()).for_each(|task| task.abort());
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        self.cancel();
    }
}
