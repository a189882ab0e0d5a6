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
    /// The accepts of all members but one decide a slot.
    OneRoundOneShort,
    /// In a new view, any certificate beats later accepts.
    CertificateAlwaysWins,
    /// Accepts beat a certificate of their own view.
    TiesGoToAccepts,
    /// A ballot carries the first accept of a slot in place of the last.
    OldAcceptCounts,
    /// Accepts count together only if they are of one view.
    AcceptsShareAView,
    /// After a restart, ballots leave out the earlier accepts.
    AcceptsDieWithRestart,
    /// A replica that has decided in one round does not answer commits.
    NoAnswerToCommits,
    /// The reports of f+1 members let a strong read pass.
    BarrierOfFewReports,
    /// A member reports what it has delivered, and not what it has voted on.
    ReportsLeaveOutVotes,
    /// A member goes on reporting at the end of its era.
    ReportsOutliveEra,
    /// A strong read whose answers differ is pinned at the (f+1)-highest revision, as a weak one is.
    StrongPinTooLow,
    /// A payload counts as the one that f+1 senders vouch for if it has the same length.
    VouchersMatchAnything,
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
