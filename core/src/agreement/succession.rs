//! A replica's way through the eras: learning, being ready, taking its seat, and retiring.
//!
//! The chain says whom to believe, and the ledger how far this replica has come. The black box always belongs to the
//! ledger's era, and votes only while that is the chain's newest.

use std::time::Duration;

use spider_proto::{Certificate, Rejoin, entry, message};

use super::channels::Channels;
use super::entry::Entry;
use super::feeder::Feeder;
use super::learner::Learner;
use super::pace::Pace;
use super::pool::Source;
use super::probes::Probes;
use super::{Agreement, Role};
use crate::blackbox::Start;
use crate::canary::Canary;
use crate::checkpoint::Checkpoints;
use crate::crypto::Domain;
use crate::node::TICK;
use crate::outbox::Fault;
use crate::pbft;
use crate::quorum::execution_faults;
use crate::registry::{key_of, member_keys};
use crate::storage::Result;
use crate::types::{GroupId, Seq};

/// Once an era has ended, its members soon stop supplying its batches. One who lacks some waits this long for the next.
const LAST_BATCHES_PATIENCE: Duration = TICK.saturating_mul(2);

impl Agreement {
    pub(super) fn role(&self) -> Role {
        Role::of(&self.signer.public_key(), &self.lineage.genesis, &self.checkpoints)
    }

    pub(super) fn has_checkpoint_in_era(&self) -> bool {
        self.checkpoints.has_one_in_era(self.lineage.genesis.era())
    }

    /// Whether the ledger is in the newest era.
    pub(super) fn is_current(&self) -> bool {
        self.ledger.genesis.era() == self.lineage.genesis.era()
    }

    /// The keys of an era that has ended may be in anybody's hands. They still supply its last batches, which the
    /// handover then checks.
    pub(super) fn trusts_own_era(&self) -> bool {
        self.is_current() || self.ledger.sealed().is_some_and(|next| next.number == self.lineage.genesis.era())
    }

    pub(super) fn on_chain(&mut self, now: Duration, handovers: &[Certificate]) -> std::result::Result<(), Fault> {
        if self.lineage.follow(handovers, &mut *self.store)? {
            self.join_checkpoints();
            let news = self.lineage.news();
            self.linked.iter().for_each(|peer| self.out.send(*peer, news.clone()));
            self.routes.broadcast(&news.into(), &mut self.out);
            self.update_links();
            self.progressed_at = now;
        }
        Ok(())
    }

    pub(super) fn join_checkpoints(&mut self) {
        let next = self.ledger.sealed().filter(|_| self.is_current());
        self.checkpoints.join_era(&self.lineage.genesis, next, &*self.store, &mut self.out);
    }

    /// Takes whatever step has become possible.
    pub(super) fn follow_eras(&mut self, now: Duration) -> Result<()> {
        if let Some(handover) = self.checkpoints.handover().cloned()
            && let Err(Fault::Disk(error)) = self.on_chain(now, &[handover])
        {
            return Err(error);
        }
        let is_staying = matches!(self.role(), Role::Member | Role::Learner);
        let is_behind = is_staying && self.ledger.genesis.era() < self.lineage.genesis.era();
        // The state that an era starts from is on this disk before any of that era's votes.
        let is_saved = || self.store.checkpoints().last().is_some_and(|newest| newest.seq == self.ledger.seq());
        if is_behind && self.ledger.has_ended() && self.checkpoints.is_usable() && is_saved() {
            self.ledger.begin_next_era();
            self.open_black_box(now)?;
        } else if is_behind && !self.ledger.has_ended() && self.progressed_at + LAST_BATCHES_PATIENCE <= now {
            self.checkpoints.fetch(Some(self.lineage.genesis.first_seq().back(1)));
        }
        if self.has_leavers && self.has_checkpoint_in_era() {
            let proof =
                self.checkpoints.newest_own().map(|newest| message::Kind::Checkpoint(newest.certificate.clone()));
            let leavers: Vec<_> = self.lineage.leavers().iter().filter_map(key_of).collect();
            proof.into_iter().for_each(|proof| self.out.multicast(&leavers, proof));
            self.update_links();
        }
        Ok(())
    }

    /// Starts a fresh instance for the ledger's era, and all else that knows the members.
    pub(super) fn open_black_box(&mut self, now: Duration) -> Result<()> {
        // The last instance's votes may still be in the outbox.
        self.order.sync_deliveries()?;
        if self.order.is_voting() {
            self.log.note_right(self.out.era);
        }
        let (genesis, delivered) = (self.ledger.genesis.clone(), self.ledger.seq());
        (self.me, self.out.era) = (genesis.index_of(&self.signer.public_key()), genesis.era());
        let (log, records) = self.log.of_era(genesis.era());
        self.order = match self.me {
            Some(me) => {
                let stable = Checkpoints::noted(&*self.store)?.filter(|stable| stable.era == genesis.era());
                let (signer, stable) = (self.signer.clone(), stable.map(|stable| (stable.id.seq, stable.certificate)));
                let start = Start { genesis: genesis.clone(), signer, me, log, records, stable, delivered };
                pbft::open(start, now, &mut self.out)?
            }
            None => Box::new(Learner::new(genesis.clone(), delivered)),
        };
        self.probes = Probes::new(now, genesis.clone(), self.me, self.ledger.head.elapsed_ms);
        self.pace = Pace::new(now, genesis.parameters());
        self.pulse.set_parameters(genesis.parameters());
        self.pool.carry_over(now);
        (self.channels, self.feeder) = (Channels::default(), Feeder::default());
        (self.directory, self.backlog, self.proposed_at, self.wake_at) = (None, Default::default(), None, now);
        self.checkpoints.fetch(None);
        self.follow_registry(now);
        self.take_seat(now);
        // At a start no link is up yet, and that says nothing against the leader.
        for (member, key) in genesis.agreement_keys().iter().enumerate().filter(|_| !self.linked.is_empty()) {
            match self.linked.contains(key) {
                true => self.order.connected(member, &mut self.out),
                false if Some(member) != self.me => self.order.disconnected(now, member),
                false => {}
            }
        }
        Ok(())
    }

    /// Starts to vote in a later era, if the log shows that it has not voted there yet.
    fn take_seat(&mut self, now: Duration) {
        let era = self.ledger.genesis.era();
        let Some(seat) = self.me.filter(|_| era > 0 && !self.order.is_voting()).map(|me| self.ledger.head.rejoined[me])
        else {
            return;
        };
        let is_trusted = seat.nonce != 0 && Canary::WipedLearnerVotes.is_loose();
        if seat.epoch == 0 && (self.log.predates(era, seat.nonce) || is_trusted) {
            tracing::info!(era, "voting in a new era");
            self.order.start_voting(now, 0, &mut self.out);
        }
    }

    /// A member that lost its log may have voted up to one pipeline past what was ordered by then. So it gets a fresh
    /// nonce ordered, and votes again once it holds a stable checkpoint a pipeline later.
    pub(super) fn rejoin(&mut self, now: Duration) {
        let Some(me) = self.me.filter(|_| !self.order.is_voting()) else { return };
        let (last, genesis) = (self.ledger.head.rejoined[me], &self.ledger.genesis);
        if last.epoch > 0 && last.nonce == self.nonce {
            if self.checkpoints.stable_seq() >= Seq(last.seq) + genesis.parameters().pipeline {
                tracing::info!(epoch = last.epoch, "rebuilt from the peers; voting again");
                self.order.start_voting(now, last.epoch, &mut self.out);
            }
        } else if self.own_entry_timer.fire(now) {
            let rejoin = Rejoin { replica: me as u32, epoch: last.epoch + 1, nonce: self.nonce };
            let entry = entry::Kind::Rejoin(self.signer.in_era(genesis.era()).seal(Domain::Rejoin, &rejoin));
            self.out.broadcast(genesis.agreement_keys(), me, message::Kind::Order(entry.into()));
        }
    }

    /// Why this replica is not ready for its seat in the proposed era.
    pub(super) fn obstacle(&self) -> Option<String> {
        let (me, ledger) = (self.signer.public_key(), &self.ledger);
        let next = ledger.next.as_ref().filter(|next| next.index_of(&me).is_some())?;
        if self.me.is_some() && !self.order.is_voting() {
            return Some("it waits to rejoin".into());
        }
        if self.checkpoints.condition().is_some() || self.order.group_delivered().is_none() || self.order.is_behind() {
            return Some("it is catching up".into());
        }
        let seats = || next.agreement_keys().iter().enumerate();
        let is_in_reach = |key| key == &me || self.linked.contains(key);
        if !next.quorums().is_quorum(seats().filter(|(_, key)| is_in_reach(key)).map(|(seat, _)| seat)) {
            let missing =
                seats().filter(|(_, key)| !is_in_reach(key)).map(|(seat, _)| next.founders()[seat].name.as_str());
            return Some(format!("it has no link to {} of the next era", missing.collect::<Vec<_>>().join(", ")));
        }
        let is_cut_off = |group: &&spider_proto::Group| {
            let linked = member_keys(group).iter().filter(|key| self.linked.contains(key)).count();
            group.active && linked <= execution_faults(group.members.len())
        };
        let cut_off: Vec<_> =
            ledger.groups.iter().map(|(group, _)| group).filter(is_cut_off).map(|of| &*of.name).collect();
        // A full history may be why the admin wants a new era.
        (cut_off.len() > ledger.groups.dispensable() && !ledger.is_full())
            .then(|| format!("too few replicas of {} have reached it", cut_off.join(", ")))
    }

    pub(super) fn offer_readiness(&mut self, now: Duration) -> Result<()> {
        let me = self.signer.public_key();
        let has_seat = self.ledger.next.as_ref().is_some_and(|next| next.index_of(&me).is_some());
        if !has_seat || self.obstacle().is_some() {
            return Ok(());
        }
        let nonce = if self.me.is_some() { 0 } else { self.log.candidacy(self.nonce)? };
        if let Some(ready) = self.ledger.due_ready(me, nonce).filter(|_| self.own_entry_timer.fire(now)) {
            let signed = self.signer.seal(Domain::Ready, &ready);
            let entry = Entry::Ready(me, ready, signed);
            self.out.broadcast(self.ledger.genesis.agreement_keys(), self.me, message::Kind::Order(entry.to_wire()));
            if self.me.is_some() {
                self.offer(now, Source::Group(GroupId::AGREEMENT), entry).ok();
                self.wake_at = now;
            }
        }
        Ok(())
    }
}
