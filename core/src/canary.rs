//! Deliberate bugs, which the simulator switches on to prove that its checkers can fail.
//! Without the `canary` feature they do not exist.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Canary {
    QuorumOneTooSmall,
    VoteBeforeSync,
    DeliverOnFCopies,
}

#[cfg(feature = "canary")]
thread_local!(static RELEASED: std::cell::Cell<Option<Canary>> = const { std::cell::Cell::new(None) });

/// Sets the bug that all replicas on this thread have.
#[cfg(feature = "canary")]
pub fn release(canary: Option<Canary>) {
    RELEASED.set(canary);
}

impl Canary {
    #[cfg(feature = "canary")]
    pub(crate) fn is_loose(self) -> bool {
        RELEASED.get() == Some(self)
    }

    #[cfg(not(feature = "canary"))]
    pub(crate) fn is_loose(self) -> bool {
        false
    }
}
