//! The execution replica.

use crate::application::Application;
use crate::crypto::Signer;
use crate::genesis::Genesis;
use crate::node::Replica;
use crate::storage::{Result, Store};
use crate::types::Now;

/// What an execution replica starts from. It learns its group from the agreement group.
pub struct Setup {
    pub genesis: Genesis,
    pub signer: Signer,
    pub store: Box<dyn Store>,
    pub application: Box<dyn Application>,
}

pub fn open(_setup: Setup, _now: Now) -> Result<Box<dyn Replica>> {
    unimplemented!()
}
