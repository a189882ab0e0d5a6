//! Which f+1 replicas a read is first asked of. They take turns, so that the load is shared and a liar is noticed.

use std::collections::BTreeMap;
use std::time::Duration;

use super::groups::{Groups, Target};
use crate::crypto::PublicKey;

/// How long a replica that was late, or outvoted, is asked only if the others fail.
const SHUNNING: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Rota {
    turn: usize,
    shunned: BTreeMap<PublicKey, Duration>,
}

impl Rota {
    /// The first is to give the results, and the rest their digest. Empty stands for all, and each in full. That is so
    /// for the first read, which may be a command's only one.
    pub fn choose(&mut self, now: Duration, target: &Target, groups: &Groups) -> Vec<PublicKey> {
        self.turn += 1;
        self.shunned.retain(|_, until| now < *until);
        let mut keys: Vec<_> = target.keys.iter().copied().filter(|key| groups.has_welcome(now, key)).collect();
        if self.turn == 1 || keys.len() <= target.faults {
            return Vec::new();
        }
        let first = self.turn % keys.len();
        keys.rotate_left(first);
        keys.sort_by_key(|key| self.shunned.get(key));
        keys.truncate(target.faults + 1);
        keys
    }

    pub fn shun(&mut self, now: Duration, replica: PublicKey) {
        self.shunned.insert(replica, now + SHUNNING);
    }
}
