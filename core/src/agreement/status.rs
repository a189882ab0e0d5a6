//! What an agreement replica says of itself.

use std::time::Duration;

use spider_proto::{AgreementStatus, ReplicaStatus};

use super::Agreement;
use crate::storage::Result;
use crate::types::ReplicaIndex;

impl Agreement {
    pub(super) fn report(&self, now: Duration) -> Result<ReplicaStatus> {
        let (head, genesis) = (&self.ledger.head, &self.ledger.genesis);
        let name = |replica: ReplicaIndex| genesis.founders()[replica].name.clone();
        let reach = genesis.parameters().checkpoint_batches.max(4 * genesis.parameters().pipeline);
        let condition = self.checkpoints.condition().or_else(|| {
            let condition = match self.pbft.group_delivered() {
                _ if !self.pbft.is_voting() => {
                    "it has no record of its votes, and votes again once the others have let it rejoin"
                }
                None => "too few other agreement replicas have been heard from",
                Some(group) if head.seq == 0 || self.ledger.seq() + reach < group => "catching up",
                Some(_) => return None,
            };
            Some(condition.into())
        });
        let mut status = ReplicaStatus {
            name: name(self.me),
            seq: head.seq,
            serving: self.is_serving(),
            caught_up: condition.is_none(),
            condition: condition.unwrap_or_default(),
            time_ms: head.time_ms,
            offences: self.out.offences.report(self.links.known.iter()),
            agreement: Some(AgreementStatus {
                view: self.pbft.term(),
                leader: self.pbft.leader().map(name).unwrap_or_default(),
                view_changes: self.pbft.view_changes(),
                history_start: head.history_start,
                history_bytes: head.history_bytes,
                history_full: self.ledger.is_full(),
                waiting_requests: self.pool.len() as u64,
                groups: self.channels.report(&self.ledger),
                rejoining: !self.pbft.is_voting(),
                clock_skew_ms: self.probes.skew_ms(),
                disputes: head.disputes.clone(),
            }),
            buffered_bytes: (self.pool.bytes() + self.channels.buffered_bytes() + self.pbft.buffered_bytes()) as u64,
            still_ms: self.pulse.still_ms(now),
            restoring: self.ledger.check_not_restoring().is_err(),
            ..ReplicaStatus::default()
        };
        self.support.report(self.ledger.level(), &mut status);
        self.checkpoints.report(&mut status);
        if let Some(executor) = self.executor.as_ref().filter(|_| self.checkpoints.is_usable()) {
            executor.report(&*self.store, &mut status)?;
        }
        Ok(status)
    }
}
