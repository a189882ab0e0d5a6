//! Acting on the order: delivered batches, stable checkpoints, and a changed registry.

use std::time::Duration;

use bytes::Bytes;
use spider_proto::{Certificate, Signature, message};

use super::Agreement;
use super::batching::parse_batch;
use super::entry::{Entry, Origin};
use super::ledger::Ledger;
use crate::checkpoint::Event;
use crate::crypto::{Domain, encode};
use crate::execution::Executor;
use crate::level::Rule;
use crate::node::Stage;
use crate::registry::key_of;
use crate::storage::{Result, Space, mark_level};
use crate::types::Seq;

/// Caps the work of one flush while catching up.
const MAX_DELIVERED_AT_ONCE: usize = 256;

impl Agreement {
    /// Returns whether anything was delivered.
    pub(super) fn deliver(&mut self, now: Duration) -> Result<bool> {
        let first = self.ledger.seq();
        for _ in 0..MAX_DELIVERED_AT_ONCE {
            let (checkpoints, store) = (&mut self.checkpoints, &mut *self.store);
            let can_execute = self.executor.as_mut().is_none_or(|executor| executor.is_ready(checkpoints, store));
            let is_ready = can_execute && self.checkpoints.is_usable() && self.checkpoints.leave_room(&*self.store);
            let Some((seq, batch)) = is_ready.then(|| self.order.deliver(&mut self.out)).flatten() else { break };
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
        let application = self.executor.as_ref().map(Executor::application).or(self.idle_application.as_deref());
        let application = application.expect("the application is in one of the two");
        let verdicts = self.ledger.apply(self.store.state_mut(Space::Protocol), parsed, batch.len(), application)?;
        self.progressed_at = now;
        self.mark_level()?;
        self.probes.delivered(now, self.ledger.head.elapsed_ms);
        self.pulse.beat(now, self.ledger.head.elapsed_ms);
        for (session, reply) in verdicts.replies {
            self.routes.reply(session, reply, &mut self.out);
        }
        for (origin, _) in proving {
            let Origin::Group(group) = origin else { continue };
            if let Some((group, progress)) = self.ledger.groups.get(group).filter(|_| self.me.is_some()) {
                self.out.multicast(&crate::registry::member_keys(group), message::Kind::Proven(progress.proven));
            }
        }
        let is_marked = verdicts.execute.checkpoint;
        if let Some(executor) = &mut self.executor {
            executor.apply(&mut *self.store, verdicts.execute, &self.routes, &mut self.out)?;
        }
        if is_marked {
            // A restart begins at the checkpoint, and must find the decisions that led to it.
            self.order.sync_deliveries()?;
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
                    self.ledger = Ledger::load(&self.lineage.genesis, &self.signer, &*self.store)?;
                    // A repair can go back to the state that this era began with. The black box keeps its votes.
                    if self.ledger.has_ended() && self.ledger.genesis.era() + 1 == self.out.era {
                        self.ledger.begin_next_era();
                    }
                    self.mark_level()?;
                    self.probes.restart_clock(now, self.ledger.head.elapsed_ms);
                    self.executor.iter_mut().try_for_each(|executor| executor.reload(&*self.store))?;
                    self.unstable.clear();
                    self.progressed_at = now;
                    if self.ledger.genesis.era() == self.out.era {
                        self.order.resume_at(seq);
                        self.follow_registry(now);
                    } else {
                        self.open_black_box(now)?;
                    }
                }
                Event::Stable(stable) => {
                    self.unstable.retain(|seq| *seq > stable.id.seq);
                    if stable.era == self.out.era {
                        self.order.gc(stable.id.seq, stable.certificate.clone())?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Keeps earlier releases away from this disk, as soon as a later level is known to be ordered.
    pub(super) fn mark_level(&mut self) -> Result<()> {
        mark_level(&mut *self.store, self.ledger.ordered_level().max(self.probes.level()))
    }

    /// Brings the black box, the channels, the links and the signed directory in line with the ledger.
    pub(super) fn follow_registry(&mut self, now: Duration) {
        for (replica, rejoined) in self.ledger.head.rejoined.iter().enumerate() {
            self.order.set_epoch(replica, rejoined.epoch, Seq(rejoined.seq));
        }
        self.ledger.first_slot_with(Rule::OneRound).into_iter().for_each(|first| self.order.allow_shortcuts(first));
        if let Some((last, next)) = self.ledger.last_seq().zip(self.ledger.sealed()) {
            self.order.end_at(last);
            self.checkpoints.end_era(next, &*self.store, &mut self.out);
        }
        let directory = self.ledger.groups.directory();
        if self.directory.as_ref().is_some_and(|(version, _)| *version == directory.version) {
            return;
        }
        let share = self.me.map(|me| {
            let body = encode(directory);
            let signatures = vec![Signature { signer: me as u32, value: self.signer.sign(Domain::Directory, &body) }];
            message::Kind::Directory(Certificate { body, signatures }).into()
        });
        if let Some(share) = &share {
            self.channels.follow(now, &self.ledger, &self.signer);
            self.routes.broadcast(share, &mut self.out);
            self.out.multicast(&self.executors().filter_map(key_of).collect::<Vec<_>>(), share.clone());
        }
        self.directory = Some((directory.version, share));
        self.update_links();
    }
}
