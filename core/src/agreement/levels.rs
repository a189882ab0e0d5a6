//! The level in force, and the command that raises it.

use spider_proto::{Client, Raise, RaiseLevel};

use super::ledger::Ledger;
use crate::crypto::{Domain, PublicKey};
use crate::level::{Level, Rule};
use crate::quorum::execution_faults;
use crate::registry::{check_manages, member_keys};
use crate::types::{GroupId, Seq};

impl Ledger {
    /// The level of a slot. It is known for every slot that this replica may vote on.
    pub fn level_at(&self, seq: Seq) -> Level {
        self.head.raise.map_or(Level::FIRST, |raise| Level::new(raise.level - u32::from(seq.0 <= raise.after_seq)))
    }

    /// The level of the next batch.
    pub fn level(&self) -> Level {
        self.level_at(self.seq() + 1)
    }

    /// The level in force or, for the last pipeline of the one before, about to be.
    pub fn ordered_level(&self) -> Level {
        self.level_at(Seq(u64::MAX))
    }

    /// Set once the level of this rule is ordered.
    pub fn first_slot_with(&self, rule: Rule) -> Option<Seq> {
        let after_raise = Seq(self.head.raise?.after_seq) + 1;
        [Seq(0), after_raise].into_iter().find(|seq| self.level_at(*seq).has(rule))
    }

    pub(super) fn start_at(&mut self, level: Level) {
        self.head.raise = (level > Level::FIRST).then(|| Raise { level: level.number(), ..Raise::default() });
        self.groups.announce(level);
    }

    /// Returns whether the level is ordered, now or earlier. No correct replica has voted more than a pipeline ahead, so
    /// the new rules start after that.
    pub(super) fn raise_level(&mut self, by: &Client, command: &RaiseLevel) -> bool {
        let level = Level::new(command.level);
        if check_manages(by, "").is_err() || level == Level::FIRST {
            return false;
        }
        if level == self.level().next()
            && level > self.ordered_level()
            && self.head.change.is_none()
            && self.is_supported(level, command)
        {
            let after_seq = self.head.seq + 1 + self.genesis.parameters().pipeline;
            self.head.raise = Some(Raise { level: level.number(), after_seq, after_elapsed_ms: 0 });
            self.groups.announce(level);
        }
        level <= self.ordered_level()
    }

    /// It reads only the statements in the command, so it comes out the same on every replica.
    fn is_supported(&self, level: Level, command: &RaiseLevel) -> bool {
        let suffices = |group: GroupId, keys: &[PublicKey], faults: usize| {
            let statements = command.support.iter().find(|support| support.group == group.0);
            let signers = statements
                .and_then(|of| self.signer.verify_all(Domain::Support, keys, &level.support(), &of.signatures));
            signers.is_some_and(|signers| signers.len() + if command.force { faults } else { 0 } >= keys.len())
        };
        level <= Level::NEWEST
            && suffices(GroupId::AGREEMENT, self.genesis.agreement_keys(), self.genesis.faults())
            && self.groups.iter().all(|(group, _)| {
                suffices(GroupId(group.id), &member_keys(group), execution_faults(group.members.len()))
            })
    }
}
