//! While the network is timely and only the adversaries are at work, calls end within a bound, and correct leaders stay.

use std::time::Duration;

use super::violation;
use crate::dice::{ms, secs};
use crate::operation::Operation;
use crate::world::{NodeId, World};

/// What one faulty leader can cost, in timeouts: five for a request, and the rest for its view change.
const TIMEOUTS_PER_FAULT: u32 = 7;
/// Failed views have doubled the timeout at most three times.
const LONGEST_TIMEOUT: u32 = 8;
/// The client's and the channels' own timers: a retransmission, and a change of collector or of group.
const RETRIES: Duration = secs(4);
/// A call across the widest simulated distances.
const CALL: Duration = ms(400);
/// A member can have a `Rejoin` ordered once in five heartbeats.
const CALM_HEARTBEATS: u64 = 7;

impl World {
    /// Makes these calls one after another. They share one bound, since a faulty leader is replaced once and for all.
    /// With `is_fresh`, nothing but the adversaries has made a view fail yet.
    pub fn expect_prompt(&mut self, client: NodeId, operations: &[Operation], is_fresh: bool) {
        let (started, parameters) = (self.now(), &self.config.parameters);
        let timeout = ms(parameters.view_timeout_ms) * if is_fresh { 1 } else { LONGEST_TIMEOUT };
        let leaders = TIMEOUTS_PER_FAULT * self.config.faults as u32 * timeout;
        let bound = leaders + ms(parameters.heartbeat_ms) + RETRIES + CALL * operations.len() as u32;
        for operation in operations {
            let mut call = self.call(client, operation.clone(), 2 * bound);
            let is_done = self.try_until((started + bound).saturating_sub(self.now()), |world| {
                // A session can be evicted, and a new client unknown to its group.
                if world.outcome(call).is_some_and(Result::is_err) {
                    call = world.call(client, operation.clone(), 2 * bound);
                }
                world.outcome(call).is_some_and(Result::is_ok)
            });
            if !is_done {
                violation!(
                    Promptness,
                    "{} calls take over {bound:?}, up to {operation:?}\n{}",
                    operations.len(),
                    self.report()
                );
            }
        }
        self.checkers.tally.add("calls timed", operations.len() as u64);
    }

    /// Runs until a leader has stayed for longer than any member has to wait for its next `Rejoin`.
    pub fn expect_a_lasting_leader(&mut self) {
        // Each faulty member gets one, and so may a member that has really lost its log. The faults leave one behind.
        let allowed = 2 * self.config.faults + 1;
        let calm = ms(CALM_HEARTBEATS * self.config.parameters.heartbeat_ms);
        let (deadline, mut unseated) = (self.now() + self.patience(), Vec::new());
        loop {
            let (view, leader, decided) = (self.view(), self.leader(), self.decided());
            if !self.try_until(calm, |world| world.view() != view) {
                return self.checkers.tally.add("leaders seen to last", 1);
            }
            // One that ordered nothing may have lacked a quorum's ballots.
            unseated.extend((self.is_correct(leader) && self.decided() > decided + 1).then_some(view));
            if unseated.len() > allowed || self.now() > deadline {
                violation!(Stability, "the correct leaders of views {unseated:?} are unseated\n{}", self.report());
            }
        }
    }
}
