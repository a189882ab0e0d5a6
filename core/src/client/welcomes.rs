//! What the replicas of one group have lately said of themselves, and how much of it can be believed.

use std::time::Duration;

use spider_proto::{Refusal, Welcome};

use super::vote::{Vote, worded};
use crate::quorum::vouched;
use crate::types::Seq;

pub(super) struct Welcomes<'a> {
    /// Each with the time that it came.
    pub heard: Vec<&'a (Welcome, Duration)>,
    pub faults: usize,
}

impl Welcomes<'_> {
    fn all(&self) -> impl Iterator<Item = &Welcome> + Clone {
        self.heard.iter().map(|(welcome, _)| welcome)
    }

    pub fn suffice(&self) -> bool {
        self.heard.len() > self.faults
    }

    /// The latest birth that f+1 replicas, so a correct one, would admit.
    pub fn birth(&self) -> Option<Seq> {
        let welcomes = self.all().filter(|welcome| welcome.refusal.is_none());
        let admits =
            |birth: &u64| welcomes.clone().filter(|one| one.session_floor < *birth && *birth <= one.seq).count();
        welcomes.clone().map(|welcome| welcome.seq).filter(|birth| admits(birth) > self.faults).max().map(Seq)
    }

    /// What f+1 replicas say against this client.
    pub fn refusal(&self) -> Option<Refusal> {
        let refusals = self.all().filter_map(|welcome| welcome.refusal.as_ref());
        let count = |is_same: &dyn Fn(&Refusal) -> bool| refusals.clone().filter(|other| is_same(other)).count();
        let shared = refusals.clone().filter(|one| count(&|other| other.code == one.code) > self.faults);
        let commonest = shared.max_by_key(|one| count(&|other| other == *one))?;
        Some(worded(commonest, refusals.clone().map(Vote::of_refusal), self.faults))
    }

    /// A batch that a correct replica has reached.
    pub fn seq(&self) -> Option<u64> {
        vouched(self.all().map(|welcome| welcome.seq), self.faults)
    }

    /// For how long a correct replica has had no batch. Liars alone can neither claim this, nor hide it from a client
    /// that hears the others.
    pub fn standstill(&self) -> Option<Duration> {
        vouched(self.all().map(|welcome| welcome.still_ms), self.faults).filter(|ms| *ms > 0).map(Duration::from_millis)
    }

    /// A batch that a correct replica has reached, which said after `time` that it is moving.
    pub fn moving_after(&self, time: Duration) -> Option<u64> {
        let moving = self.heard.iter().filter(|(welcome, at)| welcome.still_ms == 0 && *at >= time);
        vouched(moving.map(|(welcome, _)| welcome.seq), self.faults)
    }
}
