//! Scripted scenarios, canaries and fixed seeds. The checkers watch every one of them, so a scenario asserts only what
//! is special to it. Those that start with a number, such as `p4`, reproduce a known way for replicated systems to fail.

mod adversaries;
mod bounds;
mod canaries;
mod clients;
mod damage;
mod durability;
mod era_boundaries;
mod eras;
mod groups;
mod leaders;
mod levels;
mod limits;
mod links;
mod liveness;
mod payloads;
mod proofs;
mod remedies;
mod seeds;
mod strong_reads;
mod support;
mod time;
mod transfers;
mod view_changes;
