//! A process's memory, measured as the bytes that are freed when it ends.

use spider_core::limits::MIB;

use super::violation;

pub struct Memory {
    /// The default suits the small values of the usual workload.
    pub limit: usize,
}

impl Default for Memory {
    fn default() -> Self {
        Self { limit: 2 * MIB }
    }
}

impl Memory {
    pub fn held(&self, name: &str, bytes: usize) {
        if bytes > self.limit {
            violation!(Bounds, "{name} holds {bytes} bytes, and the limit is {}", self.limit);
        }
    }
}
