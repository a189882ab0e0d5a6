//! Fetching the files of one certified state, from whichever replicas have them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use spider_core::backup::Origin;
use spider_core::crypto::{Digest, PublicKey};
use spider_core::types::{Interval, Seq};
use spider_proto::Provenance;
use spider_proto::message::Kind;

use super::choice::{self, Choice};
use super::links::Links;
use crate::{Client, Error};

const MAX_OPEN_REQUESTS: usize = 8;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const PIN_PERIOD: Duration = Duration::from_secs(1);
/// How long a replica that failed is left alone.
const REST: Duration = Duration::from_millis(100);

/// A certified state of the application. The replicas keep it while it is being fetched, whatever is written meanwhile.
pub struct Snapshot {
    links: Links,
    choice: Choice,
    timeout: Duration,
    pin: Interval,
    /// How often each replica was slow, lied or lacked a file, and when it last did.
    strikes: BTreeMap<PublicKey, (u64, Duration)>,
}

impl Client {
    /// Orders a checkpoint, and gives it once a group has certified it. If nothing is ordered within the timeout, it
    /// gives the newest state that a group in reach vouches for. The client must be allowed to read everything.
    pub async fn snapshot(&self) -> Result<Snapshot, Error> {
        let mut links = Links::open(self).await?;
        let choice = match self.checkpoint().await {
            Ok(seq) => choice::ordered(self, &mut links, Seq(seq)).await?,
            Err(Error::Unreachable { .. } | Error::OutcomeUnknown { .. }) => {
                choice::without_order(self, &mut links).await?
            }
            Err(other) => return Err(other),
        };
        Ok(Snapshot {
            links,
            choice,
            timeout: self.timeout(),
            pin: Interval::new(PIN_PERIOD),
            strikes: BTreeMap::new(),
        })
    }
}

impl Snapshot {
    pub fn provenance(&self) -> &Provenance {
        &self.choice.provenance
    }

    /// Its digest is that of the manifest, which is the first file to fetch.
    pub fn origin(&self) -> &Origin {
        &self.choice.origin
    }

    /// Gives each of these files to `take` once, checked against its digest, and roughly in order. It fails when none
    /// has come for the client's timeout.
    pub async fn fetch<E: From<Error>>(
        &mut self,
        digests: impl IntoIterator<Item = Digest>,
        mut take: impl FnMut(Digest, Bytes) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut missing = BTreeSet::new();
        let mut unasked: VecDeque<Digest> = digests.into_iter().filter(|digest| missing.insert(*digest)).collect();
        let (mut asked, mut progressed) = (BTreeMap::<Digest, (PublicKey, Duration)>::new(), self.links.now());
        while !missing.is_empty() {
            let now = self.links.now();
            if now >= progressed + self.timeout {
                return Err(Error::Unreachable { timeout: self.timeout, failures: self.links.failures() }.into());
            }
            if self.pin.fire(now) {
                self.links.broadcast(&Kind::Pin(self.choice.origin.id.digest.to_bytes()));
            }
            // On a slow link the open requests wait for each other, so what counts is that nothing comes at all.
            let is_overdue = |since: Duration| since.max(progressed) + REQUEST_TIMEOUT <= now;
            for (digest, (source, _)) in asked.extract_if(.., |_, (_, since)| is_overdue(*since)) {
                self.strike(source);
                unasked.push_front(digest);
            }
            unasked.retain(|digest| missing.contains(digest));
            while asked.len() < MAX_OPEN_REQUESTS
                && let Some(source) = self.best_source(&asked)
                && let Some(digest) = unasked.pop_front()
            {
                asked.insert(digest, (source, now));
                self.links.send(source, Kind::AskChunk(digest.to_bytes()));
            }
            for (from, message) in self.links.receive().await {
                let Kind::Chunk(chunk) = message else { continue };
                let Some(digest) = Digest::parse(&chunk.digest).filter(|it| missing.contains(it)) else { continue };
                if let Some(data) = chunk.data.filter(|data| Digest::of(data) == digest) {
                    take(digest, data)?;
                    missing.remove(&digest);
                    asked.remove(&digest);
                    progressed = self.links.now();
                } else if asked.get(&digest).is_some_and(|(source, _)| *source == from) {
                    asked.remove(&digest);
                    self.strike(from);
                    unasked.push_front(digest);
                }
            }
        }
        Ok(())
    }

    fn strike(&mut self, source: PublicKey) {
        let (count, at) = self.strikes.entry(source).or_default();
        (*count, *at) = (*count + 1, self.links.now());
    }

    /// The most reliable replica, a near one first. A few strikes are forgiven, as a near one may just have lagged.
    fn best_source(&self, asked: &BTreeMap<Digest, (PublicKey, Duration)>) -> Option<PublicKey> {
        let has_rested =
            |source: &PublicKey| self.strikes.get(source).is_none_or(|(_, at)| *at + REST <= self.links.now());
        self.links.linked().into_iter().filter(has_rested).min_by_key(|source| {
            let strikes = self.strikes.get(source).map_or(0, |(count, _)| *count);
            let open = asked.values().filter(|(other, _)| other == source).count();
            (strikes / 3, self.links.is_remote(source), open)
        })
    }
}
