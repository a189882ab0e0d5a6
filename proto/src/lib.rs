//! Spider's wire and storage messages, generated from the `.proto` files beside this crate.

#![allow(clippy::large_enum_variant, reason = "generated code")]

include!(concat!(env!("OUT_DIR"), "/spider.v1.rs"));

/// Both ends of a link state it, and refuse a version that they don't speak.
pub const WIRE_VERSION: u32 = 1;

impl<T: Into<message::Kind>> From<T> for Message {
    fn from(kind: T) -> Self {
        Self { kind: Some(kind.into()), era: 0 }
    }
}

impl From<consensus::Kind> for message::Kind {
    fn from(kind: consensus::Kind) -> Self {
        Self::Consensus(Consensus { kind: Some(kind) })
    }
}

impl From<entry::Kind> for Entry {
    fn from(kind: entry::Kind) -> Self {
        Self { kind: Some(kind) }
    }
}

impl From<FirstBatch> for Batch {
    fn from(FirstBatch { time_ms, entries }: FirstBatch) -> Self {
        let kind = |kind| match kind {
            first_entry::Kind::Request(signed) => entry::Kind::Request(signed),
            first_entry::Kind::Proof(certificate) => entry::Kind::Proof(certificate),
            first_entry::Kind::Rejoin(signed) => entry::Kind::Rejoin(signed),
        };
        Self { time_ms, entries: entries.into_iter().map(|entry| Entry { kind: entry.kind.map(kind) }).collect() }
    }
}

impl From<step::Kind> for Step {
    fn from(kind: step::Kind) -> Self {
        Self { kind: Some(kind) }
    }
}

impl From<command::Kind> for Command {
    fn from(kind: command::Kind) -> Self {
        Self { kind: Some(kind) }
    }
}

impl From<Results> for Outcome {
    fn from(results: Results) -> Self {
        Self { kind: Some(outcome::Kind::Results(results)) }
    }
}

impl From<Refusal> for Outcome {
    fn from(refusal: Refusal) -> Self {
        Self { kind: Some(outcome::Kind::Refusal(refusal)) }
    }
}

impl Refusal {
    pub fn new(code: RefusalCode, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into() }
    }
}

impl Era {
    /// Whether both ask for the same. What the ledger fills in when it seals an era is left out.
    pub fn is_same_proposal(&self, other: &Self) -> bool {
        (self.number, &self.seats, &self.parameters) == (other.number, &other.seats, &other.parameters)
    }
}
