//! Until a raise is asked for, nothing of a later level is ordered, passed on or stored: the first release must be able
//! to run beside this one, and to take over its disk.

use prost::Message as _;
use spider_core::level::Level;
use spider_core::proto::{Accepts, Channel, Directory, Execute, Message, Stamp, channel, consensus, message};

use super::violation;
use crate::adversaries::{channel_of, consensus_of};

#[derive(Default)]
pub struct Levels {
    pub may_rise: bool,
    /// The last position of the commit channels that was looked at.
    checked: u64,
}

impl Levels {
    pub fn reached(&self, name: &str, level: Level) {
        if level > Level::FIRST && !self.may_rise {
            violation!(Levels, "{name} is at level {level} without a raise");
        }
    }

    pub fn sent(&mut self, name: &str, message: &Message) {
        let is_later = match (&message.kind, consensus_of(message)) {
            _ if self.may_rise => false,
            _ if message.era > 0 => true,
            (Some(message::Kind::StrongQuery(_) | message::Kind::AskReach(_)), _) => true,
            _ if matches!(channel_of(message), Some(channel::Kind::Send(send)) if send.voucher.is_some()) => true,
            (_, Some(consensus::Kind::Proposal(proposal))) if !proposal.digest.is_empty() => true,
            (_, Some(consensus::Kind::ViewChange(ballot))) => {
                Accepts::decode(ballot.body.clone()) != Ok(Accepts::default())
            }
            // In later views it may be passing on what a faulty leader wrote.
            (_, Some(consensus::Kind::Proposal(proposal))) if proposal.view == 0 => {
                Stamp::decode(proposal.batch.clone()) != Ok(Stamp::default())
            }
            (Some(message::Kind::CommitChannel(Channel { kind: Some(channel::Kind::Send(send)), .. })), _)
                if send.position > self.checked =>
            {
                self.checked = send.position;
                Execute::decode(send.message.clone()).is_ok_and(|execute| execute.level > 0 || execute.allowance_ms > 0)
            }
            (Some(message::Kind::Directory(signed)), _) => {
                Directory::decode(signed.body.clone()).is_ok_and(|directory| directory.level > 0)
            }
            _ => false,
        };
        if is_later {
            violation!(Levels, "without a raise, {name} sends {}", crate::trace::describe(message));
        }
    }
}
