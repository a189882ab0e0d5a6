//! What an agreement replica says of itself.

use std::time::Duration;

use spider_proto::{AgreementStatus, ReplicaStatus};

use super::{Agreement, Role};
use crate::storage::Result;
use crate::types::ReplicaIndex;

impl Agreement {
    /// Empty for a learner that no proposal names.
    fn name(&self) -> String {
        let (key, chain) = (self.signer.public_key(), &self.lineage.genesis);
        let era = chain.last_era_of(&key).and_then(|era| chain.at(era)).or_else(|| self.ledger.next.clone());
        era.and_then(|era| Some(era.founders()[era.index_of(&key)?].name.clone())).unwrap_or_default()
    }

    pub(super) fn report(&self, now: Duration) -> Result<ReplicaStatus> {
        let (head, genesis) = (&self.ledger.head, &self.ledger.genesis);
        let name = |replica: ReplicaIndex| genesis.founders()[replica].name.clone();
        let reach = genesis.parameters().checkpoint_batches.max(4 * genesis.parameters().pipeline);
        let (role, key) = (self.role(), self.signer.public_key());
        let parting = match role {
            Role::Leaver => Some("it has left the agreement group, and is needed until the new era has a checkpoint"),
            Role::Retired => Some("it has left the agreement group, and may be deleted"),
            Role::Member | Role::Learner => None,
        };
        let condition = parting.map(String::from).or_else(|| self.checkpoints.condition()).or_else(|| {
            let condition = match self.order.group_delivered() {
                _ if genesis.era() > self.lineage.genesis.era() => {
                    "it has lost the chain of handovers, and asks for it"
                }
                None if role == Role::Learner => {
                    "it waits to be proposed, and for the members to reach it at its address"
                }
                _ if !self.is_current() => "catching up",
                _ if role == Role::Learner && !self.is_proposed(&key) => "catching up, or no proposal names it",
                _ if role == Role::Learner => return self.obstacle(),
                _ if !self.order.is_voting() => {
                    "it has no record of its votes, and votes again once the others have let it rejoin"
                }
                None => "too few other agreement replicas have been heard from",
                Some(group) if head.seq == 0 || self.ledger.seq() + reach < group => "catching up",
                Some(_) => return None,
            };
            Some(condition.into())
        });
        let mut status = ReplicaStatus {
            name: self.name(),
            seq: head.seq,
            serving: self.is_serving(),
            caught_up: condition.is_none(),
            condition: condition.unwrap_or_default(),
            time_ms: head.time_ms,
            offences: self.out.offences.report(self.links.known.iter()),
            agreement: Some(AgreementStatus {
                view: self.order.term(),
                leader: self.order.leader().map(name).unwrap_or_default(),
                view_changes: self.order.leader_changes(),
                history_start: head.history_start,
                history_bytes: head.history_bytes,
                history_full: self.ledger.is_full(),
                waiting_requests: self.pool.len() as u64,
                groups: self.channels.report(&self.ledger),
                rejoining: self.me.is_some() && self.is_current() && !self.order.is_voting(),
                clock_skew_ms: self.probes.skew_ms(),
                disputes: head.disputes.clone(),
                change: head.change.clone(),
                unready: self.obstacle().unwrap_or_default(),
                needs_leavers: self.has_leavers || !self.is_current(),
            }),
            buffered_bytes: (self.pool.bytes() + self.channels.buffered_bytes() + self.order.buffered_bytes()) as u64,
            still_ms: self.pulse.still_ms(now),
            restoring: self.ledger.check_not_restoring().is_err(),
            old_clients: self.routes.old_clients(),
            ..ReplicaStatus::default()
        };
        self.lineage.report(&mut status);
        self.support.report(self.ledger.level(), &mut status);
        self.checkpoints.report(&mut status);
        if let Some(executor) = self.executor.as_ref().filter(|_| self.checkpoints.is_usable()) {
            executor.report(&*self.store, &mut status)?;
        }
        Ok(status)
    }
}
