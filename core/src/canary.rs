//! Deliberate bugs, which the simulator switches on to prove that its checkers can fail.
//! Without the `canary` feature they do not exist.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Canary {
    QuorumOneTooSmall,
    VoteBeforeSync,
    DeliverOnFCopies,
    /// Being behind restarts the age of every waiting request.
    LagExcusesCensor,
    /// A new view counts the ballots of members that have just rejoined, though others would do.
    TrustRejoiners,
    /// One damaged chunk costs the whole store.
    DiscardOnDamage,
    HandoverOneShort,
    /// A commit channel keeps the copies that the era before has sent.
    CopiesAcrossEras,
    /// A newcomer votes on the word of any `Ready` of its key, whether or not its log holds that one's nonce.
    WipedLearnerVotes,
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
    #[doc(hidden)]
    pub fn is_loose(self) -> bool {
        RELEASED.get() == Some(self)
    }

    #[cfg(not(feature = "canary"))]
    #[doc(hidden)]
    pub fn is_loose(self) -> bool {
        false
    }
}
