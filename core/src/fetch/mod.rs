//! Whom to ask for which chunk, over links of any speed and from sources that may lie, trickle or be mute.
//!
//! No request is ever given up, since its answer may be on its way. Each source has a window that follows its own
//! pace, so a slow one holds only a few chunks. Those are asked of a second source once there is nothing else to ask
//! for, after a time that follows the *second* one's pace. So no source sets the timer that is used against it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::crypto::{Digest, PublicKey};

/// Of one source, and of all together. Requests that are older than `STALE` do not count for the latter.
const MAX_OPEN: usize = 8;
const STALE: Duration = Duration::from_secs(8);
/// A source that answers within this is asked for more at once. While a near one does, no distant one is asked.
const BRISK: Duration = Duration::from_secs(1);
const LEAST_PATIENCE: Duration = Duration::from_secs(2);
const MOST_PATIENCE: Duration = Duration::from_secs(120);
/// How much longer a source gets while its link is seen to be busy. A faulty one can always make it so.
const BUSY_CREDIT: Duration = Duration::from_secs(20);
const FIRST_REST: Duration = Duration::from_millis(125);
const LAST_REST: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Fetcher {
    sources: BTreeMap<PublicKey, Source>,
}

#[derive(Debug, Default)]
struct Source {
    /// When each was first asked for.
    open: BTreeMap<Digest, Duration>,
    /// How many more than one may be open.
    window: usize,
    /// Its longest recent time for one chunk.
    pace: Duration,
    is_slow: bool,
    delivered_at: Duration,
    backed_up_at: Duration,
    /// How often its requests were repeated since it last delivered, and when.
    repeats: (u32, Duration),
    /// How often it has lacked a chunk, or lied, since it last delivered.
    refusals: u32,
    rests_until: Duration,
    /// Until when it is not asked for these. That outlasts its rest, so it gets a turn at the others.
    lacks: BTreeMap<Digest, Duration>,
    has_refused: bool,
}

impl Source {
    /// Since when it has owed a chunk, and delivered none.
    fn silent_since(&self) -> Option<Duration> {
        self.open.values().min().map(|asked| self.delivered_at.max(*asked))
    }

    /// Until when it was seen to be sending, as far as that counts for something owed since `since`.
    fn busy_until(&self, since: Duration) -> Duration {
        self.backed_up_at.clamp(since, since + BUSY_CREDIT)
    }

    fn patience(&self, doublings: u32) -> Duration {
        (LEAST_PATIENCE.max(4 * self.pace) * (1 << doublings.min(6))).min(MOST_PATIENCE)
    }

    fn is_brisk(&self, now: Duration) -> bool {
        self.refusals == 0 && !self.is_slow && self.silent_since().is_none_or(|since| now < since + BRISK)
    }
}

impl Fetcher {
    /// A chunk has come that fits its digest, whether or not it is still wanted.
    pub fn delivered(&mut self, now: Duration, from: PublicKey, digest: &Digest) {
        if let Some(source) = self.sources.get_mut(&from)
            && let Some(asked) = source.open.remove(digest)
        {
            let taken = now.saturating_sub(asked.max(source.delivered_at));
            source.pace = taken.max(source.pace / 2);
            source.is_slow = taken >= BRISK;
            source.window = if now < asked + BRISK { (source.window + 1).min(MAX_OPEN - 1) } else { source.window / 2 };
            (source.delivered_at, source.repeats, source.refusals) = (now, Default::default(), 0);
        }
        for overtaken in self.sources.values_mut() {
            overtaken.is_slow |= overtaken.open.remove(digest).is_some();
        }
    }

    /// The source lacks the chunk, or has sent something else.
    pub fn refused(&mut self, now: Duration, from: PublicKey, digest: &Digest) {
        if let Some(source) = self.sources.get_mut(&from)
            && let Some(asked) = source.open.remove(digest)
        {
            source.is_slow |= asked.max(source.delivered_at) + BRISK <= now;
            let rest = LAST_REST.min(FIRST_REST * (1 << source.refusals.min(6)));
            (source.refusals, source.rests_until) = (source.refusals.saturating_add(1), now + rest);
            (source.has_refused, source.window) = (true, 0);
            source.lacks.insert(*digest, now + 3 * rest);
        }
    }

    /// Bytes are moving on the link to the source, and for a while no message has been complete.
    pub fn backed_up(&mut self, now: Duration, source: &PublicKey) {
        self.sources.get_mut(source).into_iter().for_each(|source| source.backed_up_at = now);
    }

    /// Whether what is wanted seems to be gone: half of the sources lack it or are mute, and none of the rest is brisk.
    pub fn is_futile(&self, now: Duration) -> bool {
        let is_mute = |source: &Source| {
            source.silent_since().is_some_and(|since| source.busy_until(since) + source.patience(0) <= now)
        };
        let all = self.sources.values();
        let failed = all.clone().filter(|source| source.has_refused || is_mute(source)).count();
        let is_denied = all.clone().any(|source| source.has_refused) || all.len() == 0;
        is_denied && 2 * failed >= all.len() && !all.clone().any(|source| !source.has_refused && source.is_brisk(now))
    }

    /// Whether every source lacks what is wanted, or has long shown no sign of life.
    pub fn is_deserted(&self, now: Duration) -> bool {
        let is_dead = |source: &Source| {
            let last_sign = |since| source.backed_up_at.clamp(since, since + MOST_PATIENCE);
            source.silent_since().is_some_and(|since| last_sign(since) + STALE <= now)
        };
        self.sources.values().all(|source| source.has_refused || is_dead(source))
    }

    /// Starts on other chunks, and keeps what is known of the sources' pace.
    pub fn start_over(&mut self) {
        for source in self.sources.values_mut() {
            (source.open, source.has_refused) = (BTreeMap::new(), false);
        }
    }

    /// Starts over because what was wanted is gone. Slow sources sit the start out, or one could hold a chunk of every
    /// new target until the others have dropped that too.
    pub fn retarget(&mut self, now: Duration) {
        for source in self.sources.values_mut() {
            source.is_slow |= source.silent_since().is_some_and(|since| since + BRISK <= now);
        }
        self.start_over();
        if self.sources.values().any(|source| !source.is_slow) {
            for source in self.sources.values_mut() {
                (source.refusals, source.rests_until) = (0, if source.is_slow { now + LAST_REST } else { now });
            }
        }
    }

    /// The requests to send now. `wanted` is in the order of asking, and each source comes with whether it is distant.
    pub fn request(
        &mut self,
        now: Duration,
        wanted: impl IntoIterator<Item = Digest>,
        sources: &[(PublicKey, bool)],
    ) -> Vec<(PublicKey, Digest)> {
        self.sources.retain(|key, _| sources.iter().any(|(source, _)| source == key));
        sources.iter().for_each(|(key, _)| _ = self.sources.entry(*key).or_default());
        self.sources.values_mut().for_each(|source| source.lacks.retain(|_, until| now < *until));
        let mut requests = self.repeat(now);
        let stays_near = sources.iter().any(|(key, is_distant)| !is_distant && self.sources[key].is_brisk(now));
        let is_usable = |(key, is_distant): &(PublicKey, bool)| {
            self.sources[key].rests_until <= now && !(*is_distant && stays_near)
        };
        let usable: Vec<_> = sources.iter().copied().filter(is_usable).collect();
        for digest in wanted {
            if self.sources.values().any(|source| source.open.contains_key(&digest)) {
                continue;
            }
            let open = self.sources.values().flat_map(|source| source.open.values());
            let is_full = open.filter(|asked| now < **asked + STALE).count() >= MAX_OPEN;
            let has_room = |source: &Source| source.open.len() <= source.window;
            if is_full || !usable.iter().any(|(key, _)| has_room(&self.sources[key])) {
                return requests;
            }
            requests.extend(self.best(&usable, &digest, has_room).map(|key| self.ask(now, key, digest)));
        }
        for (digest, since) in self.held() {
            let is_overdue = |idle: &Source| idle.open.is_empty() && since + idle.patience(0) <= now;
            requests.extend(self.best(&usable, &digest, is_overdue).map(|key| self.ask(now, key, digest)));
        }
        requests
    }

    /// A link that breaks loses what is on it. One that is only slow leaves out the second answer.
    fn repeat(&mut self, now: Duration) -> Vec<(PublicKey, Digest)> {
        let mut requests = Vec::new();
        for (key, source) in &mut self.sources {
            let (count, at) = source.repeats;
            if source
                .silent_since()
                .is_some_and(|since| since.max(at).max(source.backed_up_at) + source.patience(count.min(3)) <= now)
            {
                source.repeats = (count.saturating_add(1), now);
                requests.extend(source.open.keys().map(|digest| (*key, *digest)));
            }
        }
        requests
    }

    /// Each open chunk, with the time since which all that owe it have been silent.
    fn held(&self) -> BTreeMap<Digest, Duration> {
        let mut held = BTreeMap::<Digest, Duration>::new();
        for source in self.sources.values() {
            for (digest, asked) in &source.open {
                let since = held.entry(*digest).or_default();
                *since = source.busy_until(source.delivered_at.max(*asked)).max(*since);
            }
        }
        held
    }

    fn best(
        &self,
        usable: &[(PublicKey, bool)],
        digest: &Digest,
        is_free: impl Fn(&Source) -> bool,
    ) -> Option<PublicKey> {
        let candidates = usable.iter().map(|(key, is_distant)| (*key, *is_distant, &self.sources[key]));
        let rank = |(_, is_distant, source): &(_, bool, &Source)| {
            (source.open.len(), source.refusals, source.is_slow, *is_distant)
        };
        let able = candidates.filter(|(.., source)| is_free(source) && !source.lacks.contains_key(digest));
        able.min_by_key(rank).map(|(key, ..)| key)
    }

    fn ask(&mut self, now: Duration, key: PublicKey, digest: Digest) -> (PublicKey, Digest) {
        self.sources.entry(key).or_default().open.insert(digest, now);
        (key, digest)
    }
}

#[cfg(test)]
mod tests;
