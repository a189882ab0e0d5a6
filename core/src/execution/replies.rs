//! The reply cache (the paper's `u[c]`): each session's last counter and outcome, for retransmissions.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use prost::Message;
use spider_proto::{KeptReply, Outcome, Reply};

use crate::crypto::{PublicKey, encode};
use crate::limits::MIB;
use crate::refusal::to_send;
use crate::storage::{ReadState, Result, State, load, load_table};
use crate::types::{Seq, SessionId};

const REPLY_TAG: u8 = b'r';
const WEIGHT_TAG: u8 = b'q';
/// The number of sessions bounds what smaller outcomes add up to.
const LIGHT_BYTES: u64 = 256;
const BYTES_PER_CLIENT: u64 = 8 * MIB as u64;
const BYTES_IN_ALL: u64 = 32 * MIB as u64;

/// One client's weighed outcomes, oldest first, and their sum.
#[derive(Default)]
struct Holding {
    by_age: BTreeSet<(u64, SessionId)>,
    bytes: u64,
}

#[derive(Default)]
pub struct Replies {
    weights: BTreeMap<SessionId, KeptReply>,
    holdings: BTreeMap<PublicKey, Holding>,
    bytes: u64,
}

fn key(tag: u8, session: SessionId) -> Vec<u8> {
    [&[tag], &session.to_bytes()[..]].concat()
}

impl Replies {
    pub fn load(state: &dyn ReadState) -> Result<Self> {
        let mut replies = Self::default();
        for (session, weight) in load_table(state, WEIGHT_TAG)? {
            SessionId::parse(&session).into_iter().for_each(|session| replies.charge(session, weight));
        }
        Ok(replies)
    }

    /// The session's last counter, with its outcome unless that was a read's or had to give way.
    pub fn last(state: &dyn ReadState, session: SessionId) -> Result<Option<Reply>> {
        let sent = |kept: Reply| Reply { session: session.to_bytes(), outcome: kept.outcome.map(to_send), ..kept };
        Ok(load(state, &key(REPLY_TAG, session))?.map(sent))
    }

    /// With `weighed_at`, the batch's number, the outcome counts against the budgets. Beyond them, the oldest outcomes
    /// of the client that holds most give way. Their counters stay, so nothing runs twice.
    pub fn keep(
        &mut self,
        state: &mut dyn State,
        (session, counter): (SessionId, u64),
        outcome: Option<Outcome>,
        weighed_at: Option<Seq>,
    ) -> Result<()> {
        let bytes = outcome.as_ref().map_or(0, Message::encoded_len) as u64;
        self.refund(state, session);
        state.put(&key(REPLY_TAG, session), encode(&Reply { session: Bytes::new(), counter, outcome }));
        let Some(seq) = weighed_at.filter(|_| bytes > LIGHT_BYTES) else { return Ok(()) };
        let weight = KeptReply { bytes, seq: seq.0 };
        state.put(&key(WEIGHT_TAG, session), encode(&weight));
        self.charge(session, weight);
        while let Some(oldest) = self.next_to_go(&session.client) {
            let counter = Self::last(state, oldest)?.map_or(0, |reply| reply.counter);
            self.keep(state, (oldest, counter), None, None)?;
        }
        Ok(())
    }

    pub fn forget(&mut self, state: &mut dyn State, session: SessionId) {
        self.refund(state, session);
        state.delete(&key(REPLY_TAG, session));
    }

    fn next_to_go(&self, client: &PublicKey) -> Option<SessionId> {
        let own = self.holdings.get(client).filter(|holding| holding.bytes > BYTES_PER_CLIENT);
        let largest = || (self.bytes > BYTES_IN_ALL).then(|| self.holdings.values().max_by_key(|one| one.bytes))?;
        Some(own.or_else(largest)?.by_age.first()?.1)
    }

    fn charge(&mut self, session: SessionId, weight: KeptReply) {
        let holding = self.holdings.entry(session.client).or_default();
        holding.by_age.insert((weight.seq, session));
        (holding.bytes, self.bytes) = (holding.bytes + weight.bytes, self.bytes + weight.bytes);
        self.weights.insert(session, weight);
    }

    fn refund(&mut self, state: &mut dyn State, session: SessionId) {
        let Some((weight, holding)) = self.weights.remove(&session).zip(self.holdings.get_mut(&session.client)) else {
            return;
        };
        state.delete(&key(WEIGHT_TAG, session));
        holding.by_age.remove(&(weight.seq, session));
        (holding.bytes, self.bytes) = (holding.bytes - weight.bytes, self.bytes - weight.bytes);
        if holding.by_age.is_empty() {
            self.holdings.remove(&session.client);
        }
    }
}

#[cfg(test)]
mod tests {
    use spider_proto::Results;

    use super::*;
    use crate::testing::{MapState, session};

    #[test]
    fn the_oldest_outcomes_of_the_largest_holder_give_way() {
        let mut state = MapState::default();
        let outcome = Outcome::from(Results { revision: 1, results: vec![vec![0; MIB - 64].into()] });
        let mut seq = Seq(0);
        let mut fill = |state: &mut MapState, client, sessions| {
            for nonce in 0..sessions {
                seq = seq + 1;
                // Loaded each time, since a restart must not change what gives way.
                let mut replies = Replies::load(state).unwrap();
                replies.keep(state, (session(client, nonce), 7), Some(outcome.clone()), Some(seq)).unwrap();
            }
        };
        let kept = |state: &MapState, client| {
            let replies =
                (0..10).filter_map(|nonce| Some((nonce, Replies::last(state, session(client, nonce)).unwrap()?)));
            let replies = replies.inspect(|(_, reply)| assert_eq!(reply.counter, 7));
            replies.filter_map(|(nonce, reply)| reply.outcome.map(|_| nonce)).collect::<Vec<_>>()
        };
        fill(&mut state, 0, 10);
        assert_eq!(kept(&state, 0), [2, 3, 4, 5, 6, 7, 8, 9]);
        (1..=5).for_each(|client| fill(&mut state, client, 5));
        assert_eq!([0, 1, 5].map(|client| kept(&state, client).len()), [7, 5, 5]);
    }
}
