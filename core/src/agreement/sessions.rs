//! Client sessions: the paper's vector `t`, with admission and eviction.

use std::collections::{BTreeMap, BTreeSet};

use spider_proto::AgreementSession;

use crate::crypto::{PublicKey, encode};
use crate::outbox::detach_message;
use crate::storage::{ReadState, Result, State, load_table};
use crate::types::SessionId;

const TAG: u8 = b's';
/// Of all clients together.
const MAX_SESSIONS: usize = 1 << 16;

#[derive(Debug, Default)]
pub struct Sessions {
    open: BTreeMap<SessionId, AgreementSession>,
    by_use: BTreeSet<(u64, SessionId)>,
    counts: BTreeMap<PublicKey, u64>,
}

impl Sessions {
    pub fn load(state: &dyn ReadState) -> Result<Self> {
        let mut sessions = Self::default();
        for (id, session) in load_table(state, TAG)? {
            SessionId::parse(&id).into_iter().for_each(|id| sessions.index(id, detach_message(&session)));
        }
        Ok(sessions)
    }

    pub fn get(&self, id: &SessionId) -> Option<&AgreementSession> {
        self.open.get(id)
    }

    pub fn count(&self, client: &PublicKey) -> u64 {
        self.counts.get(client).copied().unwrap_or(0)
    }

    pub fn put(&mut self, state: &mut dyn State, id: SessionId, session: AgreementSession) {
        state.put(&state_key(id), encode(&session));
        self.index(id, session);
    }

    fn index(&mut self, id: SessionId, session: AgreementSession) {
        let used = session.used_elapsed_ms;
        match self.open.insert(id, session) {
            Some(earlier) => drop(self.by_use.remove(&(earlier.used_elapsed_ms, id))),
            None => *self.counts.entry(id.client).or_default() += 1,
        }
        self.by_use.insert((used, id));
    }

    pub fn remove(&mut self, state: &mut dyn State, id: SessionId) {
        let Some(session) = self.open.remove(&id) else { return };
        state.delete(&state_key(id));
        self.by_use.remove(&(session.used_elapsed_ms, id));
        match self.count(&id.client) {
            0 | 1 => drop(self.counts.remove(&id.client)),
            count => drop(self.counts.insert(id.client, count - 1)),
        }
    }

    /// The least recently used session, if its last use was before `elapsed_ms`.
    pub fn idle_before(&self, elapsed_ms: u64) -> Option<SessionId> {
        self.by_use.first().filter(|(used, _)| *used < elapsed_ms).map(|(_, id)| *id)
    }

    /// The session that has to go before `client` opens another.
    pub fn victim(&self, client: &PublicKey, quota: u64) -> Option<SessionId> {
        let mut least_used = self.by_use.iter().map(|(_, id)| *id);
        if self.count(client) >= quota {
            least_used.find(|id| id.client == *client)
        } else {
            least_used.next().filter(|_| self.open.len() >= MAX_SESSIONS)
        }
    }
}

fn state_key(id: SessionId) -> Vec<u8> {
    [&[TAG], &id.to_bytes()[..]].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{MapState, session};

    #[test]
    fn the_least_used_session_gives_way_to_a_quota_or_the_total() {
        let (mut sessions, mut state) = (Sessions::default(), MapState::default());
        let [first, second, stranger] = [0, 1, 2].map(|client| session(client, 0).client);
        for nonce in 0..65_536 {
            assert_eq!(sessions.victim(&stranger, 1), None);
            let record = AgreementSession { used_elapsed_ms: nonce, ..AgreementSession::default() };
            sessions.put(&mut state, session((nonce % 2) as u8, nonce), record);
        }
        assert_eq!(sessions.victim(&second, 32_768), Some(session(1, 1)));
        assert_eq!([first, second, stranger].map(|client| sessions.victim(&client, 32_769)), [Some(session(0, 0)); 3]);
    }
}
