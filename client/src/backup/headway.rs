//! Whether a transfer is getting on, even while no file of it is complete.

use spider_core::limits::{KIB, MAX_MESSAGE_BYTES};

/// More than greetings and pings add up to within a timeout.
const STEP_BYTES: u64 = 64 * KIB as u64;
/// What may move before a file has to be complete. So a replica that only trickles cannot keep a transfer waiting.
const CREDIT_BYTES: u64 = 2 * MAX_MESSAGE_BYTES as u64;

/// Follows the link to one replica.
#[derive(Default)]
pub(super) struct Headway {
    moved: u64,
    spent: u64,
}

impl Headway {
    /// Whether the link has moved another step. `moved` starts again with every link.
    pub fn has_advanced(&mut self, moved: u64) -> bool {
        self.moved = self.moved.min(moved);
        let step = moved - self.moved;
        if step < STEP_BYTES {
            return false;
        }
        let had_credit = self.spent < CREDIT_BYTES;
        (self.moved, self.spent) = (moved, self.spent.saturating_add(step));
        had_credit
    }

    pub fn file_completed(&mut self) {
        self.spent = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_count_only_in_steps_and_until_a_file_is_due() {
        let mut headway = Headway::default();
        let steps = (1..100_000).filter(|count| headway.has_advanced(count * 1024)).count();
        assert_eq!(steps as u64, CREDIT_BYTES / STEP_BYTES);
        headway.file_completed();
        assert_eq!([0, STEP_BYTES].map(|moved| headway.has_advanced(moved)), [false, true]);
    }
}
