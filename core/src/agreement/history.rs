//! The paper's `hist`: the `Execute`s that some group may still need, and global flow control (section 3.5).

use std::collections::VecDeque;

use bytes::Bytes;
use spider_proto::{AgreementHead, Execute, HistorySpan, Parameters, Reply, RequestKind, step};

use crate::crypto::encode;
use crate::registry::Groups;
use crate::storage::{ReadState, Result, State, StorageError, decode_stored, load_table};
use crate::types::{GroupId, Seq};

const EXECUTE_TAG: u8 = b'h';
const SPAN_TAG: u8 = b'i';

/// The finished spans, oldest first. The rest of its state is in the head.
#[derive(Debug, Default)]
pub struct History {
    spans: VecDeque<HistorySpan>,
}

impl History {
    pub fn load(state: &dyn ReadState) -> Result<Self> {
        Ok(Self { spans: load_table(state, SPAN_TAG)?.into_iter().map(|(_, span)| span).collect() })
    }

    /// Whether this batch of the history, or the one before its start, ends in a checkpoint.
    pub fn is_marked(&self, head: &AgreementHead, seq: Seq) -> bool {
        seq + 1 == Seq(head.history_start) || self.spans.binary_search_by_key(&seq.0, |span| span.last).is_ok()
    }

    /// Adds the head's batch, which ends a span if the head says that it is marked.
    pub fn append(&mut self, state: &mut dyn State, head: &mut AgreementHead, execute: Bytes, span_bytes: u64) {
        head.history_bytes += execute.len() as u64;
        state.put(&numbered_key(EXECUTE_TAG, head.seq), execute);
        if head.marked_seq == head.seq {
            let span = HistorySpan { last: head.seq, bytes: span_bytes, elapsed_ms: head.elapsed_ms };
            state.put(&numbered_key(SPAN_TAG, head.seq), encode(&span));
            self.spans.push_back(span);
        }
    }

    /// Drops what no group wants and stragglers have had time for and, at the limit, whatever the required groups have
    /// passed. If that is not enough, the history is full.
    pub fn trim(
        &mut self,
        state: &mut dyn State,
        head: &mut AgreementHead,
        groups: &Groups,
        required: Option<Seq>,
        limits: &Parameters,
    ) {
        let is_at_limit = |head: &AgreementHead| {
            head.history_bytes >= limits.history_bytes || head.seq + 1 - head.history_start >= limits.history_batches
        };
        // With no active group, a joining one starts at the last reset.
        let required = required.unwrap_or(Seq(head.reset_seq).back(1));
        let unwanted = groups.wanted_after().min(required);
        while let Some(span) = self.spans.pop_front_if(|span| {
            let is_stale = Seq(span.last) <= unwanted && span.elapsed_ms + limits.history_ms <= head.elapsed_ms;
            is_stale || (Seq(span.last) <= required && is_at_limit(head))
        }) {
            (head.history_start..=span.last).for_each(|seq| state.delete(&numbered_key(EXECUTE_TAG, seq)));
            state.delete(&numbered_key(SPAN_TAG, span.last));
            (head.history_start, head.history_bytes) = (span.last + 1, head.history_bytes - span.bytes);
        }
        // Groups can only prove checkpoints, so without one ahead of them, stopping would be for ever.
        let can_be_relieved = groups.has_active() && Seq(head.marked_seq) > required;
        head.full_since = match head.full_since {
            _ if !(is_at_limit(head) && can_be_relieved) => 0,
            0 => head.seq,
            since => since,
        };
    }
}

/// The `Execute` for one group, in which the other groups' reads are placeholders.
pub fn execute_for(state: &dyn ReadState, seq: Seq, group: GroupId) -> Result<Bytes> {
    let stored = state.get(&numbered_key(EXECUTE_TAG, seq.0))?;
    let stored = stored.ok_or_else(|| StorageError::Damaged(format!("the history lacks batch {seq}")))?;
    let mut execute: Execute = decode_stored("a batch of the history", stored.clone())?;
    let mut is_changed = false;
    for step in &mut execute.steps {
        if let Some(step::Kind::Run(request)) = &step.kind
            && request.kind() == RequestKind::Read
            && request.group != group.0
        {
            let placeholder = Reply { session: request.session.clone(), counter: request.counter, outcome: None };
            (*step, is_changed) = (step::Kind::Settle(placeholder).into(), true);
        }
    }
    Ok(if is_changed { encode(&execute) } else { stored })
}

pub fn numbered_key(tag: u8, seq: u64) -> Vec<u8> {
    [&[tag], &seq.to_be_bytes()[..]].concat()
}
