//! The paper's checkpoint component: making checkpoints stable, and fetching them (section 3.4 and the appendix).

mod claims;
mod fetching;
mod foreign;
mod handover;
mod intake;
mod pins;
mod repair;
mod signers;
mod transfer;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use spider_proto::{Certificate, Chunk, ReplicaStatus, message};

pub use self::claims::Certified;
use self::claims::{Claim, Claims};
use self::foreign::Witnesses;
use self::intake::Intake;
use self::pins::Pins;
use self::repair::Repairs;
pub use self::signers::{Foreign, Signers};
use self::transfer::Transfer;
use crate::crypto::{Digest, PublicKey, Signer, Verified, encode};
use crate::node::Peer;
use crate::outbox::{Fault, Offence, Outbox};
use crate::storage::{CheckpointId, Result, STABLE_NOTE, Store, StoreEvent, decode_stored};
use crate::types::{GroupId, Interval, Seq};

const DIVERGED_NOTE: &str = "diverged";
const ASK_PERIOD: Duration = Duration::from_millis(500);
/// Superseded checkpoints stay this long, and at most this many, so that a distant replica can finish fetching one.
const LINGER: Duration = Duration::from_secs(10);
const MAX_LINGERING: usize = 16;
const MAX_CERTIFICATES: usize = 16;

#[derive(Clone, Debug)]
pub enum Event {
    /// The store now holds this checkpoint's state, and the host has to load it.
    Installed(Seq),
    /// This checkpoint and its certificate are synced.
    Stable(Verified<Certified>),
}

#[derive(Default)]
struct Counts {
    checkpoints: u64,
    transfers: u64,
    transferred_bytes: u64,
    divergences: u64,
}

pub struct Checkpoints {
    signer: Signer,
    /// Unset until an execution replica has learned its group.
    claims: Option<Claims>,
    /// The newest certificates of this replica's group, and that of a checkpoint which it fetched.
    certified: BTreeMap<Seq, Verified<Certified>>,
    foreign: Witnesses,
    stable: Option<Verified<Certified>>,
    /// No checkpoint before this one becomes stable.
    floor: Seq,
    superseded: VecDeque<(Seq, Duration)>,
    /// The replicas that have shown a certificate, so that they probably hold it, with its sequence number.
    offers: BTreeMap<PublicKey, Seq>,
    /// Likewise those that have signed one. They hold the checkpoint, though they may never see its certificate.
    signed: BTreeMap<PublicKey, Seq>,
    /// The host cannot go on without a checkpoint from here on.
    needed: Option<Seq>,
    /// The host's last sequence number, and since when.
    progress: (Seq, Duration),
    transfer: Option<Transfer>,
    intake: Option<Intake>,
    /// The manifest of the restore that is open.
    restore: Option<Digest>,
    pins: Pins,
    repairs: Repairs,
    installing: bool,
    /// What is being installed is a restore, which this checkpoint completes.
    adopting: Option<Seq>,
    diverged: bool,
    /// The store's checkpoints may have changed, or a certificate has come.
    unsettled: bool,
    ask: Interval,
    counts: Counts,
}

impl Checkpoints {
    pub fn open(signer: Signer, store: &dyn Store) -> Result<Self> {
        let stable = Self::noted(store)?.filter(|stable| store.checkpoints().contains(&stable.id)).map(Verified);
        Ok(Self {
            signer,
            claims: None,
            certified: stable.iter().map(|stable| (stable.id.seq, stable.clone())).collect(),
            stable,
            floor: Seq(0),
            foreign: Witnesses::default(),
            superseded: VecDeque::new(),
            offers: BTreeMap::new(),
            signed: BTreeMap::new(),
            needed: None,
            progress: Default::default(),
            transfer: None,
            intake: None,
            restore: None,
            pins: Pins::default(),
            repairs: Repairs::default(),
            installing: false,
            adopting: None,
            diverged: store.note(DIVERGED_NOTE)?.is_some_and(|flag| !flag.is_empty()),
            unsettled: true,
            ask: Interval::new(ASK_PERIOD),
            counts: Counts::default(),
        })
    }

    pub fn not_before(self, floor: Seq) -> Self {
        Self { floor, ..self }
    }

    /// The last checkpoint that was stable here. An install may have taken the store past it since.
    pub fn noted(store: &dyn Store) -> Result<Option<Certified>> {
        let noted = store.note(STABLE_NOTE)?.map(|bytes| decode_stored("the stable checkpoint", bytes)).transpose()?;
        Ok(noted.and_then(Certified::parse))
    }

    /// Names this replica's group, and signs what the store holds and the group has not yet certified.
    pub fn join(&mut self, signers: Signers, store: &dyn Store, out: &mut Outbox) {
        self.claims = Some(Claims::new(signers, &self.signer));
        let first = self.settled_seq() + 1;
        store.checkpoints().into_iter().filter(|id| id.seq >= first).for_each(|id| self.sign(id, out));
    }

    pub fn stable_seq(&self) -> Seq {
        self.stable.as_ref().map_or(Seq(0), |stable| stable.id.seq)
    }

    /// The newest checkpoint that this replica's own group has certified.
    pub fn newest_own(&self) -> Option<&Certified> {
        self.own().next()
    }

    /// The certificates of this replica's own group that it still has, newest first.
    pub fn own(&self) -> impl Iterator<Item = &Certified> {
        self.certified.values().rev().map(|certified| &certified.0).filter(|certified| self.is_own(certified.group))
    }

    /// Whether the store's state may be read and changed.
    pub fn is_usable(&self) -> bool {
        !self.installing && !self.diverged
    }

    fn ask_soon(&mut self) {
        self.ask = Interval::new(ASK_PERIOD);
    }

    /// What was asked of this replica before its link came up is lost.
    pub fn connected(&mut self, replica: &PublicKey) {
        self.ask_soon();
        self.repairs.connected(replica);
    }

    /// The host has emptied the store.
    pub fn cleared(&mut self) {
        (self.stable, self.transfer, self.intake, self.needed) = (None, None, None, None);
        self.superseded.clear();
    }

    fn is_own(&self, group: GroupId) -> bool {
        self.claims.as_ref().is_some_and(|claims| claims.signers.group == group)
    }

    fn sign(&mut self, id: CheckpointId, out: &mut Outbox) {
        if let Some(certified) = self.claims.as_mut().and_then(|claims| claims.sign(id, &self.signer, out)) {
            self.keep(certified, out);
        }
    }

    /// Takes a member's claim or a certificate. `foreign` knows the members of other groups.
    pub fn on_checkpoint(
        &mut self,
        from: PublicKey,
        certificate: Certificate,
        foreign: impl Fn(GroupId) -> Option<Foreign>,
        out: &mut Outbox,
    ) -> std::result::Result<(), Offence> {
        let unchecked = Certified::parse(certificate).ok_or(Offence::Malformed)?;
        let (seq, stable) = (unchecked.id.seq, self.stable_seq());
        let Some(claims) = &mut self.claims else { return Ok(()) };
        let known = self.certified.get(&seq).filter(|known| known.group == unchecked.group);
        if known.is_some_and(|known| known.id != unchecked.id) {
            return Err(Offence::WrongCheckpoint);
        }
        // Menders do not know that a checkpoint ends an era, so they can have certified it as an ordinary one.
        let known = known.filter(|known| known.is_handover || !unchecked.is_handover);
        if known.is_none() && unchecked.era != claims.signers.era {
            return Ok(());
        }
        if let Some(claim) = Claim::of(&unchecked) {
            if known.is_none()
                && seq >= stable
                && let Some(certified) = claims.add(from, claim, &self.signer)?
            {
                self.keep(certified, out);
            }
            return Ok(());
        }
        if claims.signers.group == unchecked.group {
            if known.is_none() {
                let certified = claims.signers.verify(unchecked, &self.signer)?;
                self.keep(certified, out);
            }
        } else if !self.is_stranded() {
            return Ok(());
        } else if self.foreign.wants(&unchecked) {
            let by = foreign(unchecked.group).ok_or(Offence::Unexpected)?;
            let certified = by.signers.verify(unchecked, &self.signer)?;
            by.signers.note_signers(&certified, &mut self.signed);
            self.foreign.add(by, certified);
        }
        self.offers.insert(from, seq);
        Ok(())
    }

    /// Takes the certificate of this group that the agreement group has ordered. A faulty member can have kept the
    /// signature that completes it from the others, and the history may already start there.
    pub fn on_ordered_proof(&mut self, certificate: Certificate, out: &mut Outbox) -> std::result::Result<(), Offence> {
        let unchecked = Certified::parse(certificate).ok_or(Offence::Malformed)?;
        let is_known = self.own().any(|known| known.id.seq >= unchecked.id.seq);
        if let Some(claims) = self.claims.as_ref().filter(|_| !is_known) {
            let certified = claims.signers.verify(unchecked, &self.signer)?;
            self.keep(certified, out);
        }
        Ok(())
    }

    fn keep(&mut self, certified: Verified<Certified>, out: &mut Outbox) {
        if let Some(claims) = &self.claims {
            claims.blame_dissenters(certified.id, out);
            claims.signers.note_signers(&certified, &mut self.signed);
        }
        self.certified.insert(certified.id.seq, certified);
        if self.certified.len() > MAX_CERTIFICATES {
            self.certified.pop_first();
        }
        self.unsettled = true;
    }

    /// Shows the stable checkpoint to one who lacks it, and repeats this replica's claims to a member.
    pub fn on_ask_checkpoint(&self, from: Peer, known: Seq, out: &mut Outbox) {
        if !out.has_room(from) {
            return;
        }
        if let Some(stable) = self.stable.as_ref().filter(|stable| stable.id.seq > known && self.is_usable()) {
            out.answer_bulk(from, message::Kind::Checkpoint(stable.certificate.clone()));
        }
        if let (Some(claims), Peer::Replica(member)) = (&self.claims, from) {
            claims.repeat(member, known.max(self.settled_seq()), out);
        }
    }

    /// Shows the certificates before the stable one too, for a replica that has to match another region's.
    pub fn show_earlier(&self, to: Peer, known: Seq, out: &mut Outbox) {
        let earlier = self.certified.range(known + 1..).take_while(|(seq, _)| **seq < self.stable_seq());
        for (_, certified) in earlier.filter(|_| self.is_usable()) {
            if out.has_room(to) {
                out.answer_bulk(to, message::Kind::Checkpoint(certified.certificate.clone()));
            }
        }
    }

    /// The stable checkpoint, or the one before it if only another group has signed it, or if it lacks its handover.
    fn settled_seq(&self) -> Seq {
        let Some(stable) = &self.stable else { return Seq(0) };
        let ends_era = self.claims.as_ref().is_some_and(|claims| claims.signers.end_at(stable.id.seq));
        stable.id.seq.back(u64::from(!self.is_own(stable.group) || (ends_era && !stable.is_handover)))
    }

    pub fn on_ask_chunk(
        &mut self,
        from: Peer,
        digest: &[u8],
        store: &dyn Store,
        out: &mut Outbox,
    ) -> std::result::Result<(), Fault> {
        let digest = Digest::parse(digest).ok_or(Offence::Malformed)?;
        if !out.has_room(from) {
            return Err(Offence::OverLimit.into());
        }
        if let Peer::Replica(replica) = from
            && store.checkpoints().iter().any(|held| held.digest == digest)
        {
            self.pins.hold_for(replica, digest);
        }
        let data = if self.installing { None } else { store.chunk(&digest)? };
        out.answer_bulk(from, message::Kind::Chunk(Chunk { digest: digest.to_bytes(), data }));
        Ok(())
    }

    /// The next thing that the host has to act on. Call it until it returns `None`.
    pub fn poll(&mut self, now: Duration, store: &mut dyn Store, out: &mut Outbox) -> Result<Option<Event>> {
        while let Some(event) = store.poll()? {
            self.unsettled = true;
            match event {
                StoreEvent::Saved(id) => {
                    self.installing &= self.adopting.take_if(|seq| *seq == id.seq).is_none();
                    self.sign(id, out);
                }
                StoreEvent::Installed(id) => {
                    tracing::info!(seq = id.seq.0, "installed a checkpoint from the peers");
                    if self.diverged {
                        store.set_note(DIVERGED_NOTE, Default::default())?;
                    }
                    (self.installing, self.diverged) = (false, false);
                    self.counts.transfers += 1;
                    self.cleared();
                    self.claims.iter_mut().for_each(Claims::withdraw_own);
                    self.sign(id, out);
                    return Ok(Some(Event::Installed(id.seq)));
                }
            }
        }
        if self.is_usable() && std::mem::take(&mut self.unsettled) { self.settle(now, store) } else { Ok(None) }
    }

    /// Compares the store's checkpoints with the certified ones.
    fn settle(&mut self, now: Duration, store: &mut dyn Store) -> Result<Option<Event>> {
        let mut newest = None;
        for held in store.checkpoints() {
            let Some(certified) = self.certified.get(&held.seq) else { continue };
            if certified.id == held {
                newest = Some(certified.clone()).filter(|_| held.seq >= self.floor);
            } else if self.is_own(certified.group) {
                let (seq, own, stable) = (held.seq.0, held.digest, certified.id.digest);
                tracing::error!(seq, %own, %stable, "this replica's state has diverged; it stops serving and repairs itself");
                store.set_note(DIVERGED_NOTE, b"1"[..].into())?;
                (self.diverged, self.transfer) = (true, None);
                self.counts.divergences += 1;
                self.ask_soon();
                return Ok(None);
            }
        }
        let rank = |certified: &Verified<Certified>| (certified.id.seq, self.is_own(certified.group));
        let Some(newest) = newest.filter(|newest| Some(rank(newest)) > self.stable.as_ref().map(rank)) else {
            return Ok(None);
        };
        store.set_note(STABLE_NOTE, encode(&newest.certificate))?;
        self.counts.checkpoints += 1;
        self.superseded.extend(self.stable.replace(newest.clone()).map(|older| (older.id.seq, now)));
        while self.superseded.len() > MAX_LINGERING
            || self.superseded.front().is_some_and(|(_, at)| *at + LINGER <= now)
        {
            self.superseded.pop_front();
        }
        store.release(self.superseded.front().map_or(newest.id.seq, |(seq, _)| *seq))?;
        Ok(Some(Event::Stable(newest)))
    }

    pub fn report(&self, status: &mut ReplicaStatus) {
        if let Some(stable) = &self.stable {
            (status.checkpoint_seq, status.checkpoint_digest) = (stable.id.seq.0, stable.id.digest.to_bytes());
        }
        let Counts { checkpoints, transfers, transferred_bytes, divergences } = self.counts;
        (status.checkpoints, status.transfers) = (checkpoints, transfers);
        (status.transferred_bytes, status.divergences) = (transferred_bytes, divergences);
        status.damaged_chunks = self.repairs.found;
        status.repaired_chunks = self.repairs.found.saturating_sub(self.repairs.remaining() as u64);
    }
}
