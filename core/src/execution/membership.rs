//! An execution replica's place in the directory: its group, its channels, its links and its group's proofs.

use std::time::Duration;

use spider_proto::{Certificate, Member, entry, message};

use super::Execution;
use super::barrier::Barrier;
use super::forwarding::Forwarder;
use crate::checkpoint::Signers;
use crate::crypto::{PublicKey, encode};
use crate::irmc::{COMMITS, Layout, Receiver};
use crate::level::Level;
use crate::node::Peer;
use crate::outbox::Fault;
use crate::registry::{labelled, member_keys};
use crate::storage::{DIRECTORY_NOTE, Result, StorageError, decode_stored, mark_level};
use crate::types::{GroupId, Interval, Position, ReplicaIndex, Seq};

const LOST_AFTER_MS: u64 = 3000;
const PROOF_PERIOD: Duration = Duration::from_secs(1);

pub struct Membership {
    pub group: GroupId,
    pub commits: Receiver,
    pub forwarder: Forwarder,
    /// The newest proof that each agreement replica says it has ordered, and the newest that was sent.
    proven: Vec<Seq>,
    offered: Option<Seq>,
    offered_at: Duration,
    /// The store's newest checkpoint at the last look.
    saved: Option<Seq>,
    look_for_proof: Interval,
}

impl Membership {
    pub fn on_proven(&mut self, from: ReplicaIndex, seq: Seq) {
        self.proven[from] = seq;
    }

    pub fn buffered_bytes(&self) -> usize {
        self.commits.buffered_bytes() + self.forwarder.bytes()
    }
}

impl Execution {
    /// Runs both channels, and offers the newest checkpoint as a proof until it is ordered.
    pub(super) fn flush_membership(&mut self, now: Duration) {
        let (Some(membership), out) = (&mut self.membership, &mut self.out) else { return };
        self.wake_at = self.wake_at.min(membership.commits.flush(now, out));
        membership.forwarder.channel.follow_level(self.executor.level());
        membership.forwarder.flush(now, out);
        let (agreement, newest) =
            (self.lineage.genesis.agreement_keys(), self.checkpoints.newest_own().map(|own| own.id.seq));
        if membership.look_for_proof.fire(now) {
            let saved = self.store.checkpoints().last().map(|id| id.seq);
            // The agreement group may have a certificate that a faulty member has kept from the others.
            if std::mem::replace(&mut membership.saved, saved) > newest {
                out.multicast(agreement, message::Kind::AskCheckpoint(newest.unwrap_or_default().0));
            }
        }
        // A joining group must match an active one, which may be some checkpoints behind.
        let is_joining = self.directory.group(membership.group).is_some_and(|group| !group.active);
        let (count, period) = if is_joining { (usize::MAX, PROOF_PERIOD / 4) } else { (1, PROOF_PERIOD) };
        if std::mem::replace(&mut membership.offered, newest) < newest || membership.offered_at + period <= now {
            membership.offered_at = now;
            for proof in self.checkpoints.own().take(count) {
                for (&key, _) in agreement.iter().zip(&membership.proven).filter(|(_, seq)| **seq < proof.id.seq) {
                    out.send(key, message::Kind::Order(entry::Kind::Proof(proof.certificate.clone()).into()));
                }
            }
        }
    }

    /// With the directory on its disk, a replica serves after a restart even if the home region is out of reach.
    pub(super) fn load_directory(&mut self, now: Duration) -> Result<()> {
        if let Some(bytes) = self.store.note(DIRECTORY_NOTE)? {
            let offered =
                self.directory.load(&decode_stored("the directory", bytes)?, &self.lineage.genesis, &self.signer);
            offered.map_err(|_| StorageError::Damaged("the directory's signatures do not hold".into()))?;
        }
        self.follow_directory(now);
        Ok(())
    }

    pub(super) fn on_directory(&mut self, now: Duration, certificate: &Certificate) -> std::result::Result<(), Fault> {
        if self.directory.offer(certificate, &self.lineage.genesis, &self.signer)?
            && let Some((level, adopted)) = self.directory.get().map(|(of, adopted)| (of.level, adopted.clone()))
        {
            mark_level(&mut *self.store, Level::new(level))?;
            self.store.set_note(DIRECTORY_NOTE, encode(&adopted))?;
            self.routes.broadcast(&message::Kind::Directory(adopted).into(), &mut self.out);
            self.follow_directory(now);
        }
        Ok(())
    }

    /// From now on only the new era's members are believed, on earlier batches too.
    pub(super) fn on_chain(&mut self, now: Duration, handovers: &[Certificate]) -> std::result::Result<(), Fault> {
        if !self.lineage.follow(handovers, &mut *self.store)? {
            return Ok(());
        }
        let genesis = &self.lineage.genesis;
        self.out.era = genesis.era();
        self.pulse.set_parameters(genesis.parameters());
        self.barrier.iter_mut().for_each(Barrier::forget_reports);
        if let Some((membership, group)) =
            self.membership.as_mut().zip(self.directory.group_of(&self.signer.public_key()))
        {
            membership.commits.change_senders(Layout::commits(genesis, group));
            membership.forwarder.channel.change_receivers(Layout::requests(genesis, group));
            (membership.proven, membership.offered) = (vec![Seq(0); genesis.quorums().size()], None);
        }
        self.routes.broadcast(&self.lineage.news().into(), &mut self.out);
        self.update_links();
        let known = self.links.known_keys();
        self.out.offences.retain(|key| known.contains(key));
        self.ask_for_directory(now);
        Ok(())
    }

    /// While home is silent, other execution replicas may know of a raise, a removal or a new era.
    pub(super) fn ask_for_directory(&mut self, now: Duration) {
        let (me, ask) =
            (self.signer.public_key(), message::Kind::AskDirectory(self.directory.version(&self.lineage.genesis)));
        let group = self.directory.group_of(&me).filter(|_| self.pulse.still_ms(now) > 0);
        let members = group.into_iter().flat_map(member_keys).filter(|member| *member != me);
        let asked: Vec<_> =
            self.lineage.genesis.agreement_keys().iter().chain(&self.sources).copied().chain(members).collect();
        self.out.multicast(&asked, ask);
    }

    pub(super) fn show_directory(&mut self, peer: Peer, known: u64) {
        if let Some((directory, certificate)) = self.directory.get()
            && known < directory.version
            && self.out.has_room(peer)
        {
            self.out.answer_bulk(peer, message::Kind::Directory(certificate.clone()));
        }
    }

    fn follow_directory(&mut self, now: Duration) {
        match self.directory.group_of(&self.signer.public_key()) {
            Some(group) if self.membership.is_none() => {
                tracing::info!(group = group.name, incarnation = group.incarnation, "this replica is a member");
                let mut commits = Receiver::new(Layout::commits(&self.lineage.genesis, group), &self.signer);
                commits.move_window(COMMITS, Position(self.checkpoints.stable_seq().0) + 1);
                self.checkpoints.join(Signers::execution(group), &*self.store, &mut self.out);
                self.membership = Some(Membership {
                    group: GroupId(group.id),
                    commits,
                    forwarder: Forwarder::new(Layout::requests(&self.lineage.genesis, group), &self.signer),
                    proven: vec![Seq(0); self.lineage.genesis.quorums().size()],
                    offered: None,
                    offered_at: now,
                    saved: None,
                    look_for_proof: Interval::new(PROOF_PERIOD),
                });
            }
            None if self.membership.take().is_some() => {
                tracing::warn!("this replica's group was removed; it stops serving")
            }
            _ => {}
        }
        self.sources.clear();
        self.update_links();
    }

    /// Other groups are dialled only while a checkpoint is needed, or home has fallen silent and may have moved.
    pub(super) fn choose_sources(&mut self, now: Duration) {
        let is_lost = self.pulse.still_ms(now) >= LOST_AFTER_MS;
        let own = self.membership.as_ref().map(|membership| membership.group.0);
        let others = self.directory.groups().iter().filter(|group| {
            group.active && Some(group.id) != own && (is_lost || self.checkpoints.needs_other_groups())
        });
        let sources: Vec<PublicKey> = others.flat_map(member_keys).collect();
        if sources != self.sources {
            self.sources = sources;
            self.update_links();
        }
    }

    /// It dials every agreement replica and learner, and the later members of its group.
    fn update_links(&mut self) {
        let me = self.signer.public_key();
        let (mut agreement, learners) = self.directory.home(&self.lineage.genesis);
        agreement.extend(labelled(learners, "learner", &agreement));
        let is_other = |member: &&Member| member.key != me.0[..];
        let everyone = || self.directory.groups().iter().flat_map(|group| &group.members).filter(is_other);
        let own = self.directory.group_of(&me).into_iter().flat_map(|group| &group.members);
        let sources = everyone().filter(|member| self.sources.iter().any(|source| member.key == source.0[..]));
        self.links.version += 1;
        self.links.dial = agreement.iter().chain(own.skip_while(is_other).skip(1)).chain(sources).cloned().collect();
        self.links.known = agreement.iter().chain(everyone()).cloned().collect();
    }
}
