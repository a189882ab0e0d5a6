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
/// With this many open, questions leave a `GAP` apart, however many reads come.
const FEW: usize = 4;
const GAP: Duration = Duration::from_millis(1);
/// Beyond these, questions are only repeated, and the reads of the oldest wait for the next.
const MAX_OPEN: usize = 1024;

/// Questions are numbered from 1. Each serves the reads that arrived before it left.
pub(super) struct Barrier {
    nonce: u64,
    asked: u64,
    asked_at: Option<Duration>,
    /// The last questions, oldest first. Each has the lowest report of every member that has answered it, or a later one.
    open: VecDeque<Vec<Option<Seq>>>,
}

impl Barrier {
    pub fn new(nonce: u64) -> Self {
        Self { nonce, asked: 0, asked_at: None, open: VecDeque::new() }
    }

    /// What a read that arrives now has to wait for.
    pub fn next_question(&self) -> u64 {
        self.asked + 1
    }

    pub fn ask_soon(&mut self) {
        self.asked_at = None;
    }

    /// Reports count only within one era.
    pub fn forget_reports(&mut self) {
        self.open.clear();
        self.ask_soon();
    }

    /// `awaited` is the newest question that a read waits for. Returns when to call it again.
    pub fn ask(&mut self, now: Duration, awaited: u64, genesis: &Genesis, out: &mut Outbox) -> Duration {
        let gap = match self.open.len() {
            _ if awaited <= self.asked => REPEAT,
            ..FEW => Duration::ZERO,
            FEW..MAX_OPEN => GAP,
            _ => REPEAT,
        };
        if let Some(due) = self.asked_at.map(|at| at + gap).filter(|due| now < *due) {
            return due;
        }
        (self.asked, self.asked_at) = (self.asked + 1, Some(now));
        self.open.drain(..(self.open.len() + 1).saturating_sub(MAX_OPEN));
        self.open.push_back(vec![None; genesis.quorums().size()]);
        let question = Reach { nonce: self.nonce, question: self.asked, seq: 0 };
        out.multicast(genesis.agreement_keys(), message::Kind::AskReach(question));
        now + REPEAT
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::founded;

    #[test]
    fn a_report_counts_for_its_own_question_and_earlier_ones_of_this_start() {
        let (genesis, mut barrier, out) = (founded(0..4), Barrier::new(7), &mut Outbox::default());
        (1..=3).for_each(|question| _ = barrier.ask(Duration::ZERO, question, &genesis, out));
        let mut report = |nonce, question, seq, executed| {
            (0..3).for_each(|member| barrier.on_report(member, Reach { nonce, question, seq }));
            barrier.pass(Seq(executed), &genesis)
        };
        assert_eq!(report(8, 1, 0, 9), None, "of an earlier start");
        assert_eq!(report(7, 4, 0, 9), None, "not asked yet");
        assert_eq!(report(7, 2, 10, 9), None, "not executed yet");
        assert_eq!(report(7, 3, 11, 10), Some(2), "the first report stands");
    }

    #[test]
    fn a_flood_of_reads_does_not_outrun_the_reports() {
        let (genesis, mut barrier, out) = (founded(0..4), Barrier::new(7), &mut Outbox::default());
        for step in 0..20_000 {
            barrier.ask(step * Duration::from_micros(10), barrier.next_question(), &genesis, out);
        }
        (0..3).for_each(|member| barrier.on_report(member, Reach { nonce: 7, question: 1, seq: 0 }));
        assert_eq!(barrier.pass(Seq(0), &genesis), Some(1));
    }
}
