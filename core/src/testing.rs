//! A state for unit tests.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::crypto::PublicKey;
use crate::storage::{Direction, KeyRange, ReadState, Result, State, Visitor};
use crate::types::{Seq, SessionId};

#[derive(Default)]
pub struct MapState(BTreeMap<Vec<u8>, Bytes>);

impl ReadState for MapState {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.0.get(key).cloned())
    }

    fn scan(&self, range: KeyRange<'_>, direction: Direction, visit: &mut Visitor<'_>) -> Result<()> {
        assert_eq!(direction, Direction::Forward, "the protocol's tables are read forward");
        for (key, value) in self.0.range::<[u8], _>(range) {
            if visit(key, &|| Ok(value.clone()))?.is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl State for MapState {
    fn put(&mut self, key: &[u8], value: Bytes) {
        self.0.insert(key.into(), value);
    }

    fn delete(&mut self, key: &[u8]) {
        self.0.remove(key);
    }
}

pub fn session(client: u8, nonce: u64) -> SessionId {
    SessionId { client: PublicKey([client; 32]), instance: 0, nonce, birth: Seq(1) }
}
