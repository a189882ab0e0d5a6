//! A state, keys and eras for unit tests.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use spider_proto::{Certificate, CheckpointClaim, Era, Founder, Member, Seat, Signature};

use crate::crypto::{Domain, Ed25519, PublicKey, Scheme, Signer, encode};
use crate::genesis::Genesis;
use crate::storage::{Direction, KeyRange, Log, ReadState, Result, State, Visitor};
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

fn key(seed: u8) -> PublicKey {
    Ed25519::from_seed(&[seed; 32]).public_key()
}

pub fn signer(seed: u8, genesis: &Genesis) -> Signer {
    Signer::new(Arc::new(Ed25519::from_seed(&[seed; 32])), genesis.cluster_id())
}

/// A cluster whose founders have the keys of these seeds.
pub fn founded(seeds: Range<u8>) -> Genesis {
    let founder = |seed| Founder { name: format!("agreement-{seed}"), key: key(seed).to_bytes(), heavy: false };
    Genesis::new(seeds.map(founder).collect(), key(255), false, Genesis::default_parameters()).unwrap()
}

/// The era after `genesis`'s, with the keys of these seeds.
pub fn next_era(genesis: &Genesis, first_seq: u64, seeds: Range<u8>) -> Era {
    let member = |seed| Member { name: format!("agreement-{seed}"), key: key(seed).to_bytes(), ..Member::default() };
    let seats = seeds.map(|seed| Seat { member: Some(member(seed)), heavy: false }).collect();
    Era { number: genesis.era() + 1, seats, first_seq, ..genesis.definition().clone() }
}

/// Ends `genesis`'s era at `seq`, signed by the members with the seeds `by`.
pub fn handover(genesis: &Genesis, seq: u64, next: Range<u8>, by: &[u8]) -> Certificate {
    let (era, next) = (genesis.era(), Some(next_era(genesis, seq + 1, next)));
    let body = encode(&CheckpointClaim { group: 0, seq, digest: vec![7; 32].into(), era, next });
    let signature = |seed: &u8| Signature {
        signer: genesis.index_of(&key(*seed)).unwrap() as u32,
        value: signer(*seed, genesis).sign(Domain::Checkpoint, &body),
    };
    Certificate { signatures: by.iter().map(signature).collect(), body }
}

/// The records, and how many of them are synced.
#[derive(Clone, Default)]
pub struct MemoryLog(Arc<Mutex<(Vec<Bytes>, usize)>>);

impl MemoryLog {
    /// Whatever was not synced is lost.
    pub fn reopen(&self) -> Vec<Bytes> {
        let (records, synced) = &mut *self.0.lock().unwrap();
        records.truncate(*synced);
        records.clone()
    }
}

impl Log for MemoryLog {
    fn append(&mut self, _: Seq, record: Bytes) {
        self.0.lock().unwrap().0.push(record);
    }

    fn sync(&mut self) -> Result<()> {
        let (records, synced) = &mut *self.0.lock().unwrap();
        *synced = records.len();
        Ok(())
    }

    fn release(&mut self, _: Seq) -> Result<()> {
        Ok(())
    }
}
