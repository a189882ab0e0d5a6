//! How entries reach the pool: through request channels, from clients, and from other replicas.

use std::time::Duration;

use prost::Message;
use spider_proto::{self as proto, Channel, RequestKind, Signed, message};

use super::Agreement;
use super::entry::{Entry, Origin};
use super::pool::Source;
use crate::crypto::PublicKey;
use crate::irmc::Received;
use crate::node::Peer;
use crate::outbox::{Fault, Offence, detach_message};
use crate::refusal::to_send;
use crate::request::Request;
use crate::types::{Counter, GroupId, Position, SessionId};

impl Agreement {
    pub(super) fn on_request_channel(
        &mut self,
        now: Duration,
        from: PublicKey,
        channel: Channel,
    ) -> Result<(), Offence> {
        let (group, ledger, pool) = (GroupId(channel.group), &self.ledger, &self.pool);
        let requests = &mut self.channels.get_mut(group).ok_or(Offence::Unexpected)?.requests;
        // Late copies would otherwise reopen the subchannel of a request that is already here.
        let wanted = |name: &[u8], position: Position| {
            SessionId::parse(name).is_some_and(|session| {
                !ledger.is_used(&session, Counter(position.0)) && !pool.covers((Origin::Session(session), position.0))
            })
        };
        let message = channel.kind.ok_or(Offence::Malformed)?;
        let Some(name) = requests.handle(now, &from, message, wanted, &mut self.out)? else { return Ok(()) };
        // A correct sender moves the window to each request, so only the window's start is ever of interest.
        let Received::TooOld(position) = requests.receive(&name, Position(0)) else { return Ok(()) };
        let Received::Message(message) = requests.receive(&name, position) else { return Ok(()) };
        requests.close(&name);
        let request = Signed::decode(message).ok().and_then(|signed| Request::parse(signed, &ledger.genesis).ok());
        // A correct replica has vouched for it, so no refusal here is the last sender's fault. They resend if it was room.
        if let Some(request) = request.filter(|request| request.group == group) {
            self.offer(now, Source::Group(group), Entry::Request(request)).ok();
        }
        Ok(())
    }

    /// A command or, in Spider-0E, any request.
    pub(super) fn on_request(
        &mut self,
        now: Duration,
        from: Peer,
        client: PublicKey,
        signed: &Signed,
    ) -> Result<(), Fault> {
        let request = Request::parse(detach_message(signed), &self.ledger.genesis)?;
        if request.session.client != client || request.group != GroupId::AGREEMENT {
            return Err(Offence::Unexpected.into());
        }
        let outcome = if let Some(session) = self.ledger.sessions.get(&request.session)
            && request.counter.0 <= session.counter
        {
            match &self.executor {
                _ if request.counter.0 < session.counter => return Ok(()),
                Some(executor) if request.kind != RequestKind::Command => {
                    executor.last_reply(&*self.store, request.session)?.and_then(|reply| reply.outcome)
                }
                _ => session.outcome.clone().map(to_send),
            }
        } else if request.session.birth > self.ledger.seq() {
            // This replica lags. The others take the request, and the client sends it again.
            return Ok(());
        } else if let Err(refusal) = self.ledger.admit(&request) {
            Some(refusal.into())
        } else if let Some(description) = (self.ledger.is_full() && self.order.is_at_rest(now))
            .then(|| self.ledger.describe_unordered(&request))
            .flatten()
        {
            Some(description)
        } else {
            return Ok(self.offer(now, Source::Group(GroupId::AGREEMENT), Entry::Request(request))?);
        };
        self.out.reply(from, request.reply(outcome));
        Ok(())
    }

    /// Hands a member the proof of its group that was ordered last, if it has nothing as new.
    pub(super) fn show_proof(&mut self, member: PublicKey, known: u64) -> Result<(), Offence> {
        let group = self.channels.group_of(&member).ok_or(Offence::Unexpected)?;
        let is_newer = self.ledger.groups.get(group).is_some_and(|(_, progress)| progress.proven > known);
        if let Some(proof) =
            self.ledger.proofs.newest(group).filter(|_| is_newer && self.out.has_room(Peer::Replica(member)))
        {
            self.out.answer_bulk(Peer::Replica(member), message::Kind::OrderedProof(proof.clone()));
        }
        Ok(())
    }

    /// A group's proof, a replica's rejoin or `Ready`, or whatever a follower forwards to the leader.
    pub(super) fn on_order(&mut self, now: Duration, from: PublicKey, entry: &proto::Entry) -> Result<(), Offence> {
        let entry = Entry::parse(detach_message(entry), &self.ledger.genesis)?;
        if let Some(replica) = self.ledger.genesis.index_of(&from) {
            // Requests that only followers held would buy a faulty leader time.
            let is_wanted =
                !matches!(entry, Entry::Request(_)) || (self.me.is_some() && self.order.leader() == self.me);
            return if is_wanted { self.offer(now, Source::Replica(replica), entry) } else { Ok(()) };
        }
        if entry.id().0 == Origin::Seat(from) {
            return self.offer(now, Source::Group(GroupId::AGREEMENT), entry);
        }
        let group = self.channels.group_of(&from).filter(|group| entry.id().0 == Origin::Group(*group));
        let (group, progress) = group.and_then(|group| self.ledger.groups.get(group)).ok_or(Offence::Unexpected)?;
        self.out.send(from, message::Kind::Proven(progress.proven));
        self.offer(now, Source::Group(GroupId(group.id)), entry)
    }

    /// The paper's `order`.
    pub(super) fn offer(&mut self, now: Duration, source: Source, entry: Entry) -> Result<(), Offence> {
        if self.ledger.is_pending(&entry) && !self.pool.covers(entry.id()) {
            let source = self.ledger.room_for_relief(&entry).unwrap_or(source);
            self.pool.check_room(source, &entry)?;
            let entry = entry.verify(&self.ledger.genesis, &self.ledger.groups, &self.signer)?;
            self.pool.insert(now, source, entry);
        }
        Ok(())
    }
}
