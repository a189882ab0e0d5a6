//! Restoring: two ordered commands, and between them the files, which each replica asks for itself.
//!
//! Files are served from the first moment to the last, whatever the commands do. So a restore that is run again also
//! helps replicas that wait at the end of an earlier run, and that may be holding up the order.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use spider_core::backup::can_convince;
use spider_core::crypto::{Digest, PublicKey};
use spider_core::limits::MIB;
use spider_core::types::{Interval, Seq};
use spider_proto::message::Kind;
use spider_proto::{Basis, Piece, RefusalCode, Restore, RestoreNeeds, command};

use super::choice::Choice;
use super::headway::Headway;
use super::links::Links;
use crate::{Client, Error};

const OFFER_PERIOD: Duration = Duration::from_millis(100);
/// Most chunks fit in one piece.
const PIECE_BYTES: usize = 5 * MIB / 4;
/// What may be on its way to one replica, and to all, before the next file is sent.
const WINDOW_BYTES: usize = 4 * MIB;
const ALL_WINDOWS_BYTES: usize = 64 * MIB;
/// Counts from when the link last moved, and doubles while that is in vain.
const RESEND_AFTER: Duration = Duration::from_secs(3);
/// Replicas index what they adopt, and say nothing of how far they are. They get the time for this many files a second.
const ADOPTED_PER_SECOND: u32 = 2;
/// How long the end waits for replicas that have stopped asking. They can fetch the result from the others.
const STRAGGLERS: Duration = Duration::from_secs(5);

/// The state to restore.
pub trait Supply {
    type Error: From<Error>;

    /// The digest of the manifest that holds the application's state alone.
    fn digest(&self) -> Digest;
    /// How many chunks that lists.
    fn chunks(&self) -> u32;
    /// That manifest, or one of its chunks.
    fn read(&mut self, digest: &Digest) -> Result<Option<Bytes>, Self::Error>;
    /// Told how many chunks the best group has yet to get.
    fn progress(&mut self, missing: u64);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// An earlier run had ordered the end, so this one's options had no effect.
    pub had_ended: bool,
}

#[derive(Default)]
struct Receiver {
    needs: RestoreNeeds,
    /// The size of each file that is on its way.
    sent: BTreeMap<Digest, usize>,
    /// When files last moved to it, and how often they were sent again since it took one.
    active: Duration,
    resends: u32,
    headway: Headway,
    /// Each file that it takes counts as progress, but only as often as there are files.
    taken: u32,
}

struct Upload<'a, S> {
    client: &'a Client,
    supply: &'a mut S,
    links: Links,
    receivers: BTreeMap<PublicKey, Receiver>,
    offer: Interval,
    progressed: Duration,
    /// The newest checkpoint that a group has certified.
    certified: Seq,
}

impl Client {
    /// Loads a state into a cluster that was never written to, and returns once a group has certified the result.
    /// It can be called again with the same state at any time. `options` go to the application's `restored`.
    pub async fn restore<S: Supply>(&self, supply: &mut S, options: Bytes) -> Result<Restored, S::Error> {
        let (digest, links) = (supply.digest().to_bytes(), Links::open(self).await?);
        let patience = self.timeout() + Duration::from_secs(1) * supply.chunks() / ADOPTED_PER_SECOND;
        let (receivers, offer, progressed) = (BTreeMap::new(), Interval::new(OFFER_PERIOD), links.now());
        let mut upload = Upload { client: self, supply, links, receivers, offer, progressed, certified: Seq(0) };

        let mut restore = match upload.command(command::Kind::BeginRestore(digest.clone())).await? {
            Err(Error::Refused(refusal)) if refusal.code() == RefusalCode::NotEmpty => {
                self.begin_untouched(digest.clone(), refusal).await?
            }
            begun => begun?,
        };
        let had_ended = restore.ended_seq != 0;
        if !had_ended {
            upload.serve_until(self.timeout(), |upload| upload.missing() == Some(0)).await?;
            restore = upload.command(command::Kind::EndRestore(Restore { digest, options, ended_seq: 0 })).await??;
        }
        upload.serve_until(patience, |upload| upload.certified.0 > restore.ended_seq).await?;
        upload.progressed = upload.links.now();
        while upload.has_stragglers() && upload.links.now() < upload.progressed + STRAGGLERS {
            let messages = upload.links.receive().await;
            upload.serve(messages).await?;
        }
        Ok(Restored { had_ended })
    }
}

impl<S: Supply> Upload<'_, S> {
    /// Both commands are idempotent, so they are sent again for as long as files are being taken.
    async fn command(&mut self, command: command::Kind) -> Result<Result<Restore, Error>, S::Error> {
        loop {
            let (started, mut call) = (self.links.now(), pin!(self.client.command::<Restore>(command.clone())));
            let outcome = loop {
                tokio::select! {
                    biased;
                    outcome = &mut call => break outcome,
                    messages = self.links.receive() => self.serve(messages).await?,
                }
            };
            let is_late = matches!(outcome, Err(Error::Unreachable { .. } | Error::OutcomeUnknown { .. }));
            if !is_late || self.progressed <= started {
                return Ok(outcome);
            }
        }
    }

    async fn serve_until(&mut self, patience: Duration, is_done: impl Fn(&Self) -> bool) -> Result<(), S::Error> {
        self.progressed = self.links.now();
        while !is_done(self) {
            if self.links.now() >= self.progressed + patience {
                let reason = "the restore has begun, and no group is getting on with it; run it again";
                return Err(Error::OutcomeUnknown { reason, failures: self.links.failures() }.into());
            }
            let messages = self.links.receive().await;
            self.serve(messages).await?;
        }
        Ok(())
    }

    /// The fewest chunks that enough replicas of enough groups still lack.
    fn missing(&self) -> Option<u64> {
        let lacks = |replica: &PublicKey| {
            let needs = &self.receivers.get(replica)?.needs;
            if needs.finished { Some(0) } else { needs.missing }
        };
        let suffices = |most: &u64| {
            let is_within = |replica: &PublicKey| lacks(replica).is_some_and(|missing| missing <= *most);
            can_convince(self.links.genesis(), &self.links.groups, is_within)
        };
        self.receivers.keys().filter_map(lacks).filter(suffices).min()
    }

    fn has_stragglers(&self) -> bool {
        self.links.expected().any(|replica| self.receivers.get(&replica).is_none_or(|it| !it.needs.finished))
    }

    async fn serve(&mut self, messages: Vec<(PublicKey, Kind)>) -> Result<(), S::Error> {
        let now = self.links.now();
        for (from, message) in messages {
            match message {
                Kind::RestoreNeeds(needs) => {
                    let receiver = self.receivers.entry(from).or_default();
                    let taken =
                        receiver.sent.extract_if(.., |sent, _| !needs.digests.iter().any(|it| *it == sent.0[..]));
                    let taken = taken.count() as u32;
                    if taken > 0 && receiver.taken <= self.supply.chunks().saturating_mul(2) {
                        (receiver.taken, receiver.active, self.progressed) = (receiver.taken + taken, now, now);
                        receiver.resends = 0;
                        receiver.headway.file_completed();
                    }
                    receiver.needs = needs;
                }
                Kind::Checkpoint(claim) => {
                    let choice = Choice::check(&self.links, claim, Basis::Stable);
                    self.certified = self.certified.max(choice.map_or(Seq(0), |choice| choice.origin.id.seq));
                }
                _ => {}
            }
        }
        if self.offer.fire(now) {
            self.links.follow(self.client).await?;
            self.links.broadcast(&Kind::OfferRestore(self.supply.digest().to_bytes()));
            self.links.broadcast(&Kind::AskCheckpoint(self.certified.0));
        }
        self.missing().into_iter().for_each(|missing| self.supply.progress(missing));
        self.send_files(now)
    }

    fn send_files(&mut self, now: Duration) -> Result<(), S::Error> {
        let mut linked: Vec<_> = self.links.linked().into_iter().collect();
        linked.sort_by_key(|replica| self.links.is_remote(replica));
        for (replica, receiver) in self.receivers.iter_mut().filter(|(_, it)| !it.sent.is_empty()) {
            if receiver.headway.has_advanced(self.links.moved_bytes(*replica)) {
                (receiver.active, self.progressed) = (now, now);
            } else if !linked.contains(replica) {
                receiver.sent.clear();
            } else if receiver.active + RESEND_AFTER * (1 << receiver.resends) <= now {
                receiver.sent.clear();
                receiver.resends = (receiver.resends + 1).min(3);
            }
        }
        let mut total: usize = self.receivers.values().flat_map(|receiver| receiver.sent.values()).sum();
        for replica in linked {
            let Some(receiver) = self.receivers.get_mut(&replica) else { continue };
            // A replica that is still there asks again, so a frozen one is sent nothing twice.
            for digest in std::mem::take(&mut receiver.needs.digests).iter().filter_map(|it| Digest::parse(it)) {
                let is_full = receiver.sent.values().sum::<usize>() >= WINDOW_BYTES || total >= ALL_WINDOWS_BYTES;
                if is_full || receiver.sent.contains_key(&digest) {
                    continue;
                }
                let Some(file) = self.supply.read(&digest)? else { break };
                receiver.sent.insert(digest, file.len());
                (receiver.active, total) = (now, total + file.len());
                for start in (0..file.len()).step_by(PIECE_BYTES) {
                    let end = file.len().min(start + PIECE_BYTES);
                    let (offset, data, last) = (start as u64, file.slice(start..end), end == file.len());
                    self.links.send(replica, Kind::Piece(Piece { digest: digest.to_bytes(), offset, data, last }));
                }
            }
        }
        Ok(())
    }
}
