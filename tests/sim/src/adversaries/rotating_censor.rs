//! A leader that orders only empty batches, in bursts, and leaves each follower in turn out of one.
//! Each follower is then behind now and again, and cannot tell that its requests were not ordered meanwhile.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spider_core::crypto::encode;
use spider_core::node::Peer;
use spider_core::proto::consensus::Kind;
use spider_core::proto::{Batch, Message, Stamp, message};

use super::forgery::{consensus_of, vote_for};
use super::{Adversary, CensoringLeader, Context};
use crate::dice::ms;

/// A view that it leads. The wrapped replica has proposed its first batch, and the rest are the adversary's.
struct Term {
    view: u64,
    seq: u64,
    committers: BTreeSet<Peer>,
    /// The last slot of this burst, and when the next burst is due.
    burst: (u64, Duration),
    bursts: usize,
}

#[derive(Default)]
pub struct RotatingCensor {
    term: Option<Term>,
    clocks: BTreeMap<Peer, u64>,
}

impl RotatingCensor {
    fn propose(&mut self, cx: &mut Context<'_>) {
        let Some(term) = self.term.as_mut().filter(|term| term.committers.len() >= 2 * cx.genesis.faults()) else {
            return;
        };
        let parameters = cx.genesis.parameters();
        if term.seq >= term.burst.0 {
            if cx.true_time < term.burst.1 {
                return;
            }
            let next = cx.true_time + ms(parameters.view_timeout_ms * 2 / 3);
            (term.burst, term.bursts) = ((term.seq + parameters.pipeline + 4, next), term.bursts + 1);
        }
        (term.seq, term.committers) = (term.seq + 1, BTreeSet::new());
        let stamp = Stamp { elapsed_ms: self.clocks.values().copied().min().unwrap_or(0) };
        let batch = [encode(&Batch { time_ms: cx.now.wall_ms, entries: Vec::new() }), encode(&stamp)].concat();
        let mut followers = cx.genesis.agreement_keys().to_vec();
        followers.remove(cx.index() as usize);
        followers.remove(term.bursts % followers.len());
        for follower in followers.into_iter().map(Peer::Replica) {
            cx.lie(follower, cx.proposal(term.view, term.seq, batch.clone().into()));
            cx.lie(follower, Kind::Commit(vote_for(term.view, term.seq, &batch)));
        }
    }
}

impl Adversary for RotatingCensor {
    fn admit(&mut self, cx: &mut Context<'_>, from: Peer, message: &Message) -> bool {
        match (&message.kind, consensus_of(message), &mut self.term) {
            (Some(message::Kind::Probe(probe)), ..) => drop(self.clocks.insert(from, probe.clock_ms)),
            (_, Some(Kind::Commit(vote)), Some(term)) if (vote.view, vote.seq) == (term.view, term.seq) => {
                term.committers.insert(from);
                self.propose(cx);
            }
            // The wrapped replica's batch may be decided with no commit.
            (_, Some(Kind::Prepare(_)), Some(term)) if term.bursts == 0 => drop(term.committers.insert(from)),
            _ => {}
        }
        CensoringLeader.admit(cx, from, message)
    }

    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, message: Message) {
        if let Some(Kind::Proposal(proposal)) = consensus_of(&message) {
            let (view, seq) = (proposal.view, proposal.seq);
            self.term.take_if(|term| term.view < view);
            let first = Term { view, seq, committers: BTreeSet::new(), burst: (seq, cx.true_time), bursts: 0 };
            if self.term.get_or_insert(first).bursts > 0 {
                return cx.withhold();
            }
        }
        cx.send(to, message);
    }

    fn tick(&mut self, cx: &mut Context<'_>) {
        self.propose(cx);
    }
}
