//! Fetching the files of one certified state, from whichever replicas have them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use spider_core::backup::Origin;
use spider_core::crypto::{Digest, PublicKey};
use spider_core::fetch::Fetcher;
use spider_core::types::{Interval, Seq};
use spider_proto::Provenance;
use spider_proto::message::Kind;

use super::choice::{self, Choice};
use super::headway::Headway;
use super::links::Links;
use crate::{Client, Error};

const PIN_PERIOD: Duration = Duration::from_secs(1);

/// A certified state of the application. The replicas keep it while it is being fetched, whatever is written meanwhile.
pub struct Snapshot {
    links: Links,
    choice: Choice,
    timeout: Duration,
    pin: Interval,
    fetcher: Fetcher,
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
            fetcher: Fetcher::default(),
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

    /// Gives each of these files to `take` once, checked against its digest, and roughly in order. It fails when next
    /// to nothing has come for the client's timeout.
    pub async fn fetch<E: From<Error>>(
        &mut self,
        digests: impl IntoIterator<Item = Digest>,
        mut take: impl FnMut(Digest, Bytes) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut missing = BTreeSet::new();
        let mut in_order: VecDeque<Digest> = digests.into_iter().filter(|digest| missing.insert(*digest)).collect();
        let (mut headways, mut progressed) = (BTreeMap::<PublicKey, Headway>::new(), self.links.now());
        self.fetcher.start_over();
        while !missing.is_empty() {
            let (now, linked) = (self.links.now(), self.links.linked());
            for &source in &linked {
                if headways.entry(source).or_default().has_advanced(self.links.moved_bytes(source)) {
                    progressed = now;
                }
            }
            if now >= progressed + self.timeout {
                return Err(Error::Unreachable { timeout: self.timeout, failures: self.links.failures() }.into());
            }
            if self.pin.fire(now) {
                self.links.broadcast(&Kind::Pin(self.choice.origin.id.digest.to_bytes()));
            }
            self.links.backed_up().iter().for_each(|source| self.fetcher.backed_up(now, source));
            while in_order.pop_front_if(|digest| !missing.contains(digest)).is_some() {}
            let wanted = in_order.iter().copied().filter(|digest| missing.contains(digest));
            let sources: Vec<_> = linked.into_iter().map(|source| (source, self.links.is_remote(&source))).collect();
            for (source, digest) in self.fetcher.request(now, wanted, &sources) {
                self.links.send(source, Kind::AskChunk(digest.to_bytes()));
            }
            for (from, message) in self.links.receive().await {
                let Kind::Chunk(chunk) = message else { continue };
                let Some(digest) = Digest::parse(&chunk.digest).filter(|it| missing.contains(it)) else { continue };
                let Some(data) = chunk.data.filter(|data| Digest::of(data) == digest) else {
                    self.fetcher.refused(self.links.now(), from, &digest);
                    continue;
                };
                self.fetcher.delivered(self.links.now(), from, &digest);
                take(digest, data)?;
                missing.remove(&digest);
                headways.entry(from).or_default().file_completed();
                progressed = self.links.now();
            }
        }
        Ok(())
    }
}
