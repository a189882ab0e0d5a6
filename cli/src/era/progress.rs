//! An open proposal, and what it waits for.

use std::fmt;

use serde::Serialize;
use spider_client::Status;
use spider_client::proto::{EraChange, Member};

use crate::output::printable;

#[derive(Serialize)]
pub struct Change {
    pub era: u64,
    pub sealed: bool,
    pub members: Vec<Candidate>,
}

#[derive(Serialize)]
pub struct Candidate {
    pub name: String,
    pub key: String,
    pub address: String,
    pub new: bool,
    pub ready: bool,
    /// Why it is not.
    pub obstacle: Option<String>,
}

impl Change {
    /// The proposal that f+1 members report. Who is ready is only shown, so the furthest of them is believed.
    pub fn of(status: &Status) -> Option<Self> {
        let words = status.agreement.iter().filter_map(|report| report.status.as_ref().ok());
        let claims: Vec<_> =
            words.filter_map(|word| Some((word.seq, word.agreement.as_ref()?.change.as_ref()?))).collect();
        let proposal =
            |change: &EraChange| Some((change.seq, change.next.as_ref()?.number, change.next.as_ref()?.seats.clone()));
        let is_vouched = |change| {
            claims.iter().filter(|(_, other)| proposal(other) == proposal(change)).count() > status.genesis.faults()
        };
        let (_, change) = claims.iter().filter(|(_, change)| is_vouched(change)).max_by_key(|(seq, _)| seq)?;
        let next = change.next.as_ref().filter(|next| next.number > status.genesis.era())?;
        let members = next.seats.iter().filter_map(|seat| seat.member.as_ref()).enumerate();
        let is_ready = |seat: usize| change.readiness.get(seat).is_some_and(|readiness| readiness.seq > 0);
        let members = members.map(|(seat, member)| Candidate::of(status, member, is_ready(seat))).collect();
        Some(Self { era: next.number, sealed: next.first_seq > 0, members })
    }
}

impl Candidate {
    fn of(status: &Status, member: &Member, ready: bool) -> Self {
        let report = status.agreement.iter().chain(&status.learners).find(|report| report.member.key == member.key);
        let obstacle = match report.map(|report| (&report.address, &report.status)) {
            Some((address, Err(reason))) => Some(format!("it cannot be reached at {address}: {reason}")),
            _ if ready => None,
            Some((_, Ok(word))) => {
                let unready = word.agreement.as_ref().map_or("", |agreement| &agreement.unready);
                let is_misplaced = word.agreement.is_none() && word.checkpoint_seq == 0 && word.damaged_chunks == 0;
                let misplaced =
                    if is_misplaced { "its config lacks `joins_agreement = true`, or its disk fails" } else { "" };
                [misplaced, unready, &word.condition, "its readiness is not ordered yet"]
                    .into_iter()
                    .find(|it| !it.is_empty())
                    .map(String::from)
            }
            None => Some("it has not been asked yet".into()),
        };
        Self {
            name: printable(&member.name),
            key: hex::encode(&member.key),
            address: printable(&member.address),
            new: status.agreement.iter().all(|report| report.member.key != member.key),
            ready: obstacle.is_none(),
            obstacle: obstacle.as_deref().map(printable),
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let waits = self.members.iter().filter_map(|member| {
            Some(format!("{}{} ({})", if member.new { "the new " } else { "" }, member.name, member.obstacle.as_ref()?))
        });
        match Vec::from_iter(waits).join(", ") {
            _ if self.sealed => {
                write!(out, "era {} is about to begin, once a quorum has signed the handover", self.era)
            }
            waits if waits.is_empty() => write!(out, "era {} is proposed, and its members are ready", self.era),
            waits => write!(out, "era {} waits for {waits}", self.era),
        }
    }
}
