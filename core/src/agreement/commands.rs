//! Admin commands, judged in sequence order.

use bytes::Bytes;
use prost::Message;
use spider_proto::{
    Client, Command, CommandDone, Outcome, Refusal, RefusalCode, Registry, RequestKind, Results, command, step,
};

use super::entry::Entry;
use super::ledger::{Ledger, Verdicts};
use crate::crypto::{PublicKey, encode};
use crate::registry::{check_manages, reads_everything, standing};
use crate::request::Request;
use crate::storage::{Result, State};
use crate::types::Seq;

/// Bounds the steps that one command adds to a batch.
const MAX_FORGOTTEN_AT_ONCE: usize = 32;

fn decode(request: &Request) -> Option<command::Kind> {
    let operation = request.body.operations.first().filter(|_| request.kind == RequestKind::Command)?;
    Command::decode(operation.clone()).ok()?.kind
}

fn outcome(result: std::result::Result<Bytes, Refusal>) -> Outcome {
    result.map_or_else(Outcome::from, |result| Results { revision: 0, results: vec![result] }.into())
}

impl Ledger {
    /// Returns the outcome, and whether it is kept for a retransmission. A description is large, and safe to ask again.
    pub(super) fn run_command(
        &mut self,
        state: &mut dyn State,
        by: &Client,
        request: &Request,
        verdicts: &mut Verdicts,
    ) -> Result<(Outcome, bool)> {
        use command::Kind;
        let (seq, history_start) = (self.seq() + 1, Seq(self.head.history_start));
        let done = match decode(request) {
            None | Some(Kind::RaiseLevel(_) | Kind::CancelRestore(_) | Kind::BeginUntouched(_)) => {
                Err(Refusal::new(RefusalCode::Invalid, "this release does not know the command"))
            }
            Some(Kind::Describe(_)) => return Ok((outcome(self.describe(by)), false)),
            Some(Kind::BeginRestore(digest)) => return Ok((outcome(self.begin_restore(by, &digest, verdicts)), true)),
            Some(Kind::EndRestore(end)) => return Ok((outcome(self.end_restore(by, &end, verdicts)), true)),
            Some(Kind::AddGroup(group)) => {
                // The checkpoint lets even an idle cluster admit the group.
                self.groups
                    .add(state, &self.genesis, (by, seq), group)?
                    .map(|is_new| verdicts.execute.checkpoint |= is_new)
            }
            Some(Kind::RemoveGroup(command)) => self.groups.check_remove(by, &command, history_start).map(|group| {
                if group.is_some_and(|group| self.groups.remove(group, history_start)) {
                    (self.head.data_since, self.head.written, verdicts.execute.checkpoint) = (seq.0, false, true);
                    self.head.restore = None;
                }
            }),
            Some(Kind::PutClient(client)) => self.add_client(state, by, client, verdicts),
            Some(Kind::RemoveClient(command)) => self.clients.check_remove(by, &command.name).map(|revoked| {
                revoked.into_iter().for_each(|revoked| self.put_client(state, &revoked, verdicts));
            }),
            Some(Kind::SetAddress(member)) => self.groups.set_address(&self.genesis, by, member),
            Some(Kind::SetZ(command)) => check_manages(by, "").map(|()| self.groups.z = command.z),
            Some(Kind::Checkpoint(_)) if reads_everything(by) => {
                // A backup of a store that waits for its data would pass for a good one.
                self.check_not_restoring().map(|()| verdicts.execute.checkpoint = true)
            }
            Some(Kind::Checkpoint(_)) => {
                let message = format!("client {:?} needs read access to every key for this", by.name);
                Err(Refusal::new(RefusalCode::PermissionDenied, message))
            }
        };
        Ok((outcome(done.map(|()| encode(&CommandDone { seq: seq.0 }))), true))
    }

    /// Revoked clients stay for their clear refusals, until their room is needed.
    fn add_client(
        &mut self,
        state: &mut dyn State,
        by: &Client,
        wanted: Client,
        verdicts: &mut Verdicts,
    ) -> std::result::Result<(), Refusal> {
        let client = self.clients.check_put(by, wanted, self.seq())?;
        if !self.clients.has_room(&client, |_, _| true) {
            let spent = self.clients.iter().filter(|(key, other)| other.revoked && self.sessions.count(key) == 0);
            let spent: Vec<PublicKey> = spent.map(|(key, _)| *key).take(MAX_FORGOTTEN_AT_ONCE).collect();
            if !self.clients.has_room(&client, |key, _| !spent.contains(key)) {
                return Err(Refusal::new(RefusalCode::RegistryFull, "the registry is full; remove some clients first"));
            }
            for key in spent {
                self.clients.forget(state, &key);
                verdicts.push(step::Kind::ForgetClient(key.to_bytes()));
            }
        }
        self.put_client(state, &client, verdicts);
        Ok(())
    }

    /// A region's admin sees only its region's clients.
    fn describe(&self, by: &Client) -> std::result::Result<Bytes, Refusal> {
        check_manages(by, &by.region)?;
        let clients = self.clients.iter().map(|(_, client)| client);
        Ok(encode(&Registry {
            directory: Some(self.groups.directory().clone()),
            progress: self.groups.iter().map(|(_, progress)| *progress).collect(),
            clients: clients
                .filter(|client| !client.revoked && check_manages(by, &client.region).is_ok())
                .cloned()
                .collect(),
            restoring: self.check_not_restoring().is_err(),
            z: self.groups.z,
            seq: self.head.seq,
            history_start: self.head.history_start,
            ..Registry::default()
        }))
    }

    /// Whether the entry may be ordered while the history is full: a new proof, or a removal that would succeed.
    pub fn relieves(&self, entry: &Entry) -> bool {
        let removes = |request: &Request| {
            let command::Kind::RemoveGroup(command) = decode(request)? else { return None };
            let by = self.admit(request).and(standing(self.clients.get(&request.session.client))).ok()?;
            self.groups.check_remove(by, &command, Seq(self.head.history_start)).ok()?
        };
        self.is_pending(entry)
            && match entry {
                Entry::Proof(_) => true,
                Entry::Request(request) => removes(request).is_some(),
                Entry::Rejoin(..) => false,
            }
    }
}
