//! What a batch can hold.

use prost::Message;
use spider_proto::{self as proto, Ready, Rejoin, Signed, entry};

use crate::checkpoint::Certified;
use crate::crypto::{Domain, PublicKey, Signer, Verified};
use crate::genesis::Genesis;
use crate::limits::KIB;
use crate::outbox::Offence;
use crate::registry::Groups;
use crate::request::Request;
use crate::types::{GroupId, ReplicaIndex, SessionId};

/// A well-formed entry.
#[derive(Clone, Debug)]
pub enum Entry {
    Request(Request),
    Proof(Certified),
    Rejoin(Rejoin, Signed),
    Ready(PublicKey, Ready, Signed),
}

/// Of each origin, one entry waits at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Session(SessionId),
    Group(GroupId),
    Replica(ReplicaIndex),
    /// A member of the proposed era.
    Seat(PublicKey),
}

impl Entry {
    pub fn parse(entry: proto::Entry, genesis: &Genesis) -> Result<Self, Offence> {
        let parsed = match entry.kind.ok_or(Offence::Malformed)? {
            entry::Kind::Request(signed) => return Request::parse(signed, genesis).map(Self::Request),
            entry::Kind::Proof(certificate) => {
                Certified::parse(certificate).filter(|proof| proof.era == 0 && !proof.is_handover).map(Self::Proof)
            }
            entry::Kind::Ready(signed) => {
                let ready = Ready::decode(signed.body.clone()).ok().filter(|_| signed.encoded_len() < KIB);
                ready.and_then(|ready| Some(Self::Ready(PublicKey::parse(&ready.key)?, ready, signed)))
            }
            entry::Kind::Rejoin(signed) => {
                let rejoin = Rejoin::decode(signed.body.clone()).ok().filter(|_| signed.encoded_len() < KIB);
                let rejoin = rejoin.filter(|rejoin| (rejoin.replica as usize) < genesis.quorums().size());
                rejoin.map(|rejoin| Self::Rejoin(rejoin, signed))
            }
        };
        parsed.ok_or(Offence::Malformed)
    }

    pub fn to_wire(&self) -> proto::Entry {
        match self {
            Self::Request(request) => entry::Kind::Request(request.signed.clone()).into(),
            Self::Proof(proof) => entry::Kind::Proof(proof.certificate.clone()).into(),
            Self::Rejoin(_, signed) => entry::Kind::Rejoin(signed.clone()).into(),
            Self::Ready(.., signed) => entry::Kind::Ready(signed.clone()).into(),
        }
    }

    /// Its origin, and a number by which a later entry of that origin supersedes it.
    pub fn id(&self) -> (Origin, u64) {
        match self {
            Self::Request(request) => (Origin::Session(request.session), request.counter.0),
            Self::Proof(proof) => (Origin::Group(proof.group), proof.id.seq.0),
            Self::Rejoin(rejoin, _) => (Origin::Replica(rejoin.replica as ReplicaIndex), rejoin.epoch),
            Self::Ready(key, ready, _) => (Origin::Seat(*key), ready.seq),
        }
    }

    /// Only a proof needs the registry, for its group's members.
    pub fn verify(self, genesis: &Genesis, groups: &Groups, signer: &Signer) -> Result<Verified<Self>, Offence> {
        match self {
            Self::Request(request) => Ok(Verified(Self::Request(request.verify(signer)?.0))),
            Self::Proof(proof) => {
                let (group, _) = groups.get(proof.group).ok_or(Offence::Unexpected)?;
                Ok(Verified(Self::Proof(crate::checkpoint::Signers::execution(group).verify(proof, signer)?.0)))
            }
            Self::Rejoin(rejoin, ref signed) => {
                let key = &genesis.agreement_keys()[rejoin.replica as ReplicaIndex];
                let holds = signer.in_era(genesis.era()).verify(Domain::Rejoin, key, &signed.body, &signed.signature);
                if holds { Ok(Verified(self)) } else { Err(Offence::BadSignature) }
            }
            Self::Ready(ref key, _, ref signed) => {
                let holds = signer.verify(Domain::Ready, key, &signed.body, &signed.signature);
                if holds { Ok(Verified(self)) } else { Err(Offence::BadSignature) }
            }
        }
    }
}
