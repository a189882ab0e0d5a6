//! Spider's deterministic simulator: the real protocol, store, log and client, on one thread and under one seed.
//!
//! A [`World`] holds the machines and can be scripted. [`run`] picks a configuration, adversaries, load and faults from
//! a seed. A broken [`Property`] ends either with a panic that names it.

pub mod adversaries;
mod checkers;
mod config;
mod dice;
pub mod episodes;
mod keys;
mod nemesis;
mod operation;
mod plot;
mod recruits;
mod run;
mod script;
mod tally;
mod trace;
pub mod workload;
mod world;

pub use checkers::{CallRecord, Property};
pub use config::{Config, GroupShape};
pub use dice::{Dice, ms, secs};
pub use keys::{key_of, signer_of};
pub use operation::{Answer, CallId, Key, LEASE_SECONDS, Operation, SCRATCH_PREFIX};
pub use run::{Failure, Summary, run};
pub use tally::Tally;
pub use trace::print_trace;
pub use world::{Actor, Clock, DiskFault, Fate, Group, NodeId, PATIENCE, Packet, Role, Weather, World};
