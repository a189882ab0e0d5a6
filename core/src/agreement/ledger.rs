//! The agreement group's replicated state, and the verdicts that it passes on ordered batches.
//!
//! Everything here is a function of the ordered batches alone, so every correct replica comes to the same verdicts.

use prost::Message;
use spider_proto::{
    AgreementHead, AgreementSession, Execute, Outcome, Refusal, Rejoin, Rejoined, Reply, RequestKind, Step, step,
};

use super::batching::Parsed;
use super::clock;
use super::entry::Entry;
use super::history::History;
use super::proofs::Proofs;
use super::sessions::Sessions;
use crate::application::Application;
use crate::crypto::{Signer, encode};
use crate::genesis::Genesis;
use crate::level::Rule;
use crate::outbox::detach_message;
use crate::refusal::to_store;
use crate::registry::{Clients, Groups, admit_session, standing};
use crate::request::Request;
use crate::storage::{Result, Space, State, StorageError, Store, load};
use crate::types::{Counter, Seq, SessionId};

const HEAD_KEY: &[u8] = b"a";
const CLIENT_TAG: u8 = b'c';
/// Each rejoin costs a checkpoint and perhaps a view change, so a faulty replica gets only one in this many heartbeats.
const REJOIN_PAUSE_HEARTBEATS: u64 = 5;
const MAX_EVICTIONS_PER_BATCH: usize = 256;

/// What one batch comes to.
#[derive(Debug, Default)]
pub struct Verdicts {
    pub execute: Execute,
    /// Replies to commands, which the agreement replicas give themselves.
    pub replies: Vec<(SessionId, Reply)>,
}

impl Verdicts {
    pub(super) fn push(&mut self, step: step::Kind) {
        self.execute.steps.push(step.into());
    }
}

pub struct Ledger {
    /// As of the era that the state is in, and of the one that is proposed.
    pub(super) genesis: Genesis,
    pub(super) next: Option<Genesis>,
    pub(super) signer: Signer,
    pub head: AgreementHead,
    pub groups: Groups,
    pub clients: Clients,
    pub sessions: Sessions,
    pub proofs: Proofs,
    pub(super) history: History,
}

impl Ledger {
    pub fn load(genesis: &Genesis, signer: &Signer, store: &dyn Store) -> Result<Self> {
        let state = store.state(Space::Protocol);
        let first = || {
            let rejoined = vec![Rejoined::default(); genesis.first().quorums().size()];
            AgreementHead { history_start: 1, rejoined, ..AgreementHead::default() }
        };
        let head: AgreementHead = detach_message(&load(state, HEAD_KEY)?.unwrap_or_else(first));
        let under =
            |era| genesis.under(era).map_err(|error| StorageError::Damaged(format!("an era of the state: {error}")));
        let mut ledger = Self {
            genesis: head.era.as_ref().map_or_else(|| Ok(genesis.first()), under)?,
            next: head.change.as_ref().and_then(|change| change.next.as_ref()).map(under).transpose()?,
            signer: signer.clone(),
            head,
            groups: Groups::load(state)?,
            clients: Clients::load(state, CLIENT_TAG)?,
            sessions: Sessions::load(state)?,
            proofs: Proofs::load(state)?,
            history: History::load(state)?,
        };
        if ledger.seq() == Seq(0) {
            // A release that knows no levels has begun its history at the first, whatever the genesis says.
            ledger.start_at(genesis.level().min(store.level()));
        }
        Ok(ledger)
    }

    pub fn seq(&self) -> Seq {
        Seq(self.head.seq)
    }

    pub fn is_full(&self) -> bool {
        self.head.full_since != 0
    }

    /// Whether the leader orders a batch for this slot at once, be it empty.
    pub fn must_fill(&self, seq: Seq) -> bool {
        seq.0 <= self.head.fill_to.max(self.head.raise.map_or(0, |raise| raise.after_seq)) || self.needs_filler(seq)
    }

    /// Whether any replica can execute a client's request.
    pub fn holds_data(&self) -> bool {
        self.genesis.hosts_application() || self.groups.has_active()
    }

    pub fn is_used(&self, session: &SessionId, counter: Counter) -> bool {
        self.sessions.get(session).is_some_and(|open| counter.0 <= open.counter)
    }

    /// Whether ordering the entry now would do anything.
    pub fn is_pending(&self, entry: &Entry) -> bool {
        match entry {
            Entry::Request(request) => {
                let can_run = request.kind == RequestKind::Command || self.holds_data();
                can_run && !self.is_used(&request.session, request.counter)
            }
            Entry::Proof(proof) => self.is_new_proof(proof),
            Entry::Rejoin(rejoin, _) => self.is_due_rejoin(rejoin),
            Entry::Ready(key, ready, _) => self.is_new_ready(key, ready),
        }
    }

    fn is_due_rejoin(&self, rejoin: &Rejoin) -> bool {
        let last = &self.head.rejoined[rejoin.replica as usize];
        let pause = REJOIN_PAUSE_HEARTBEATS * self.genesis.parameters().heartbeat_ms;
        rejoin.epoch == last.epoch + 1 && (last.epoch == 0 || last.elapsed_ms + pause <= self.head.elapsed_ms)
    }

    /// Applies the next batch, which had this many bytes. The signatures of its entries must hold.
    pub fn apply(
        &mut self,
        state: &mut dyn State,
        batch: Parsed,
        bytes: usize,
        application: &dyn Application,
    ) -> Result<Verdicts> {
        let (mut verdicts, Parsed { time_ms, stamp_ms, entries }) = (Verdicts::default(), batch);
        let (genesis, head) = (self.genesis.clone(), &mut self.head);
        if let Some(stamp_ms) = stamp_ms {
            head.elapsed_ms = head.elapsed_ms.max(stamp_ms);
            // The label may go back, or one wrong clock would misdate all that follows. A gap's filler has none.
            head.time_ms = if time_ms == 0 { head.time_ms } else { time_ms };
        } else {
            head.elapsed_ms += time_ms.saturating_sub(head.time_ms).min(genesis.parameters().heartbeat_ms);
            head.time_ms = head.time_ms.max(time_ms);
        }
        head.unmarked_batch_bytes += bytes as u64;
        if head.seq == 0 {
            self.put_client(state, &Clients::first_admin(genesis.admin()), &mut verdicts);
        }
        if self.begins_era(self.seq() + 1) {
            verdicts.execute.checkpoint = true;
            verdicts.execute.steps.extend(self.settings_step().map(Step::from));
        }
        for entry in entries {
            match entry {
                _ if !self.is_pending(&entry) => {}
                Entry::Request(request) => self.judge_request(state, request, application, &mut verdicts)?,
                Entry::Ready(key, ready, _) => self.take_ready(&key, &ready),
                Entry::Proof(proof) => self.take_proof(state, proof),
                Entry::Rejoin(rejoin, _) => {
                    let (seq, elapsed_ms) = (self.head.seq + 1, self.head.elapsed_ms);
                    self.head.rejoined[rejoin.replica as usize] =
                        Rejoined { epoch: rejoin.epoch, nonce: rejoin.nonce, seq, elapsed_ms };
                    self.head.fill_to = seq + genesis.parameters().pipeline;
                }
            }
        }
        let idle_before = self.head.elapsed_ms.saturating_sub(genesis.parameters().session_idle_ms);
        for _ in 0..MAX_EVICTIONS_PER_BATCH {
            let Some(idle) = self.sessions.idle_before(idle_before) else { break };
            self.evict(state, idle, &mut verdicts);
        }
        self.seal_if_ready(state);
        self.finish(state, &mut verdicts.execute);
        Ok(verdicts)
    }

    /// Whether the request's session is open or may open.
    pub fn admit(&self, request: &Request) -> std::result::Result<(), Refusal> {
        match self.sessions.get(&request.session) {
            Some(_) => Ok(()),
            None => admit_session(self.clients.get(&request.session.client), request.session, self.seq()),
        }
    }

    fn judge_request(
        &mut self,
        state: &mut dyn State,
        request: Request,
        application: &dyn Application,
        verdicts: &mut Verdicts,
    ) -> Result<()> {
        let (session, is_command) = (request.session, request.kind == RequestKind::Command);
        let level = self.level();
        if let Err(refusal) = self.admit(&request) {
            let reply = request.reply(Some(to_store(refusal.into(), level)));
            if is_command {
                verdicts.replies.push((session, reply))
            } else {
                verdicts.push(step::Kind::Reject(reply))
            }
            return Ok(());
        }
        let last_used = self.sessions.get(&session).map(|open| open.used_elapsed_ms);
        let quota = self.genesis.parameters().sessions_per_client;
        if let Some(victim) = last_used.is_none().then(|| self.sessions.victim(&session.client, quota)).flatten() {
            self.evict(state, victim, verdicts);
        }
        let client = standing(self.clients.get(&session.client));
        // A revoked client cannot keep its sessions alive.
        let used_elapsed_ms = last_used.filter(|_| client.is_err()).unwrap_or(self.head.elapsed_ms);
        let mut record = AgreementSession { counter: request.counter.0, used_elapsed_ms, outcome: None };
        if is_command {
            let (outcome, is_kept): (Outcome, bool) = match client.cloned() {
                Ok(client) => self.run_command(state, &client, &request, application, verdicts)?,
                Err(refusal) => (refusal.into(), true),
            };
            record.outcome = is_kept.then(|| to_store(outcome.clone(), level));
            verdicts.replies.push((session, request.reply(Some(outcome))));
        } else if let Err(refusal) = client.and_then(|_| self.check_not_restoring()) {
            verdicts.push(step::Kind::Settle(request.reply(Some(to_store(refusal.into(), level)))));
        } else {
            if request.kind == RequestKind::Write {
                self.note_write();
            }
            verdicts.push(step::Kind::Run(request.body));
        }
        self.sessions.put(state, session, record);
        Ok(())
    }

    fn evict(&mut self, state: &mut dyn State, session: SessionId, verdicts: &mut Verdicts) {
        self.sessions.remove(state, session);
        self.clients.raise_floor(state, session);
        verdicts.push(step::Kind::EvictSession(session.to_bytes()));
    }

    pub(super) fn put_client(&mut self, state: &mut dyn State, client: &spider_proto::Client, verdicts: &mut Verdicts) {
        self.clients.put(state, client);
        verdicts.push(step::Kind::PutClient(client.clone()));
    }

    /// Decides whether the batch ends in a checkpoint, and adds it to the history.
    fn finish(&mut self, state: &mut dyn State, execute: &mut Execute) {
        let (ends_era, settings) = (self.last_seq() == Some(self.seq() + 1), self.settings_step());
        let (limits, holds_data, level, head) =
            (self.genesis.parameters(), self.holds_data(), self.level(), &mut self.head);
        head.seq += 1;
        (execute.seq, execute.time_ms, execute.elapsed_ms) = (head.seq, head.time_ms, head.elapsed_ms);
        if level.has(Rule::Stamps) {
            (execute.elapsed_ms, execute.allowance_ms) =
                clock::for_application(head, self.genesis.first_parameters(), limits);
        }
        execute.level = level.to_field();
        if let Some(raise) = head.raise.as_mut().filter(|raise| raise.after_seq == head.seq) {
            tracing::info!(level = raise.level, "the level is raised");
            (raise.after_elapsed_ms, execute.checkpoint) = (head.elapsed_ms, true);
        }
        execute.checkpoint |= head.seq - head.marked_seq >= limits.checkpoint_batches
            || head.unmarked_bytes + execute.encoded_len() as u64 >= limits.checkpoint_bytes
            || head.unmarked_batch_bytes >= limits.checkpoint_bytes
            || head.elapsed_ms - head.marked_elapsed_ms >= limits.checkpoint_ms
            || head.seq == head.fill_to
            || ends_era;
        if execute.checkpoint && !holds_data {
            let steps = self.clients.iter().map(|(_, client)| step::Kind::PutClient(client.clone()));
            let steps = steps.chain(settings).map(Step::from);
            (execute.reset, execute.steps, head.reset_seq) = (true, steps.collect(), head.seq);
            self.groups.restart_at(Seq(head.seq));
        }
        let span_bytes = head.unmarked_bytes + execute.encoded_len() as u64;
        head.unmarked_bytes = span_bytes;
        if execute.checkpoint {
            (head.marked_seq, head.marked_elapsed_ms) = (head.seq, head.elapsed_ms);
            (head.unmarked_bytes, head.unmarked_batch_bytes) = (0, 0);
        }
        if !self.genesis.hosts_application() {
            self.history.append(state, head, encode(execute), span_bytes);
            let required = self.proofs.required(&self.groups, limits);
            self.history.trim(state, head, &self.groups, required, limits);
            self.proofs.trim(state, head.history_start);
        }
        // Only checkpoints are durable, so what changes with every batch is written only for them.
        if execute.checkpoint {
            state.put(HEAD_KEY, encode(head));
            self.groups.save(state);
        }
    }
}
