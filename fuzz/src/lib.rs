//! What each fuzz target does with its input. The tests of `spider-store` run the same on seeded inputs.
//!
//! Each `run` panics on a fault, and says whether the input got past the decoder.

pub mod chunk;
pub mod log;
pub mod manifest;
pub mod wire;
