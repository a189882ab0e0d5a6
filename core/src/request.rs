//! Client requests, and the checks on them that need no registry.

use bytes::Bytes;
use prost::Message;
use spider_proto::{self as proto, RequestKind, Signed};

use crate::crypto::{Digest, Domain, Signer, Verified};
use crate::genesis::Genesis;
use crate::limits::*;
use crate::outbox::Offence;
use crate::types::{Counter, GroupId, SessionId};

/// Far more requests than a session will ever make, and far from overflow.
const MAX_COUNTER: u64 = 1 << 62;

/// BLAKE3 is fast only on a long input in one piece, so shorter results are copied together.
const HASHED_APART_BYTES: usize = 16 * KIB;

/// A well-formed request.
#[derive(Clone, Debug)]
pub struct Request {
    pub session: SessionId,
    pub counter: Counter,
    pub group: GroupId,
    pub kind: RequestKind,
    pub body: proto::Request,
    pub signed: Signed,
}

impl Request {
    pub fn parse(signed: Signed, genesis: &Genesis) -> Result<Self, Offence> {
        if signed.encoded_len() > MAX_SIGNED_REQUEST_BYTES {
            return Err(Offence::Malformed);
        }
        let body = proto::Request::decode(signed.body.clone()).map_err(|_| Offence::Malformed)?;
        let session = SessionId::parse(&body.session).ok_or(Offence::Malformed)?;
        let kind = RequestKind::try_from(body.kind).map_err(|_| Offence::Malformed)?;
        let group = GroupId(body.group);
        let is_command = kind == RequestKind::Command;
        let well_formed = (1..MAX_COUNTER).contains(&body.counter)
            && within_limits(&body.operations)
            && (group == GroupId::AGREEMENT) == (is_command || genesis.hosts_application())
            && (!is_command || matches!(&body.operations[..], [command] if command.len() <= MAX_COMMAND_BYTES));
        if !well_formed {
            return Err(Offence::Malformed);
        }
        Ok(Self { session, counter: Counter(body.counter), group, kind, body, signed })
    }

    pub fn verify(self, signer: &Signer) -> Result<Verified<Self>, Offence> {
        let holds = signer.verify(Domain::Request, &self.session.client, &self.signed.body, &self.signed.signature);
        if holds { Ok(Verified(self)) } else { Err(Offence::BadSignature) }
    }

    pub fn reply(&self, outcome: Option<proto::Outcome>) -> proto::Reply {
        proto::Reply { session: self.session.to_bytes(), counter: self.counter.0, outcome }
    }
}

/// Whether one request or weak read may carry these operations.
pub fn within_limits(operations: &[Bytes]) -> bool {
    (1..=MAX_REQUEST_OPERATIONS).contains(&operations.len())
        && operations.iter().map(Bytes::len).sum::<usize>() <= MAX_REQUEST_BYTES
}

/// What an answer carries in place of its results. `Answer.digest` has the format.
pub fn digest_of(results: &proto::Results) -> Digest {
    let mut parts = results.revision.to_be_bytes().to_vec();
    for result in &results.results {
        parts.extend((result.len() as u64).to_be_bytes());
        match result.len() {
            ..HASHED_APART_BYTES => parts.extend_from_slice(result),
            _ => parts.extend(Digest::of_payload(result).0),
        }
    }
    Digest::of_payload(&parts)
}
