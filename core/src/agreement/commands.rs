//! Admin commands, judged in sequence order.

use bytes::Bytes;
use prost::Message;
use spider_proto::{
    Client, Command, CommandDone, FirstCommand, Outcome, Refusal, RefusalCode, Registry, RequestKind, Results, command,
    step,
};

use super::audit;
use super::ledger::{Ledger, Verdicts};
use crate::application::Application;
use crate::crypto::{PublicKey, encode};
use crate::level::{Level, Rule};
use crate::registry::{check_manages, reads_everything};
use crate::request::Request;
use crate::storage::{Result, State};
use crate::types::Seq;

/// Bounds the steps that one command adds to a batch.
const MAX_FORGOTTEN_AT_ONCE: usize = 32;
/// The keys of revoked clients that have left the table.
const REVOKED_TAG: u8 = b'v';

/// A command's result, or why it was refused.
type Answer = std::result::Result<Bytes, Refusal>;

pub fn outcome(answer: Answer) -> Outcome {
    answer.map_or_else(Outcome::from, |result| Results { revision: 0, results: vec![result] }.into())
}

/// Level 1 digests this text, and gives it to every later command but a raise that succeeds.
fn unknown() -> Refusal {
    Refusal::new(RefusalCode::Invalid, "this release does not know the command")
}

fn revoked_key(key: &[u8]) -> Vec<u8> {
    [&[REVOKED_TAG], key].concat()
}

/// At level 1, exactly what the first release makes of the bytes or, if that is nothing, a raise.
fn decode(operation: &Bytes, level: Level) -> Option<command::Kind> {
    let newest = |bytes| Command::decode(bytes).ok()?.kind;
    if level.has(Rule::LaterCommands) {
        return newest(operation.clone());
    }
    let first = newest(encode(&FirstCommand::decode(operation.clone()).ok()?));
    first.or_else(|| newest(operation.clone()).filter(|kind| matches!(kind, command::Kind::RaiseLevel(_))))
}

impl Ledger {
    pub(super) fn decode(&self, request: &Request) -> Option<command::Kind> {
        decode(request.body.operations.first().filter(|_| request.kind == RequestKind::Command)?, self.level())
    }

    /// Returns the outcome, and whether it is kept for a retransmission. A description is large, and safe to ask again.
    pub(super) fn run_command(
        &mut self,
        state: &mut dyn State,
        by: &Client,
        request: &Request,
        application: &dyn Application,
        verdicts: &mut Verdicts,
    ) -> Result<(Outcome, bool)> {
        let Some(command) = self.decode(request) else { return Ok((unknown().into(), true)) };
        let answer = self.carry_out(state, by, command.clone(), application, verdicts)?;
        audit::log(self.seq() + 1, by, &command, answer.as_ref().err());
        Ok((outcome(answer), !matches!(command, command::Kind::Describe(_))))
    }

    fn carry_out(
        &mut self,
        state: &mut dyn State,
        by: &Client,
        command: command::Kind,
        application: &dyn Application,
        verdicts: &mut Verdicts,
    ) -> Result<Answer> {
        use command::Kind;
        let (seq, history_start) = (self.seq() + 1, Seq(self.head.history_start));
        let done = match command {
            Kind::Describe(_) => return Ok(self.describe(by)),
            Kind::BeginRestore(digest) => return Ok(self.begin_restore(by, &digest, None, verdicts)),
            Kind::BeginUntouched(begin) => return Ok(self.begin_restore(by, &begin.digest, Some(begin.seq), verdicts)),
            Kind::EndRestore(end) => return Ok(self.end_restore(by, &end, verdicts)),
            Kind::CancelRestore(_) => self.cancel_restore(by, verdicts),
            Kind::ProposeEra(era) => self.propose_era(state, by, era, application)?,
            Kind::CancelEra(number) => self.cancel_era(by, number),
            Kind::RaiseLevel(raise) => self.raise_level(by, &raise).then_some(()).ok_or_else(unknown),
            Kind::AddGroup(group) => {
                // The checkpoint lets even an idle cluster admit the group.
                self.groups
                    .add(state, &self.genesis, (by, seq), group)?
                    .map(|is_new| verdicts.execute.checkpoint |= is_new)
            }
            Kind::RemoveGroup(command) => {
                self.groups.check_remove(by, &command, self.replayable_from(history_start)).map(|group| {
                    group.into_iter().for_each(|group| self.forget_proofs(state, group));
                    if group.is_some_and(|group| self.groups.remove(group, history_start)) {
                        (self.head.data_since, self.head.written, verdicts.execute.checkpoint) = (seq.0, false, true);
                        self.head.restore = None;
                    }
                })
            }
            Kind::PutClient(client)
                if self.is_revoked(state, &client.key)? && check_manages(by, &by.region).is_ok() =>
            {
                let message = "this key belonged to a client that was removed, and never works again; make a new one";
                Err(Refusal::new(RefusalCode::KeyUsed, message))
            }
            Kind::PutClient(client) => self.add_client(state, by, client, verdicts),
            Kind::RemoveClient(command) => self.clients.check_remove(by, &command.name).map(|revoked| {
                revoked.into_iter().for_each(|revoked| self.put_client(state, &revoked, verdicts));
            }),
            Kind::SetAddress(member) => self.groups.set_address(&self.genesis, by, member),
            Kind::SetZ(command) => check_manages(by, "").map(|()| self.groups.z = command.z),
            Kind::Checkpoint(_) if reads_everything(by) => {
                // A backup of a store that waits for its data would pass for a good one.
                self.check_not_restoring().map(|()| verdicts.execute.checkpoint = true)
            }
            Kind::Checkpoint(_) => {
                let message = format!("client {:?} needs read access to every key for this", by.name);
                Err(Refusal::new(RefusalCode::PermissionDenied, message))
            }
        };
        Ok(done.map(|()| encode(&CommandDone { seq: seq.0 })))
    }

    fn is_revoked(&self, state: &dyn State, key: &[u8]) -> Result<bool> {
        let Some(parsed) = PublicKey::parse(key).filter(|_| self.level().has(Rule::LastingRevocation)) else {
            return Ok(false);
        };
        Ok(self.clients.get(&parsed).is_some_and(|client| client.revoked) || state.get(&revoked_key(key))?.is_some())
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
                if self.level().has(Rule::LastingRevocation) {
                    state.put(&revoked_key(&key.0), Bytes::new());
                }
                verdicts.push(step::Kind::ForgetClient(key.to_bytes()));
            }
        }
        self.put_client(state, &client, verdicts);
        Ok(())
    }

    /// A region's admin sees only its region's clients.
    pub(super) fn describe(&self, by: &Client) -> Answer {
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
            level: self.level().to_field(),
            disputes: self.head.disputes.clone(),
            era: self.genesis.era(),
            change: self.head.change.clone(),
        }))
    }
}

#[cfg(test)]
mod tests {
    use spider_proto::{Empty, RaiseLevel};

    use super::*;

    #[test]
    fn level_1_skips_later_fields_as_the_first_release_does() {
        let (old, new) = (command::Kind::Checkpoint(Empty {}), command::Kind::CancelRestore(Empty {}));
        let raise = command::Kind::RaiseLevel(RaiseLevel::default());
        let bytes = |kind: &command::Kind| encode(&Command::from(kind.clone()));
        let read = |parts: &[&[u8]]| [Level::FIRST, Level::NEWEST].map(|level| decode(&parts.concat().into(), level));
        assert_eq!(read(&[&bytes(&new)]), [None, Some(new.clone())]);
        assert_eq!(read(&[&bytes(&raise)]), [Some(raise.clone()), Some(raise.clone())]);
        assert_eq!(read(&[&bytes(&old), &bytes(&raise)]), [Some(old.clone()), Some(raise)]);
        let raise_as_a_number = [11 << 3, 1];
        assert_eq!(read(&[&bytes(&old), &raise_as_a_number]), [Some(old), None]);
    }
}
