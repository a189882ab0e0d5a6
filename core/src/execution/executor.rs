//! Running ordered batches on the application.
//!
//! All that it stores is the same in every group, so all groups have equal digests at equal sequence numbers.

use std::cell::Cell;
use std::ops::{Bound, ControlFlow};

use bytes::Bytes;
use prost::Message;
use spider_proto::{
    Client, Execute, ExecutionHead, Outcome, Refusal, RefusalCode, ReplicaStatus, Reply, Request, RequestKind, Results,
    Rights, step,
};

use super::parked::Parked;
use super::replies::Replies;
use crate::agreement::wall_allowance_ms;
use crate::application::{Application, Caller, Clock};
use crate::crypto::{PublicKey, encode};
use crate::genesis::Genesis;
use crate::level::{Level, Rule};
use crate::limits::{KIB, READ_RESULT_BUDGET, WRITE_RESULT_BUDGET};
use crate::outbox::{Outbox, detach, detach_message};
use crate::registry::Clients;
use crate::routes::Routes;
use crate::storage::{Direction, MAX_VALUE_BYTES, Result, Space, Store, load};
use crate::types::{Seq, SessionId};

const HEAD_KEY: &[u8] = b"x";
const CLIENT_TAG: u8 = b'p';
/// An application that ignores its budget must not overflow a message or the store.
const MAX_OUTCOME_BYTES: usize = MAX_VALUE_BYTES - KIB;

pub struct Executor {
    application: Box<dyn Application>,
    wall_allowance_ms: u64,
    /// Those that the application was made with.
    first_settings: Bytes,
    pub(super) head: ExecutionHead,
    pub(super) revision: u64,
    clients: Clients,
    replies: Replies,
    /// Set once the application's state was seen to hold anything, which spares looking again.
    is_touched: Cell<bool>,
    pub(super) parked: Parked,
    /// The last batch ended a restore, and its checkpoint has not been started.
    pub(super) awaits_adoption: bool,
}

impl Executor {
    pub fn open(genesis: &Genesis, application: Box<dyn Application>, store: &dyn Store) -> Result<Self> {
        let mut executor = Self {
            application,
            wall_allowance_ms: wall_allowance_ms(genesis.first_parameters()),
            first_settings: genesis.first_parameters().application.clone(),
            head: ExecutionHead::default(),
            revision: 0,
            clients: Clients::empty(CLIENT_TAG),
            replies: Replies::default(),
            is_touched: Cell::new(false),
            parked: Parked::new(),
            awaits_adoption: false,
        };
        executor.reload(store)?;
        Ok(executor)
    }

    /// Takes up whatever state the store holds now.
    pub fn reload(&mut self, store: &dyn Store) -> Result<()> {
        let head = load(store.state(Space::Protocol), HEAD_KEY)?.unwrap_or_default();
        if std::mem::replace(&mut self.head, head).settings != self.head.settings {
            self.application.set_settings(self.head.settings.as_ref().unwrap_or(&self.first_settings));
        }
        (self.awaits_adoption, self.is_touched) = (false, Cell::new(false));
        self.parked.close_gates();
        self.application.set_level(self.level());
        self.replies = Replies::load(store.state(Space::Protocol))?;
        self.clients = Clients::load(store.state(Space::Protocol), CLIENT_TAG)?;
        self.revision = self.application.revision(store.state(Space::Application))?;
        Ok(())
    }

    pub fn application(&self) -> &dyn Application {
        &*self.application
    }

    pub fn seq(&self) -> Seq {
        Seq(self.head.seq)
    }

    /// The level of the last batch.
    pub fn level(&self) -> Level {
        Level::new(self.head.level)
    }

    pub fn is_blank(&self) -> bool {
        self.head.seq == 0
    }

    pub fn client(&self, key: &PublicKey) -> Option<&Client> {
        self.clients.get(key)
    }

    pub fn last_reply(&self, store: &dyn Store, session: SessionId) -> Result<Option<Reply>> {
        Replies::last(store.state(Space::Protocol), session)
    }

    fn remember(&mut self, store: &mut dyn Store, request: (SessionId, u64), outcome: Option<Outcome>) -> Result<()> {
        let weighed_at = self.level().has(Rule::ReplyBudget).then(|| self.seq());
        self.replies.keep(store.state_mut(Space::Protocol), request, outcome, weighed_at)
    }

    /// The agreement group has dropped duplicates and judged every session, so each step is simply carried out.
    pub fn apply(&mut self, store: &mut dyn Store, execute: Execute, routes: &Routes, out: &mut Outbox) -> Result<()> {
        if std::mem::replace(&mut self.head.level, execute.level) != execute.level {
            self.application.set_level(self.level());
        }
        let allowance_ms = if self.level().has(Rule::Stamps) { execute.allowance_ms } else { self.wall_allowance_ms };
        let clock = Clock { elapsed_ms: execute.elapsed_ms, allowance_ms };
        if let Some(restore) = self.head.restore.as_ref().filter(|_| self.has_just_restored()) {
            self.application.restored(store.state_mut(Space::Application), clock, &restore.options)?;
        }
        (self.head.seq, self.head.time_ms) = (execute.seq, execute.time_ms);
        self.application.tick(store.state_mut(Space::Application), clock)?;
        for step in execute.steps.into_iter().filter_map(|step| step.kind) {
            match step {
                step::Kind::Run(request) => self.run(store, clock, request, routes, out)?,
                step::Kind::Settle(reply) => {
                    let Some(session) = SessionId::parse(&reply.session) else { continue };
                    self.remember(store, (session, reply.counter), reply.outcome.clone())?;
                    routes.reply(session, reply, out);
                }
                step::Kind::Reject(reply) => {
                    SessionId::parse(&reply.session)
                        .into_iter()
                        .for_each(|session| routes.reply(session, reply.clone(), out));
                }
                step::Kind::EvictSession(session) => {
                    let Some(session) = SessionId::parse(&session) else { continue };
                    self.replies.forget(store.state_mut(Space::Protocol), session);
                    self.clients.raise_floor(store.state_mut(Space::Protocol), session);
                }
                step::Kind::PutClient(client) => self.clients.put(store.state_mut(Space::Protocol), &client),
                step::Kind::Restore(restore) => {
                    self.awaits_adoption = restore.ended_seq != 0;
                    self.head.restore = (!restore.digest.is_empty()).then(|| detach_message(&restore));
                }
                step::Kind::Settings(settings) => {
                    self.application.set_settings(self.head.settings.insert(detach(&settings)))
                }
                step::Kind::ForgetClient(key) => {
                    PublicKey::parse(&key)
                        .into_iter()
                        .for_each(|key| self.clients.forget(store.state_mut(Space::Protocol), &key));
                }
            }
        }
        if execute.checkpoint {
            store.state_mut(Space::Protocol).put(HEAD_KEY, encode(&self.head));
        }
        let revision = self.application.revision(store.state(Space::Application))?;
        // Waiting reads are answered batch by batch, so that all replicas answer them at the same revision.
        if std::mem::replace(&mut self.revision, revision) != revision {
            self.answer_parked(store, out)?;
        }
        Ok(())
    }

    fn run(
        &mut self,
        store: &mut dyn Store,
        clock: Clock,
        request: Request,
        routes: &Routes,
        out: &mut Outbox,
    ) -> Result<()> {
        let Some(session) = SessionId::parse(&request.session) else { return Ok(()) };
        let no_rights = Rights::default();
        let rights = self.client(&session.client).and_then(|client| client.rights.as_ref()).unwrap_or(&no_rights);
        let is_read = request.kind() == RequestKind::Read;
        let outcome = if is_read {
            let revision = self.application.revision(store.state(Space::Application))?;
            Some(self.read(store, revision, rights, &request.operations)?)
        } else {
            let state = store.state_mut(Space::Application);
            let (mut results, mut budget) = (Vec::with_capacity(request.operations.len()), WRITE_RESULT_BUDGET);
            for operation in &request.operations {
                let result = self.application.execute(state, clock, Caller { rights, budget }, operation)?;
                budget = budget.saturating_sub(result.len());
                results.push(result);
            }
            let outcome = Outcome::from(Results { revision: self.application.revision(state)?, results });
            Some(outcome).filter(|outcome| outcome.encoded_len() <= MAX_OUTCOME_BYTES)
        };
        self.remember(store, (session, request.counter), outcome.as_ref().filter(|_| !is_read).cloned())?;
        routes.reply(session, Reply { session: session.to_bytes(), counter: request.counter, outcome }, out);
        Ok(())
    }

    pub(super) fn read(
        &self,
        store: &dyn Store,
        revision: u64,
        rights: &Rights,
        operations: &[Bytes],
    ) -> Result<Outcome> {
        let (mut results, mut bytes) = (Vec::with_capacity(operations.len()), 0);
        for operation in operations {
            let caller = Caller { rights, budget: READ_RESULT_BUDGET.saturating_sub(bytes) };
            let Some(result) = self.application.query(store.state(Space::Application), revision, caller, operation)?
            else {
                return Ok(
                    Refusal::new(RefusalCode::RevisionGone, format!("revision {revision} is no longer kept")).into()
                );
            };
            bytes += result.len();
            if bytes > MAX_OUTCOME_BYTES {
                return Ok(
                    Refusal::new(RefusalCode::Invalid, "the results are too large for one reply; read less").into()
                );
            }
            results.push(result);
        }
        Ok(Results { revision, results }.into())
    }

    pub fn report(&self, store: &dyn Store, status: &mut ReplicaStatus) -> Result<()> {
        let gauges = self.application.gauges(store.state(Space::Application))?;
        status.gauges = gauges.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
        (status.revision, status.time_ms) = (self.revision, self.head.time_ms);
        if !self.is_touched.get() {
            store.state(Space::Application).scan(
                (Bound::Unbounded, Bound::Unbounded),
                Direction::Forward,
                &mut |_, _| {
                    self.is_touched.set(true);
                    Ok(ControlFlow::Break(()))
                },
            )?;
        }
        status.untouched = !self.is_touched.get() && !self.is_blank() && !self.awaits_adoption;
        status.restoring |= self.is_restoring();
        Ok(())
    }
}
