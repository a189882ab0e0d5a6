//! The paper's main loop: executing what the commit channel delivers.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use spider_proto::Execute;

use super::Execution;
use crate::checkpoint::Event;
use crate::irmc::{COMMITS, Received};
use crate::level::{Level, Rule};
use crate::storage::{Result, mark_level};
use crate::types::{Position, Seq};

/// How long a replica waits for its group to sign its checkpoints, before it follows a member that has skipped them.
const STUCK_AFTER_MS: u64 = 2000;
/// Caps the work of one flush while catching up.
const MAX_EXECUTED_BYTES_AT_ONCE: usize = 1 << 20;

impl Execution {
    pub(super) fn poll_checkpoints(&mut self, now: Duration) -> Result<()> {
        while let Some(event) = self.checkpoints.poll(now, &mut *self.store, &mut self.out)? {
            match (event, &mut self.membership) {
                (Event::Installed(_), _) => {
                    self.executor.reload(&*self.store)?;
                    mark_level(&mut *self.store, self.executor.level())?;
                    self.tail.restart();
                }
                (Event::Stable(stable), Some(membership)) => {
                    membership.commits.move_window(COMMITS, Position(stable.id.seq.0) + 1);
                }
                (Event::Stable(_), None) => {}
            }
            self.tail.trim(&mut *self.store)?;
        }
        Ok(())
    }

    pub(super) fn execute(&mut self, now: Duration) -> Result<()> {
        let mut bytes = 0;
        while self.membership.is_some()
            && !self.is_stopping
            && self.executor.is_ready(&mut self.checkpoints, &mut *self.store)
            && self.checkpoints.leave_room(&*self.store)
        {
            if bytes >= MAX_EXECUTED_BYTES_AT_ONCE {
                self.wake_at = now;
                break;
            }
            let Some((execute, message)) = self.tail.replay(self.executor.seq()).or_else(|| self.receive(now)) else {
                break;
            };
            bytes += message.len() + 1024;
            self.run(now, execute, message)?;
        }
        let heartbeat = Duration::from_millis(self.lineage.genesis.parameters().heartbeat_ms);
        if self.executor.level().has(Rule::StoredTail) && (self.is_stopping || self.tail.ran_at + heartbeat <= now) {
            self.tail.store(&mut *self.store)?;
        }
        Ok(())
    }

    /// The next batch of the channel. If that has moved past it, a checkpoint is fetched.
    fn receive(&mut self, now: Duration) -> Option<(Execute, Bytes)> {
        let commits = &self.membership.as_ref()?.commits;
        // After a gap, the batch at the window's start is of use only if it resets the store.
        let next = Position(self.executor.seq().0) + 1;
        let (position, received) = match commits.receive(COMMITS, next) {
            Received::TooOld(start) => (start, commits.receive(COMMITS, start)),
            received => (next, received),
        };
        let batch = match received {
            Received::Message(message) => Execute::decode(message.clone()).ok().map(|execute| (execute, message)),
            Received::TooOld(_) | Received::Pending => None,
        };
        let has_gap = position > next || self.executor.is_blank();
        let batch = batch.filter(|(execute, _)| execute.reset || !has_gap);
        match &batch {
            // Just after a raise, the application's time rests while its allowance shrinks.
            Some((execute, _)) => self.pulse.beat(now, execute.elapsed_ms.wrapping_sub(execute.allowance_ms)),
            None if has_gap => self.checkpoints.fetch(Some(Seq(position.0).back(1))),
            None => {
                let is_stuck = self.pulse.still_ms(now) >= STUCK_AFTER_MS
                    && self.checkpoints.is_left_alone(self.executor.seq(), &*self.store);
                self.checkpoints.fetch(is_stuck.then_some(Seq(next.0)));
            }
        }
        batch
    }

    fn run(&mut self, now: Duration, execute: Execute, message: Bytes) -> Result<()> {
        mark_level(&mut *self.store, Level::new(execute.level))?;
        if execute.reset {
            self.store.clear()?;
            self.checkpoints.cleared();
            self.executor.reload(&*self.store)?;
            self.tail.restart();
        }
        let is_marked = execute.checkpoint;
        self.membership.iter_mut().for_each(|membership| membership.forwarder.executed(now, &execute, &mut self.out));
        self.executor.apply(&mut *self.store, execute, &self.routes, &mut self.out)?;
        self.tail.push(now, self.executor.seq(), message);
        if is_marked {
            self.executor.checkpoint(&mut *self.store);
            self.tail.trim(&mut *self.store)?;
        }
        Ok(())
    }
}
