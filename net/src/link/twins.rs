//! Notices two live processes that use one replica's key.
//!
//! A process that has ended never links again, and its links end within the time of a ping. So a restart gives neither
//! of the two signs: processes that keep taking a link from each other, or that each keep one.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use spider_core::crypto::PublicKey;

use super::transport::{SILENCE, WARNING_PERIOD};

const REMEMBERED_INSTANCES: usize = 4;
/// The last handshakes of a process that has ended can arrive after the first of its successor.
const RETURNS: usize = 5;
const OVERLAP: Duration = SILENCE.saturating_mul(2);

#[derive(Default)]
pub struct Twins(BTreeMap<PublicKey, Sightings>);

#[derive(Default)]
struct Sightings {
    /// The newest first.
    instances: VecDeque<Option<u64>>,
    /// How often a process came back after another, since a new one was last seen.
    returns: usize,
    double_since: Option<Instant>,
    warned: Option<Instant>,
}

impl Twins {
    pub fn retain(&mut self, is_known: impl Fn(&PublicKey) -> bool) {
        self.0.retain(|key, _| is_known(key));
    }

    /// The first release names no instance. Returns whether it warned.
    pub fn on_link(&mut self, now: Instant, key: PublicKey, name: &str, instance: Option<u64>) -> bool {
        let seen = self.0.entry(key).or_default();
        match seen.instances.iter().position(|known| *known == instance) {
            Some(0) => return false,
            Some(place) => {
                seen.instances.remove(place);
                seen.returns += 1;
            }
            None => seen.returns = 0,
        }
        seen.instances.push_front(instance);
        seen.instances.truncate(REMEMBERED_INSTANCES);
        seen.returns >= RETURNS && seen.warn(now, name)
    }

    /// `is_double` says that the dialled and the accepted link lead to different processes. Returns whether it warned.
    pub fn on_sweep(&mut self, now: Instant, key: PublicKey, name: &str, is_double: bool) -> bool {
        let Some(seen) = self.0.get_mut(&key) else { return false };
        seen.double_since = is_double.then(|| seen.double_since.unwrap_or(now));
        seen.double_since.is_some_and(|since| since + OVERLAP <= now) && seen.warn(now, name)
    }
}

impl Sightings {
    fn warn(&mut self, now: Instant, name: &str) -> bool {
        let is_due = self.warned.is_none_or(|at| at + WARNING_PERIOD <= now);
        if is_due {
            self.warned = Some(now);
            tracing::warn!(
                peer = ?name,
                "two processes use this replica's key, so it counts as faulty; stop the copy, or replace the key if you \
                 did not start it"
            );
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: PublicKey = PublicKey([1; 32]);

    fn warnings(instances: &[u64]) -> usize {
        let (mut twins, now) = (Twins::default(), Instant::now());
        instances.iter().filter(|&&instance| twins.on_link(now, KEY, "a", (instance > 0).then_some(instance))).count()
    }

    #[test]
    fn only_processes_that_keep_returning_are_twins() {
        assert_eq!(warnings(&[1, 1, 1, 2, 2, 3, 4, 5, 6, 7, 8]), 0, "reconnects and restarts");
        assert_eq!(warnings(&[1, 2, 1, 2, 3, 2, 3, 4, 3, 4]), 0, "late handshakes");
        assert_eq!(warnings(&[0, 1, 0, 2, 0, 3, 0, 4, 0, 5, 0, 6, 0]), 0, "upgrades and rollbacks");
        assert_eq!(warnings(&[1, 2].repeat(20)), 1);
    }

    #[test]
    fn two_links_to_different_processes_are_twins_once_a_dead_one_would_have_ended() {
        let (mut twins, start) = (Twins::default(), Instant::now());
        twins.on_link(start, KEY, "a", Some(1));
        let sweeps = [(0, true), (1, true), (2, false), (3, true), (4, true), (5, true), (6, true)];
        let warned = sweeps.map(|(step, is_double)| twins.on_sweep(start + step * SILENCE, KEY, "a", is_double));
        assert_eq!(warned, [false, false, false, false, false, true, false]);
    }
}
