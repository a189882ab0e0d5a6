//! The barrier of strong reads that are not ordered: ask the agreement group how far it has voted, and execute that far.
//!
//! A quorum had voted on whatever finished before a read began, and shares a correct member with the quorum that reports.

use std::collections::VecDeque;
use std::time::Duration;

use spider_proto::{Reach, message};

use crate::canary::Canary;
use crate::genesis::Genesis;
use crate::outbox::Outbox;
use crate::types::{ReplicaIndex, Seq};

/// While reads wait, a new question follows this long after the last. That may be lost, or have found a vote that a new
/// view has dropped.
const REPEAT: Duration = Duration::from_millis(250);
/// Beyond these, the reads of the oldest wait for the next.
const MAX_OPEN: usize = 1024;

/// Questions are numbered from 1. Each serves the reads that arrived before it left.
pub(super) struct Barrier {
    nonce: u64,
    asked: u64,
    ask_again_at: Duration,
    /// The last questions, oldest first. Each has the lowest report of every member that has answered it, or a later one.
    open: VecDeque<Vec<Option<Seq>>>,
}

impl Barrier {
    pub fn new(nonce: u64) -> Self {
        Self { nonce, asked: 0, ask_again_at: Duration::ZERO, open: VecDeque::new() }
    }

    /// What a read that arrives now has to wait for.
    pub fn next_question(&self) -> u64 {
        self.asked + 1
    }

    pub fn ask_soon(&mut self) {
        self.ask_again_at = Duration::ZERO;
    }

    /// Reports count only within one era.
    pub fn forget_reports(&mut self) {
        self.open.clear();
        self.ask_soon();
    }

    /// `awaited` is the newest question that a read waits for.
    pub fn ask(&mut self, now: Duration, awaited: u64, genesis: &Genesis, out: &mut Outbox) {
        if awaited <= self.asked && now < self.ask_again_at {
            return;
        }
        (self.asked, self.ask_again_at) = (self.asked + 1, now + REPEAT);
        self.open.drain(..(self.open.len() + 1).saturating_sub(MAX_OPEN));
        self.open.push_back(vec![None; genesis.quorums().size()]);
        let question = Reach { nonce: self.nonce, question: self.asked, seq: 0 };
        out.multicast(genesis.agreement_keys(), message::Kind::AskReach(question));
    }

    pub fn on_report(&mut self, from: ReplicaIndex, report: Reach) {
        let Some(later) = self.asked.checked_sub(report.question).filter(|_| report.nonce == self.nonce) else {
            return;
        };
        for reports in self.open.iter_mut().rev().skip(later as usize) {
            reports[from] = Some(reports[from].map_or(Seq(report.seq), |earlier| earlier.min(Seq(report.seq))));
        }
    }

    /// The newest question for which a quorum has reported no more than `executed`, if it is another than last time.
    pub fn pass(&mut self, executed: Seq, genesis: &Genesis) -> Option<u64> {
        let is_passed = |reports: &&Vec<Option<Seq>>| {
            let reached = (0..reports.len()).filter(|member| reports[*member].is_some_and(|seq| seq <= executed));
            genesis.quorums().is_quorum(reached.clone())
                || (Canary::BarrierOfFewReports.is_loose() && reached.count() > genesis.faults())
        };
        let passed = self.open.iter().take_while(is_passed).count();
        self.open.drain(..passed);
        (passed > 0).then(|| self.asked - self.open.len() as u64)
    }
}
