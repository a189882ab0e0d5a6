//! A lease ends neither early nor much too late. It takes level 2, a timely network, and steady clocks.

use std::time::Duration;

use crate::checkers::violation;
use crate::dice::{ms, secs};
use crate::operation::{Answer, Key, LEASE_SECONDS, Operation};
use crate::world::{NodeId, World};

/// No tenant has it.
const LEASE: i64 = 1;

pub fn time_a_lease(world: &mut World, client: NodeId) {
    world.dismiss_actors();
    world.until_settled();
    // After a raise, the allowance of level 1 takes this long to shrink to the margin, even at half speed.
    if world.level > world.config.level {
        world.run_for(ms(6 * world.config.parameters.clock_bound_ms));
    }
    let (key, asked, stops) = (Key::Leased(LEASE), world.now(), world.stops());
    let is_granted = world.insist(client, Operation::Grant(LEASE)).1 == Answer::Wrote(true);
    let (granted, bound) = (world.now(), longest_life(world));
    if !is_granted || world.insist(client, Operation::Put(key)).1 != Answer::Wrote(true) {
        return;
    }
    // Reads that are ordered would move the agreed time along. The lease checker judges the first of these.
    let mut read_at = |time: Duration| {
        world.run_for(time.saturating_sub(world.now()));
        world.insist(client, Operation::WeakGet(key)).1
    };
    read_at(asked + secs(LEASE_SECONDS) - ms(60));
    if read_at(granted + bound) != Answer::Value(None) {
        // Damage that lay unread can still stop replicas, and time stands still without a quorum.
        if world.stops() > stops {
            return;
        }
        violation!(Leases, "a lease of {LEASE_SECONDS} s lasts over {bound:?}\n{}", world.report());
    }
    world.checkers.tally.add("leases timed", 1);
}

fn longest_life(world: &World) -> Duration {
    let parameters = &world.config.parameters;
    let (ttl, timeout, heartbeat) = (secs(LEASE_SECONDS), ms(parameters.view_timeout_ms), ms(parameters.heartbeat_ms));
    // A decision across regions can take longer than the margin of the stamps, and time then runs slow.
    if world.config.stretched || world.agreement().into_iter().any(|id| !world.is_correct(id)) {
        2 * ttl + 10 * timeout
    } else {
        ttl + timeout / 2 + heartbeat / 3 + ms(150)
    }
}
