//! Acting on the order: delivered batches, stable checkpoints, and a changed registry.

use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Certificate, Rejoin, Signature, entry, message};

use super::Agreement;
use super::batching::parse_batch;
use super::entry::{Entry, Origin};
use super::ledger::Ledger;
use crate::checkpoint::Event;
use crate::crypto::{Domain, PublicKey, encode};
use crate::node::Stage;
use crate::registry::agreement_members;
use crate::storage::{Result, Space, mark_level};
use crate::types::Seq;

/// Checkpoints that the store is still writing, at which delivery waits for the disk.
const MAX_BACKLOG: usize = 3;
/// Caps the work of one flush while catching up.
const MAX_DELIVERED_AT_ONCE: usize = 256;

impl Agreement {
    /// Returns whether anything was delivered.
    pub(super) fn deliver(&mut self, now: Duration) -> Result<bool> {
        let first = self.ledger.seq();
        for _ in 0..MAX_DELIVERED_AT_ONCE {
            let (checkpoints, store) = (&mut self.checkpoints, &mut *self.store);
            let can_execute = self.executor.as_mut().is_none_or(|executor| executor.is_ready(checkpoints, store));
            let is_ready = can_execute && self.checkpoints.is_usable() && self.store.backlog() < MAX_BACKLOG;
            let Some((seq, batch)) = is_ready.then(|| self.pbft.deliver()).flatten() else { break };
            assert_eq!(seq, self.ledger.seq() + 1, "the black box delivers without gaps");
            self.apply(now, &batch)?;
        }
        Ok(self.ledger.seq() > first)
    }

    fn apply(&mut self, now: Duration, batch: &Bytes) -> Result<()> {
        let genesis = self.ledger.genesis.clone();
        // A correct replica has prepared it, so it parses, and its requests' signatures hold.
        let mut parsed = parse_batch(batch, self.ledger.seq() + 1, &self.ledger).unwrap_or_default();
        let entries = &mut parsed.entries;
        entries.retain(|entry| {
            // Pools differ between replicas, so this one may spare a check of signatures, and must decide nothing.
            let is_signed = || {
                self.pool.has_verified(entry)
                    || entry.clone().verify(&genesis, &self.ledger.groups, &self.signer).is_ok()
            };
            let holds = !matches!(entry, Entry::Proof(_)) || (self.ledger.is_pending(entry) && is_signed());
            if let Some(since) = holds.then(|| self.pool.ordered(entry.id())).flatten() {
                self.out.time(Stage::Ordering, now.saturating_sub(since));
            }
            holds
        });
        for entry in entries.iter() {
            if let Entry::Request(request) = entry
                && let Some(pair) = self.channels.get_mut(request.group)
            {
                pair.requests.close(&request.body.session);
            }
        }
        let proving: Vec<_> = entries.iter().filter(|entry| matches!(entry, Entry::Proof(_))).map(Entry::id).collect();
        let verdicts = self.ledger.apply(self.store.state_mut(Space::Protocol), parsed, batch.len())?;
        self.mark_level()?;
        self.probes.delivered(now, self.ledger.head.elapsed_ms);
        self.pulse.beat(now, self.ledger.head.elapsed_ms);
        for (session, reply) in verdicts.replies {
            self.routes.reply(session, reply, &mut self.out);
        }
        for (origin, _) in proving {
            let Origin::Group(group) = origin else { continue };
            if let Some((group, progress)) = self.ledger.groups.get(group) {
                self.out.multicast(&crate::registry::member_keys(group), message::Kind::Proven(progress.proven));
            }
        }
        let is_marked = verdicts.execute.checkpoint;
        if let Some(executor) = &mut self.executor {
            executor.apply(&mut *self.store, verdicts.execute, &self.routes, &mut self.out)?;
        }
        if is_marked {
            // A restart begins at the checkpoint, and must find the decisions that led to it.
            self.pbft.sync_deliveries()?;
            match &self.executor {
                Some(executor) => executor.checkpoint(&mut *self.store),
                None => self.store.checkpoint(self.ledger.seq()),
            }
            self.unstable.push(self.ledger.seq());
        }
        self.follow_registry(now);
        Ok(())
    }

    pub(super) fn poll_checkpoints(&mut self, now: Duration) -> Result<()> {
        while let Some(event) = self.checkpoints.poll(now, &mut *self.store, &mut self.out)? {
            match event {
                Event::Installed(seq) => {
                    self.ledger = Ledger::load(&self.ledger.genesis, &self.signer, &*self.store)?;
                    self.mark_level()?;
                    self.probes.restart_clock(now, self.ledger.head.elapsed_ms);
                    self.executor.iter_mut().try_for_each(|executor| executor.reload(&*self.store))?;
                    self.pbft.resume_at(seq);
                    self.unstable.clear();
                    self.follow_registry(now);
                }
                Event::Stable(stable) => {
                    self.unstable.retain(|seq| *seq > stable.id.seq);
                    self.pbft.gc(stable.id.seq, stable.certificate.clone())?;
                }
            }
        }
        Ok(())
    }

    /// Keeps earlier releases away from this disk, as soon as a later level is known to be ordered.
    pub(super) fn mark_level(&mut self) -> Result<()> {
        mark_level(&mut *self.store, self.ledger.ordered_level().max(self.probes.level()))
    }

    /// Brings epochs, channels, links and the signed directory in line with the ledger.
    pub(super) fn follow_registry(&mut self, now: Duration) {
        for (replica, rejoined) in self.ledger.head.rejoined.iter().enumerate() {
            self.pbft.set_epoch(replica, rejoined.epoch, Seq(rejoined.seq));
        }
        let directory = self.ledger.groups.directory();
        if self.directory.0 == directory.version {
            return;
        }
        let body = encode(directory);
        let signatures = vec![Signature { signer: self.me as u32, value: self.signer.sign(Domain::Directory, &body) }];
        self.directory = (directory.version, message::Kind::Directory(Certificate { body, signatures }).into());
        self.channels.follow(now, &self.ledger, &self.signer);
        self.routes.broadcast(&self.directory.1, &mut self.out);
        for key in self.channels.members().filter_map(|member| PublicKey::parse(&member.key)) {
            self.out.send(key, self.directory.1.clone());
        }
        self.update_links();
    }

    /// Of two agreement replicas, the earlier one dials.
    pub(super) fn update_links(&mut self) {
        let mut peers = agreement_members(&self.ledger.genesis, &self.ledger.groups.directory().agreement);
        peers.remove(self.me);
        self.links.version += 1;
        self.links.dial = peers[self.me..].to_vec();
        self.links.known = peers.into_iter().chain(self.channels.members().cloned()).collect();
    }

    /// A replica that lost its log may have voted up to one pipeline past what was ordered by then. So it gets a fresh
    /// nonce ordered, and votes again once it holds a stable checkpoint a pipeline later.
    pub(super) fn rejoin(&mut self, now: Duration) {
        let last = self.ledger.head.rejoined[self.me];
        if last.epoch > 0 && last.nonce == self.nonce {
            if self.checkpoints.stable_seq() >= Seq(last.seq) + self.ledger.genesis.parameters().pipeline {
                tracing::info!(epoch = last.epoch, "rebuilt from the peers; voting again");
                self.pbft.start_voting(now, last.epoch, &mut self.out);
            }
        } else if self.rejoin_timer.fire(now) {
            let rejoin = Rejoin { replica: self.me as u32, epoch: last.epoch + 1, nonce: self.nonce };
            let entry = entry::Kind::Rejoin(self.signer.seal(Domain::Rejoin, &rejoin));
            self.out.broadcast(self.ledger.genesis.agreement_keys(), self.me, message::Kind::Order(entry.into()));
        }
    }
}
