//! Restoring a backup into a new cluster over the network, with the messages that `spider restore` sends.

use std::collections::BTreeSet;

use spider_core::backup::can_convince;
use spider_core::crypto::Digest;
use spider_core::level::Rule;
use spider_core::proto::command::Kind as Command;
use spider_core::proto::message::Kind;
use spider_core::proto::{Basis, BeginUntouched, Empty, Piece, Refusal, RefusalCode, Restore};

use super::Backup;
use super::courier::Courier;
use crate::checkers::violation;
use crate::operation::{Answer, CallId, Key, Operation};
use crate::world::{Actor, NodeId, World};

/// So small that most files take several.
const PIECE_BYTES: usize = 700;

/// The load starts as soon as it can no longer write to the empty cluster.
pub fn restore(world: &mut World, backup: &Backup, client: NodeId, mut load: Vec<Box<dyn Actor>>) {
    let (admin, digest, start) = (world.admin, backup.manifest.id().digest.to_bytes(), world.next_call());
    let mut upload = Upload { backup, courier: Courier::new(), complete: BTreeSet::new(), certified: 0 };
    if !world.config.hosts_application() {
        let has_active = |world: &mut World| world.describe(admin).directory?.groups.pop_if(|group| group.active);
        world.retry("a group is active", has_active);
    }
    if world.level.has(Rule::LaterCommands) && world.dice.percent(40) {
        upload.begin_and_cancel(world, client);
    }
    let untouched_at =
        (world.level.has(Rule::LaterCommands) && world.dice.percent(30)).then(|| world.describe(admin).seq);
    world.checkers.history.restore(&backup.snapshot);
    let ended: Restore = world.retry("the restore ends", |world| {
        let begin = match untouched_at {
            Some(seq) => Command::BeginUntouched(BeginUntouched { digest: digest.clone(), seq }),
            None => Command::BeginRestore(digest.clone()),
        };
        let (call, outcome) = upload.command(world, begin);
        world.expect_done::<Restore>(call, outcome);
        if !world.has_stray_command(start) {
            world.employ_all(std::mem::take(&mut load));
        }
        world.until("a group has the files of the restore", |world| upload.serve(world).has_group(world));
        match upload.command(world, Command::EndRestore(Restore { digest: digest.clone(), ..Restore::default() })) {
            (_, Err(_)) if world.has_stray_command(start) => None,
            (call, outcome) => Some(world.expect_done(call, outcome)),
        }
    });
    world.employ_all(load);
    world.until("the restored state is certified", |world| upload.serve(world).certified > ended.ended_seq);
    // A liar may have claimed the files in one of the two groups that it takes, and then the admin runs it again.
    // At level 1, the admin must also see to it that the only group with the files is not removed.
    if world.era.parameters().checkpoint_witnesses > 1 || !world.level.has(Rule::RestoredCopy) {
        world.until("every replica has the restored state", |world| {
            let members = upload.serve(world).courier.members(world);
            let has_it = |id| world.status(id).is_some_and(|status| status.checkpoint_seq > ended.ended_seq);
            members.into_iter().all(|id| !world.is_correct(id) || has_it(id))
        });
    }
    world.close_mailbox();
    let other = Command::BeginRestore(Digest::of(b"another backup").to_bytes());
    world.expect_refusal(admin, other, Some(RefusalCode::NotEmpty));
    let again: Restore = world.order(admin, Command::EndRestore(Restore { digest, ..Restore::default() }));
    if again != ended {
        violation!(Verdicts, "a restore that ended at {} ends again at {}", ended.ended_seq, again.ended_seq);
    }
    if world.level.has(Rule::LaterCommands) {
        world.expect_refusal(admin, Command::CancelRestore(Empty {}), Some(RefusalCode::NotEmpty));
    }
    // A group that lags would go on refusing.
    world.retry("clients are let in", |world| world.persist(client, Operation::Get(Key::Register(0))).1.ok());
    world.checkers.tally.add("restores", 1);
}

struct Upload<'a> {
    backup: &'a Backup,
    courier: Courier,
    /// The replicas that say that they have every file.
    complete: BTreeSet<NodeId>,
    /// The newest checkpoint that a group has certified.
    certified: u64,
}

impl Upload<'_> {
    fn begin_and_cancel(&mut self, world: &mut World, client: NodeId) {
        let (start, digest) = (world.next_call(), self.backup.manifest.id().digest.to_bytes());
        let (call, outcome) = self.command(world, Command::BeginRestore(digest));
        world.expect_done::<Restore>(call, outcome);
        let while_files_travel = world.dice.millis(0..600);
        world.try_until(while_files_travel, |world| self.serve(world).has_group(world));
        world.carry_out(world.admin, Command::CancelRestore(Empty {}));
        self.complete.clear();
        let (_, read) = world.persist(client, Operation::Get(Key::Register(0)));
        if read != Ok(Answer::Value(None)) && !world.has_stray_command(start) {
            violation!(Backups, "a read after a cancelled restore ends with {read:?}");
        }
        world.take_mail();
        world.checkers.tally.add("restores cancelled", 1);
    }

    /// Files are served meanwhile, since replicas that wait for them may be holding up the order.
    fn command(&mut self, world: &mut World, command: Command) -> (CallId, Result<Answer, Refusal>) {
        world.persist_while(world.admin, Operation::Command(command), |world| _ = self.serve(world))
    }

    fn has_group(&self, world: &World) -> bool {
        let is_complete = |key: &_| world.find(key).is_some_and(|id| self.complete.contains(&id));
        can_convince(&world.era, &self.courier.groups, is_complete)
    }

    fn serve(&mut self, world: &mut World) -> &Self {
        if self.courier.is_due(world) {
            self.courier.broadcast(world, Kind::OfferRestore(self.backup.manifest.id().digest.to_bytes()));
            self.courier.broadcast(world, Kind::AskCheckpoint(self.certified));
        }
        for (from, letter) in world.take_mail() {
            match letter {
                Kind::RestoreNeeds(needs) if needs.finished || needs.missing == Some(0) => {
                    self.complete.insert(from);
                }
                // Each file is answered with the next needs, so sending more than one would multiply them.
                Kind::RestoreNeeds(needs) => {
                    let wanted = world.dice.pick_any(&needs.digests).and_then(|digest| Digest::parse(&digest));
                    wanted.into_iter().for_each(|digest| self.send(world, from, digest));
                }
                Kind::Checkpoint(claim) => {
                    let origin = self.courier.check(world, claim, Basis::Stable);
                    self.certified = self.certified.max(origin.map_or(0, |origin| origin.id.seq.0));
                }
                _ => {}
            }
        }
        self
    }

    fn send(&self, world: &mut World, to: NodeId, digest: Digest) {
        // A faulty replica could keep asking, and with every copy of a message.
        let Some(file) = self.backup.files.get(&digest).filter(|_| world.is_correct(to) || world.dice.percent(50))
        else {
            return;
        };
        // As if the backup had been damaged since it was verified.
        let file = if world.dice.percent(3) { file.slice(1..) } else { file.clone() };
        let size = world.dice.pick(&[PIECE_BYTES, file.len()]);
        for start in (0..file.len()).step_by(size) {
            let end = file.len().min(start + size);
            let (offset, data, last) = (start as u64, file.slice(start..end), end == file.len());
            world.post(to, Kind::Piece(Piece { digest: digest.to_bytes(), offset, data, last }));
        }
    }
}
