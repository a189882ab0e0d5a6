//! Telling execution replicas how far this replica has voted, for the strong reads that they serve without the order.

use spider_proto::{Reach, message};

use super::Agreement;
use crate::canary::Canary;
use crate::types::Seq;

impl Agreement {
    /// A quorum has voted on an era's last slot before the next era decides anything. So if those are silent, no quorum
    /// reports for an era that has ended. A vote is at most a pipeline ahead of the ledger, which then knows the last slot.
    fn reach(&self) -> Option<Seq> {
        let voted = self.order.voted_to()?;
        let is_open = self.is_current() && self.ledger.last_seq().is_none_or(|last| voted < last);
        let knows_last = voted <= self.ledger.seq() + self.ledger.genesis.parameters().pipeline;
        ((is_open || Canary::ReportsOutliveEra.is_loose()) && knows_last).then_some(voted)
    }

    /// Answers each asker's newest question, which serves for its earlier ones too.
    pub(super) fn report_reach(&mut self) {
        let questions = std::mem::take(&mut self.questions);
        let Some(seq) = (!questions.is_empty()).then(|| self.reach()).flatten() else { return };
        for (asker, question) in questions {
            self.out.send(asker, message::Kind::Reach(Reach { seq: seq.0, ..question }));
        }
    }
}
