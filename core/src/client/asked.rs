//! The groups that one request or read was sent to. One that was left for being slow may yet be the first to answer.

use std::time::Duration;

use super::FAILOVER;
use super::groups::{Groups, Purpose, Target};
use crate::crypto::PublicKey;

/// How many retries a slow link excuses. It may be busy with other calls, or with repetitions.
const EXCUSES: u32 = 20;

pub(super) struct Asked {
    pub current: Target,
    /// When that was first asked.
    pub since: Duration,
    excused: u32,
    earlier: Vec<Target>,
}

impl Asked {
    pub fn new(now: Duration, current: Target) -> Self {
        Self { current, since: now, excused: 0, earlier: Vec::new() }
    }

    /// The keys of a group that was removed, or of an era that has ended, are nobody's care any more.
    pub fn group_of(&self, replica: &PublicKey, groups: &Groups) -> Option<&Target> {
        let mut all = [&self.current].into_iter().chain(&self.earlier);
        all.find(|group| group.keys.contains(replica) && groups.is_listed(group))
    }

    /// Turns to the group that is now chosen. Returns whether that is another.
    pub fn follow(&mut self, now: Duration, purpose: Purpose, groups: &Groups) -> bool {
        let Some(chosen) = groups.target(purpose).filter(|chosen| !chosen.is(&self.current)) else { return false };
        self.earlier.retain(|earlier| !earlier.is(chosen) && groups.is_listed(earlier));
        self.earlier.push(std::mem::replace(&mut self.current, chosen.clone()));
        (self.since, self.excused) = (now, 0);
        true
    }

    /// Has the group avoided if it takes too long. If it is the link that does, another group would only load it more.
    pub fn judge(&mut self, now: Duration, purpose: Purpose, groups: &mut Groups) {
        if self.excused < EXCUSES && groups.is_backed_up(now, &self.current) {
            (self.since, self.excused) = (now, self.excused + 1);
        } else if self.since + FAILOVER <= now {
            groups.avoid(now, purpose, self.current.id);
        }
    }
}
