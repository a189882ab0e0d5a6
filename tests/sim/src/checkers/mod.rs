//! Checkers watch from outside: the wire, the disk, the application and the clients. They hear only correct nodes.

mod agreement;
mod backups;
mod eras;
mod history;
mod leases;
mod ledger;
mod levels;
mod linearizability;
mod liveness;
mod memory;
mod offences;
mod votes;

use std::hash::{DefaultHasher, Hash, Hasher};

pub use backups::Snapshot;
pub use history::{CallRecord, History};
use prost::Message as _;
use spider_core::limits::{MAX_CLIENT_MESSAGE_BYTES, MAX_MESSAGE_BYTES};
use spider_core::proto::Message;

use crate::world::{NodeId, Observation, Role};

/// What a checker can find broken. A failure's message starts with its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    /// Correct replicas decide, and send on, the same batch for each sequence number.
    Agreement,
    /// A correct replica never votes twice, also across restarts.
    OneVote,
    /// A vote is synced before it is sent, and a sound disk reads back.
    Durability,
    /// Writes run once, in one order, as their client sent them. "Not applied" is true.
    ExactlyOnce,
    EqualDigests,
    Linearizability,
    /// A read or a watch shows the store as it was at its revision, and a client's reads never go back.
    Reads,
    /// No lease ends early, or much too late.
    Leases,
    /// A backup holds the store as it was at its revision.
    Backups,
    /// Commands are carried out or refused as rights and rules say, and a revoked client writes nothing.
    Verdicts,
    /// Nothing of a later level is sent or stored before a raise.
    Levels,
    /// Correct replicas follow one chain of eras, and a quorum of each era has saved its last checkpoint.
    Eras,
    /// Memory, message sizes and timers.
    Bounds,
    /// No correct replica is reported as a liar.
    Blame,
    Progress,
    /// While the network is timely, calls end within a bound, whatever the adversaries do.
    Promptness,
    /// While the network is timely, the adversaries cannot unseat correct leaders again and again.
    Stability,
}

/// Ends the run.
macro_rules! violation {
    ($property:ident, $($detail:tt)+) => {
        panic!("{:?}: {}", $crate::checkers::Property::$property, format_args!($($detail)+))
    };
}
pub(crate) use violation;

#[derive(Default)]
pub(crate) struct Checkers {
    pub agreement: agreement::Agreement,
    pub history: History,
    pub levels: levels::Levels,
    pub memory: memory::Memory,
    pub offences: offences::Offences,
    pub tally: crate::tally::Tally,
    pub votes: votes::Votes,
    /// Messages that correct nodes have sent.
    pub messages: u64,
    fingerprint: DefaultHasher,
}

impl Checkers {
    pub fn sent(&mut self, id: NodeId, name: &str, role: Role, message: &Message) {
        let size = message.encoded_len();
        if size > if role == Role::Client { MAX_CLIENT_MESSAGE_BYTES } else { MAX_MESSAGE_BYTES } {
            violation!(Bounds, "{name} sends a message of {size} bytes");
        }
        self.messages += 1;
        (id, size).hash(&mut self.fingerprint);
        self.agreement.sent(name, message);
        self.votes.sent(id, name, message, &mut self.agreement, self.levels.may_rise);
        self.levels.sent(name, message);
    }

    pub fn observed(&mut self, id: NodeId, name: &str, role: Role, observation: Observation) {
        match observation {
            Observation::Logged(record) => {
                self.agreement.logged(name, &record);
                self.votes.synced(id, name, &record);
            }
            Observation::Saved(checkpoint) => {
                checkpoint.digest.hash(&mut self.fingerprint);
                self.agreement.saved(id, name, role, checkpoint);
            }
            Observation::Raised(level) => self.levels.reached(name, level),
            Observation::Executed(execution) => self.history.executed(name, execution),
        }
    }

    /// A hash of the run so far.
    pub fn fingerprint(&self) -> u64 {
        self.fingerprint.finish()
    }
}
