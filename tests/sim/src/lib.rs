//! Spider's deterministic simulator.
