//! What still works while the history is full.

use spider_proto::{Client, Outcome, command};

use super::commands::outcome;
use super::entry::Entry;
use super::ledger::Ledger;
use super::pool::Source;
use crate::level::Rule;
use crate::registry::{check_manages, standing};
use crate::request::Request;
use crate::types::Seq;

/// Batches in which a region's admin gets an answer to commands that change nothing, or can be repeated for ever.
const RESERVE_BATCHES: u64 = 256;

impl Ledger {
    pub fn may_order(&self, entry: &Entry) -> bool {
        !self.is_full() || self.relieves(entry)
    }

    /// Whether the entry may be ordered while the history is full.
    pub fn relieves(&self, entry: &Entry) -> bool {
        self.is_pending(entry)
            && match entry {
                Entry::Proof(_) | Entry::Ready(..) => true,
                Entry::Request(request) => self.command_of(request).is_some_and(|(by, kind)| self.helps(by, &kind)),
                Entry::Rejoin(..) => false,
            }
    }

    /// All else waits then, and may have filled the other rooms. A region's admin cannot fill an admin's.
    pub fn room_for_relief(&self, entry: &Entry) -> Option<Source> {
        let Entry::Request(request) = entry else { return None };
        let by = self.clients.get(&request.session.client).filter(|_| self.is_full() && self.relieves(entry))?;
        Some(Source::Relief { by_admin: check_manages(by, "").is_ok() })
    }

    fn command_of(&self, request: &Request) -> Option<(&Client, command::Kind)> {
        let command = self.decode(request)?;
        Some((self.admit(request).and(standing(self.clients.get(&request.session.client))).ok()?, command))
    }

    fn helps(&self, by: &Client, command: &command::Kind) -> bool {
        use command::Kind;
        let has_reserve = self.level().has(Rule::Reserve);
        let removes = match command {
            Kind::RemoveGroup(of) => {
                matches!(self.groups.check_remove(by, of, Seq(self.head.history_start)), Ok(Some(_)))
            }
            Kind::RemoveClient(of) => has_reserve && matches!(self.clients.check_remove(by, &of.name), Ok(Some(_))),
            Kind::SetZ(_) | Kind::SetAddress(_) | Kind::ProposeEra(_) | Kind::CancelEra(_) => false,
            _ => return false,
        };
        let is_early = self.head.seq < self.head.full_since + self.genesis.parameters().pipeline + RESERVE_BATCHES;
        removes || (has_reserve && check_manages(by, if is_early { &by.region } else { "" }).is_ok())
    }

    /// The answer to a `Describe` that cannot be ordered.
    pub fn describe_unordered(&self, request: &Request) -> Option<Outcome> {
        let (by, command) = self.command_of(request)?;
        matches!(command, command::Kind::Describe(_)).then(|| outcome(self.describe(by)))
    }
}
