//! The agreement group falls silent, and weak reads and backups go on. The other faults must have ended.

use spider_core::level::Rule;
use spider_core::proto::Basis;

use super::take_backup;
use crate::checkers::violation;
use crate::dice::secs;
use crate::operation::{Answer, CallId, Key, Operation};
use crate::world::{NodeId, World};

pub fn read_while_home_is_away(world: &mut World, client: NodeId) {
    world.dismiss_actors();
    world.until_active();
    // A client that has missed the directory cannot ask for it later, unless it starts anew and has seeds.
    let version = world.registry().directory.unwrap_or_default().version;
    world.until("the admin has the directory", |world| {
        world.directory(world.admin).is_some_and(|known| known.version >= version)
    });
    let calls = (0..world.next_call().0).map(CallId);
    let open: Vec<_> = calls.filter(|&call| world.outcome(call).is_none()).collect();
    world.until("the last calls have ended", |world| open.iter().all(|&call| world.outcome(call).is_some()));
    let written = world.put(client);
    let acknowledged = world.record(written).revision;
    let correct = world.correct_replicas();
    world.until_caught_up(&correct);

    let home = world.agreement();
    home.iter().for_each(|&id| world.freeze(id));
    let pause = world.dice.millis(0..3000);
    world.run_for(pause);
    go_on_without(world, &home, client, acknowledged);
    home.into_iter().for_each(|id| world.thaw(id));
}

fn go_on_without(world: &mut World, home: &[NodeId], client: NodeId, acknowledged: u64) {
    if !read(world, client, acknowledged) {
        return;
    }
    if world.level.has(Rule::StoredTail) {
        for id in world.correct_replicas().into_iter().filter(|id| !home.contains(id)) {
            world.stop(id);
            world.restart(id);
            world.until("it serves again", |world| world.status(id).is_some_and(|status| status.serving));
        }
        // It has seen no revision, so nothing but the replicas keeps it from an old one.
        if world.groups.iter().any(|group| !group.retired && world.region(group.members[0]) == world.region(client)) {
            world.restart(client);
        }
        if !read(world, client, acknowledged) {
            return;
        }
        world.checkers.tally.add("restarts while home is away", 1);
    }
    let backup = take_backup(world, Basis::Standing);
    if backup.basis == Basis::Standing && backup.snapshot.revision < acknowledged {
        violation!(Backups, "a standing backup has revision {}, not {acknowledged}", backup.snapshot.revision);
    }
}

/// A member that missed home's last batches counts against f until home returns.
fn lacks_agreeing_members(world: &World, members: &[NodeId]) -> bool {
    let correct = members.iter().filter(|&&id| world.is_correct(id));
    let seqs: Vec<_> = correct.filter_map(|&id| Some(world.status(id)?.seq)).collect();
    let at_newest = seqs.iter().filter(|&seq| Some(seq) == seqs.iter().max()).count();
    seqs.len() < members.len() && at_newest <= members.len() / 2
}

/// Returns whether a group could answer.
fn read(world: &mut World, client: NodeId, acknowledged: u64) -> bool {
    let call = world.call(client, Operation::WeakGet(Key::Register(0)), secs(10));
    let outcome = world.wait(call);
    // A faulty member can lead a client to an older revision that the client has not seen past.
    let mut members = world.groups.iter().flat_map(|group| &group.members);
    let may_be_stale = members.any(|&id| !world.is_correct(id) && world.dials(client, id));
    match outcome {
        Ok(Answer::Value(_)) if may_be_stale || world.record(call).revision >= acknowledged => {}
        Ok(_) => violation!(Reads, "while home is away, {:?} misses revision {acknowledged}", world.record(call)),
        Err(_) if world.groups.iter().any(|it| !it.retired && lacks_agreeing_members(world, &it.members)) => {
            return false;
        }
        Err(error) => violation!(Progress, "while home is away, a weak read fails: {error}\n{}", world.report()),
    }
    world.checkers.tally.add("weak reads while home is away", 1);
    true
}
