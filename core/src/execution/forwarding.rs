//! Clients' requests on their way to the agreement group.

use std::collections::BTreeMap;
use std::time::Duration;

use prost::Message;
use spider_proto::{Execute, Signed, step};

use super::Execution;
use crate::budget::Budget;
use crate::crypto::{PublicKey, Signer, encode};
use crate::irmc::{Layout, Sender};
use crate::level::Rule;
use crate::limits::KIB;
use crate::link::crossing_time;
use crate::node::{Peer, Stage};
use crate::outbox::{Fault, Offence, Outbox};
use crate::registry::{admit_session, standing};
use crate::request::Request;
use crate::types::{Counter, Interval, Position, SessionId};

/// What an open request costs beside its bytes.
const OVERHEAD: usize = 4 * KIB;
/// A request that its client has stopped repeating is dropped after this, and the time that a slow link takes for it.
const EXPIRY: Duration = Duration::from_secs(10);

struct Open {
    counter: Counter,
    since: Duration,
    repeated: Duration,
    charge: usize,
}

/// The sending end of the request channel, and the paper's `t[c]` for the requests that are open.
pub struct Forwarder {
    pub channel: Sender,
    open: BTreeMap<SessionId, Open>,
    budget: Budget<()>,
    sweep: Interval,
}

impl Forwarder {
    pub fn new(layout: Layout, signer: &Signer) -> Self {
        let (channel, sweep) = (Sender::new(layout, signer), Interval::new(EXPIRY / 10));
        Self { channel, open: BTreeMap::new(), budget: Budget::for_requests(), sweep }
    }

    pub fn bytes(&self) -> usize {
        self.budget.total()
    }

    /// Whether the request is new, and has room. A repeated one is kept open, and the channel resends it.
    fn wants(&mut self, now: Duration, request: &Request) -> Result<bool, Offence> {
        match self.open.get_mut(&request.session) {
            Some(open) if request.counter <= open.counter => {
                open.repeated = now;
                return Ok(false);
            }
            Some(_) => self.close(request.session),
            None => {}
        }
        while let Some(hog) = self.budget.hog((), request.session.client, charge(request))
            && let Some(&session) = self.open.keys().find(|session| session.client == hog)
        {
            self.close(session);
        }
        let fits = self.budget.fits((), Some(request.session.client), charge(request));
        if fits { Ok(true) } else { Err(Offence::OverLimit) }
    }

    fn forward(&mut self, now: Duration, request: &Request, out: &mut Outbox) {
        let (name, position, charge) = (&request.body.session, Position(request.counter.0), charge(request));
        self.budget.charge((), Some(request.session.client), charge);
        self.open.insert(request.session, Open { counter: request.counter, since: now, repeated: now, charge });
        self.channel.move_window(name, position);
        self.channel.send(now, name, position, encode(&request.signed), out);
    }

    /// Closes the requests that a batch has settled.
    pub fn executed(&mut self, now: Duration, execute: &Execute, out: &mut Outbox) {
        for step in execute.steps.iter().filter_map(|step| step.kind.as_ref()) {
            let (session, counter) = match step {
                step::Kind::Run(request) => (&request.session, request.counter),
                step::Kind::Settle(reply) | step::Kind::Reject(reply) => (&reply.session, reply.counter),
                _ => continue,
            };
            let Some(session) = SessionId::parse(session) else { continue };
            if let Some(open) = self.open.get(&session).filter(|open| open.counter <= Counter(counter)) {
                out.time(Stage::RoundTrip, now.saturating_sub(open.since));
                self.close(session);
            }
        }
    }

    fn close(&mut self, session: SessionId) {
        if let Some(open) = self.open.remove(&session) {
            self.budget.refund((), Some(session.client), open.charge);
            self.channel.close(&session.to_bytes());
        }
    }

    pub fn flush(&mut self, now: Duration, out: &mut Outbox) {
        if self.sweep.fire(now) {
            let expired = self
                .open
                .iter()
                .filter(|(_, open)| open.repeated + EXPIRY + crossing_time(open.charge) <= now)
                .map(|(session, _)| *session);
            expired.collect::<Vec<_>>().into_iter().for_each(|session| self.close(session));
        }
        self.channel.flush(now, out);
    }
}

fn charge(request: &Request) -> usize {
    request.signed.encoded_len() + OVERHEAD
}

impl Execution {
    pub(super) fn on_request(
        &mut self,
        now: Duration,
        from: Peer,
        key: PublicKey,
        signed: Signed,
    ) -> Result<(), Fault> {
        let request = Request::parse(signed, &self.lineage.genesis)?;
        let is_for_us = |group| request.session.client == key && request.group == group;
        let membership = self.membership.as_mut().filter(|membership| is_for_us(membership.group));
        let forwarder = &mut membership.ok_or(Offence::Unexpected)?.forwarder;
        let (client, seq) = (self.executor.client(&key), self.executor.seq());
        let reply = match self.executor.last_reply(&*self.store, request.session)? {
            Some(last) if Counter(last.counter) > request.counter => return Ok(()),
            Some(last) if Counter(last.counter) == request.counter => Some(last),
            Some(_) => None,
            // This replica lags, so it cannot judge the session. The agreement group will.
            None if request.session.birth > seq && standing(client).is_ok() => None,
            None if request.session.birth > seq => return Ok(()),
            None => {
                admit_session(client, request.session, seq).err().map(|refusal| request.reply(Some(refusal.into())))
            }
        };
        match reply {
            Some(reply) => self.out.reply(from, reply),
            None if forwarder.wants(now, &request)? => {
                // The link has proved the sender, so a bad signature only wastes that client's own room.
                let is_checked_later = self.executor.level().has(Rule::CheckOnce);
                let request = if is_checked_later { request } else { request.verify(&self.signer)?.0 };
                forwarder.forward(now, &request, &mut self.out)
            }
            None => {}
        }
        Ok(())
    }
}
