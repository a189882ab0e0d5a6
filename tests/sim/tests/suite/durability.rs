//! Crashes, power cuts, failing disks and lost volumes.

use spider_sim::workload::User;
use spider_sim::{Answer, Config, DiskFault, GroupShape, Key, Operation, World, ms, secs};

use crate::support::*;

fn blackout(world: &mut World) {
    world.replicas().into_iter().for_each(|id| world.cut_power(id));
}

fn start_all(world: &mut World) {
    world.replicas().into_iter().for_each(|id| world.start(id));
}

#[test]
fn p12_execution_replicas_killed_under_load_skip_and_repeat_nothing() {
    for shape in [GroupShape::RC, GroupShape::SC] {
        let (mut world, client) = deploy(12, &[shape]);
        let members = world.members(0);
        load(&mut world, client);
        for round in 0..30 {
            let victim = world.dice.pick(&members);
            // Some die in the middle of saving a checkpoint.
            let operations = world.dice.within(0..12);
            world.break_disk(victim, DiskFault::DiesAfter(operations));
            run_batches(&mut world, 5);
            world.mend_disk(victim);
            if round % 2 == 0 {
                world.kill(victim)
            } else {
                world.cut_power(victim)
            }
            world.start(victim);
        }
        assert!(world.tally().get("storage errors") > 0);
        world.until("all have the same stable checkpoint", |world| {
            let stable = |id| world.status(id).map(|status| (status.checkpoint_seq, status.checkpoint_digest));
            members.iter().all(|&id| stable(id) == stable(members[0]))
        });
        world.conclude(&[client]);
    }
}

#[test]
fn p13_a_power_cut_right_after_a_reply_loses_nothing() {
    for groups in SMALL {
        let (mut world, client) = deploy(13, groups);
        for _ in 0..12 {
            let written = world.put(client);
            blackout(&mut world);
            start_all(&mut world);
            assert_eq!(world.get(client), Some(written));
        }
        world.conclude(&[client]);
    }
}

#[test]
fn p13_each_replica_in_turn_rebuilds_from_an_empty_volume() {
    for groups in SMALL {
        let (mut world, client) = deploy(13, groups);
        let written = world.put(client);
        for id in world.replicas() {
            world.wipe(id);
            world.start(id);
            world.until("the wiped replica is whole", |world| !world.counts_as_fault(id));
        }
        assert_eq!(world.get(client), Some(written));
        world.conclude(&[client]);
    }
}

#[test]
fn p13_more_than_f_wiped_volumes_never_pass_for_a_current_history() {
    let everyone = |world: &World| world.replicas();
    let two_voters = |_: &World| vec![0, 1];
    let only_group = |world: &World| world.members(0);
    for victims in [everyone, two_voters, only_group] {
        let (mut world, client) = deploy(13, &[GroupShape::RC]);
        // The history before the group's checkpoints is gone by then.
        let written = (0..80).map(|_| world.put(client)).last();
        let victims = victims(&world);
        victims.iter().for_each(|&id| world.wipe(id));
        world.kill(client);
        world.heal();
        for read in [Operation::Get(REGISTER), Operation::WeakGet(REGISTER)] {
            let call = world.call(client, read, secs(20));
            let outcome = world.wait(call);
            assert!(outcome.is_err() || outcome == Ok(Answer::Value(written)), "{outcome:?}");
        }
        for id in victims {
            let status = world.status(id).unwrap();
            assert!(!status.serving && !status.condition.is_empty(), "{status:?}");
        }
    }
}

#[test]
fn p19_failing_disks_stop_votes_and_lose_nothing() {
    for (seed, fault) in (0..).zip([DiskFault::Full, DiskFault::FailingSyncs]) {
        let (mut world, client) = deploy(seed, &[GroupShape::RC]);
        world.break_disk(0, fault);
        let written = world.put(client);
        assert!(world.tally().get("storage errors") > 0 && world.view() > 0);

        world.replicas().into_iter().for_each(|id| world.break_disk(id, fault));
        let decided = world.decided();
        let stalled = world.call(client, Operation::Put(Key::Register(1)), secs(120));
        world.run_for(secs(5));
        assert!(world.outcome(stalled).is_none() && world.decided() <= decided + 1);

        // What a failed sync left in the cache must not be relied on after the disks work again.
        world.heal();
        world.wait(stalled).unwrap();
        blackout(&mut world);
        start_all(&mut world);
        assert_eq!(world.get(client), Some(written));
        world.conclude(&[client]);
    }
}

#[test]
fn p24_an_outage_longer_than_every_lease_ends_none() {
    use spider_core::proto::consensus::Kind;
    for groups in SMALL {
        let (mut world, client) = deploy(24, groups);
        let (kept, abandoned) = (1, 2);
        for lease in [kept, abandoned] {
            world.insist(client, Operation::Grant(lease));
            world.insist(client, Operation::Put(Key::Leased(lease)));
        }
        let is_accept = |packet: &spider_sim::Packet| matches!(consensus_in(packet), Some(Kind::Prepare(_)));
        let accepts = tap(&mut world, is_accept, move |packet| drop_if(is_accept(packet)));
        let prepared = start_put(&mut world, client);
        world.run_for(ms(30));
        assert!(accepts.borrow().len() >= 9 && !world.has_run(prepared));

        // The client dies too, so only the prepared batch can carry its write.
        world.machines().into_iter().for_each(|id| world.cut_power(id));
        world.run_for(secs(3600));
        world.heal();
        world.until("the prepared batch is executed", |world| world.has_run(prepared));
        for _ in 0..20 {
            assert_eq!(world.insist(client, Operation::KeepAlive(kept)).1, Answer::Wrote(true));
            world.run_for(ms(500));
        }
        assert_ne!(world.insist(client, Operation::Get(Key::Leased(kept))).1, Answer::Value(None));
        assert_eq!(world.insist(client, Operation::Get(Key::Leased(abandoned))).1, Answer::Value(None));
        world.conclude(&[client]);
    }
}

#[test]
fn a_diverged_replica_says_so_and_repairs_itself() {
    for config in [Config::with_groups(&[GroupShape::RC]), Config::with_groups(&[])] {
        let (mut world, client) = deploy_with(7, config);
        let (group, _) = world.group_of(*world.replicas().last().unwrap());
        let victim = group[1];
        world.diverge(victim);
        world.employ(User::new(client, 1, 40));
        world.until("it notices", |world| world.status(victim).is_some_and(|status| status.divergences == 1));
        let stable =
            |world: &World, id| world.status(id).map(|status| (status.checkpoint_seq, status.checkpoint_digest));
        run_batches(&mut world, 20);
        world.until("it is repaired", |world| {
            is_serving(world, victim) && stable(world, victim) == stable(world, group[0])
        });
        run_batches(&mut world, 20);
        assert_eq!(world.status(victim).unwrap().divergences, 1);
        world.conclude(&[client]);
    }
}
