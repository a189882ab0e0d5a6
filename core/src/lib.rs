//! The Spider protocol as deterministic state machines.
//!
//! Nothing here opens a socket or a file, reads a clock or draws a random number. Time is an argument, and storage
//! is behind the traits of [`storage`], so the same code runs in a real replica and in the simulator.

pub mod agreement;
pub mod application;
pub mod backup;
mod blackbox;
mod budget;
pub mod canary;
mod checkpoint;
pub mod client;
pub mod crypto;
pub mod execution;
#[doc(hidden)]
pub mod fetch;
pub mod genesis;
mod irmc;
pub mod level;
pub mod limits;
mod lineage;
#[doc(hidden)]
pub mod link;
pub mod node;
mod outbox;
mod pbft;
mod pulse;
pub mod quorum;
mod refusal;
mod registry;
pub mod repair;
mod request;
mod routes;
pub mod storage;
#[cfg(test)]
mod testing;
pub mod types;

pub use spider_proto as proto;
