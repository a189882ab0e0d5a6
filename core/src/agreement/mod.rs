//! The agreement replica.

use bytes::Bytes;

use crate::application::Application;
use crate::crypto::Signer;
use crate::genesis::Genesis;
use crate::node::Replica;
use crate::storage::{Log, Result, Store};
use crate::types::Now;

/// What an agreement replica starts from.
pub struct Setup {
    pub genesis: Genesis,
    /// Its key must be in the genesis.
    pub signer: Signer,
    pub store: Box<dyn Store>,
    pub log: Box<dyn Log>,
    /// What the log held when it was opened.
    pub records: Vec<Bytes>,
    /// Runs only in Spider-0E.
    pub application: Box<dyn Application>,
    /// The one-time permission to start a history. It counts only with an empty log and store, and is synced before
    /// `open` returns. Without it, an empty log means that the replica rebuilds from its peers before it votes.
    pub first_start: bool,
    /// Random, and fresh at every start.
    pub nonce: u64,
}

pub fn open(_setup: Setup, _now: Now) -> Result<Box<dyn Replica>> {
    unimplemented!()
}
