//! Which part of an agreement replica gets which message.

use spider_proto::{Consensus, Message, consensus, message};

use super::Agreement;
use crate::crypto::PublicKey;
use crate::lineage::is_bound_to_era;
use crate::node::{Peer, Replica};
use crate::outbox::{Fault, Offence};
use crate::registry::welcome;
use crate::storage::Store;
use crate::types::{GroupId, Now, Seq};

impl Agreement {
    pub(super) fn on_message(&mut self, now: Now, from: Peer, Message { kind, era }: Message) -> Result<(), Fault> {
        use message::Kind;
        let own = self.out.era;
        match (from, &kind) {
            (Peer::Replica(key), _) if self.lineage.heard(now.monotonic, key, era, own, &mut self.out) => {
                self.greet(key)
            }
            (Peer::Client { .. }, Some(Kind::Hello(hello))) => self.lineage.on_hello(from, era, hello, &mut self.out),
            _ => {}
        }
        // A later release may know more kinds.
        match (kind.ok_or(Offence::Unexpected)?, from) {
            (Kind::Chain(chain), _) => {
                self.on_chain(now.monotonic, &chain.handovers)?;
                chain
                    .checkpoint
                    .into_iter()
                    .for_each(|checkpoint| self.checkpoints.on_hearsay(checkpoint, &mut self.out));
                Ok(())
            }
            (Kind::AskChain(known), _) => {
                let checkpoint = self.checkpoints.newest_own().map(|newest| &newest.certificate);
                self.lineage.on_ask(from, known, checkpoint, &mut self.out);
                Ok(())
            }
            (message, Peer::Replica(_)) if era != own && is_bound_to_era(&message) => Ok(()),
            (Kind::Consensus(_), Peer::Replica(_)) if !self.trusts_own_era() => Ok(()),
            (message, Peer::Replica(key)) => self.on_replica(now, key, message),
            (message, Peer::Client { key, .. }) => self.on_client(now, from, key, message),
        }
    }

    fn on_replica(&mut self, now: Now, from: PublicKey, message: message::Kind) -> Result<(), Fault> {
        use message::Kind;
        let (is_fellow, is_proposed) = (self.is_fellow(&from), self.is_proposed(&from));
        let (peer, out, holds_state) = (Peer::Replica(from), &mut self.out, is_fellow || self.sources.contains(&from));
        match (message, self.ledger.genesis.index_of(&from).filter(|replica| Some(*replica) != self.me)) {
            (Kind::Consensus(consensus), Some(replica)) => self.order.handle(now, replica, consensus, out)?,
            (Kind::Consensus(Consensus { kind: Some(consensus::Kind::Follow(next)) }), None) if is_proposed => {
                self.feeder.follow(from, Seq(next));
            }
            (Kind::Checkpoint(certificate), _) if holds_state => {
                self.checkpoints.on_checkpoint(from, certificate, |_| None, out)?
            }
            (Kind::AskCheckpoint(known), _) if holds_state => self.checkpoints.on_ask_checkpoint(peer, Seq(known), out),
            (Kind::AskCheckpoint(known), None) => self.show_proof(from, known)?,
            (Kind::Probe(probe), Some(replica)) => {
                self.probes.handle(now, replica, probe, self.ledger.ordered_level(), out);
                self.mark_level()?;
            }
            (Kind::AskChunk(digest), _) if is_fellow => {
                self.checkpoints.on_ask_chunk(peer, &digest, &*self.store, out)?
            }
            (Kind::Chunk(chunk), _) if holds_state => self.checkpoints.on_chunk(from, chunk, &mut *self.store)?,
            (Kind::RequestChannel(channel), None) => self.on_request_channel(now.monotonic, from, channel)?,
            (Kind::CommitChannel(channel), _) => {
                let pair = self.channels.get_mut(GroupId(channel.group)).ok_or(Offence::Unexpected)?;
                pair.commits.handle(now.monotonic, &from, channel.kind.ok_or(Offence::Malformed)?, out)?;
            }
            (Kind::Order(entry), _) if self.me.is_some() => self.on_order(now.monotonic, from, &entry)?,
            (Kind::AskReach(question), None) if self.channels.group_of(&from).is_some() => {
                self.questions.insert(from, question);
            }
            (Kind::AskDirectory(known), None) => self.show_directory(peer, known),
            // It comes with the chain, from a replica that has refused a link.
            (Kind::Directory(_), _) if self.lineage.genesis.era() > 0 || self.me.is_none() => {}
            _ => return Err(Offence::Unexpected.into()),
        }
        Ok(())
    }

    fn on_client(&mut self, now: Now, peer: Peer, key: PublicKey, message: message::Kind) -> Result<(), Fault> {
        use message::Kind;
        let client = self.ledger.clients.get(&key);
        // Before the first batch there is no birth for a session, and a replica that rebuilds may be far behind.
        let is_serving = self.is_serving() && self.ledger.seq() > Seq(0);
        match message {
            Kind::AskStatus(_) if self.out.has_room(peer) => {
                self.out.answer_bulk(peer, Kind::Status(self.status(now)?))
            }
            Kind::AskDirectory(known) => self.show_directory(peer, known),
            Kind::Hello(hello) => {
                if is_serving {
                    self.out.answer(peer, welcome(client, self.ledger.seq(), self.pulse.still_ms(now.monotonic)));
                }
                self.routes.add(peer, key, hello);
                self.show_directory(peer, hello.directory_version);
            }
            Kind::Request(_) | Kind::Query(_) if !is_serving => {}
            Kind::Request(signed) => self.on_request(now.monotonic, peer, key, &signed)?,
            Kind::Query(query) => {
                let executor = self.executor.as_mut().ok_or(Offence::Unexpected)?;
                executor.on_query(now.monotonic, &*self.store, (peer, key), query, &mut self.out)?;
            }
            other => {
                let executor = self.executor.as_ref().ok_or(Offence::Unexpected)?;
                let state = (&mut self.checkpoints, &mut *self.store as &mut dyn Store);
                executor.on_backup_message(now.monotonic, (peer, key), other, state, &mut self.out)?;
            }
        }
        Ok(())
    }

    fn show_directory(&mut self, peer: Peer, known: u64) {
        if let Some((version, Some(share))) = &self.directory
            && known < *version
            && self.out.has_room(peer)
        {
            self.out.answer_bulk(peer, share.clone());
        }
    }
}
