//! Keys, digests and signatures.

use std::cmp::Ordering;
use std::fmt;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use prost::Message;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use spider_proto::{Signature, Signed};

use crate::types::ReplicaIndex;

pub const SIGNATURE_BYTES: usize = 64;

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("expected 64 hexadecimal digits")]
pub struct ParseHexError;

macro_rules! thirty_two_bytes {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $name(pub [u8; 32]);

        /// The order of the bytes. Words compare inline, where an array takes a call for every step through a map.
        impl Ord for $name {
            #[inline]
            fn cmp(&self, other: &Self) -> Ordering {
                let word = |of: &Self, at: usize| u64::from_be_bytes(of.0.as_chunks().0[at]);
                let mut words = (0..4).map(|at| word(self, at).cmp(&word(other, at)));
                words.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
            }
        }

        impl PartialOrd for $name {
            #[inline]
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.cmp(other))
            }
        }

        impl $name {
            pub fn parse(bytes: &[u8]) -> Option<Self> {
                bytes.try_into().ok().map(Self)
            }

            pub fn to_bytes(self) -> Bytes {
                Bytes::copy_from_slice(&self.0)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.pad(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(formatter, "{self:.8}")
            }
        }

        impl FromStr for $name {
            type Err = ParseHexError;

            fn from_str(text: &str) -> Result<Self, ParseHexError> {
                hex::decode(text).ok().and_then(|bytes| Self::parse(&bytes)).ok_or(ParseHexError)
            }
        }
    };
}

thirty_two_bytes!(
    /// An Ed25519 public key: the identity of a replica, client or admin.
    PublicKey
);
thirty_two_bytes!(
    /// A SHA-256 hash, unless it is of something that is neither stored nor signed.
    Digest
);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        let mut digest = [0; 32];
        digest.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, bytes).as_ref());
        Self(digest)
    }

    /// BLAKE3, which is several times faster on large payloads. Stored and signed digests stay SHA-256.
    pub fn of_payload(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

/// A private key and its algorithm. The simulator puts a cheaper one in the place of [`Ed25519`].
pub trait Scheme: Send + Sync {
    fn public_key(&self) -> PublicKey;
    fn sign(&self, message: &[u8]) -> [u8; SIGNATURE_BYTES];
    fn verify(&self, signer: &PublicKey, message: &[u8], signature: &[u8]) -> bool;
}

pub struct Ed25519(Ed25519KeyPair);

impl Ed25519 {
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed"))
    }
}

impl Scheme for Ed25519 {
    fn public_key(&self) -> PublicKey {
        PublicKey::parse(self.0.public_key().as_ref()).expect("an Ed25519 public key has 32 bytes")
    }

    fn sign(&self, message: &[u8]) -> [u8; SIGNATURE_BYTES] {
        self.0.sign(message).as_ref().try_into().expect("an Ed25519 signature has 64 bytes")
    }

    fn verify(&self, signer: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, &signer.0).verify(message, signature).is_ok()
    }
}

/// Keeps a signature over one kind of message from passing for another. The numbers are part of the wire protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Domain {
    Request = 1,
    Prepare = 2,
    ViewChange = 3,
    NewView = 4,
    Checkpoint = 5,
    Rejoin = 6,
    Directory = 7,
    RequestShare = 8,
    CommitShare = 9,
    /// A state that a backup takes, and that is no checkpoint.
    Standing = 10,
    Support = 11,
    Ready = 12,
}

impl Domain {
    /// Whether the signature has to name its era, because an agreement member makes it over a body that does not.
    fn is_bound_to_era(self) -> bool {
        matches!(self, Self::Prepare | Self::ViewChange | Self::NewView | Self::Rejoin | Self::CommitShare)
    }
}

/// Signs and verifies for one identity in one cluster.
#[derive(Clone)]
pub struct Signer {
    scheme: Arc<dyn Scheme>,
    cluster: Digest,
    key: PublicKey,
    era: u64,
}

impl Signer {
    pub fn new(scheme: Arc<dyn Scheme>, cluster: Digest) -> Self {
        Self { key: scheme.public_key(), scheme, cluster, era: 0 }
    }

    /// One that is only used to verify.
    pub(crate) fn verifier(cluster: Digest) -> Self {
        static SCHEME: LazyLock<Arc<Ed25519>> = LazyLock::new(|| Arc::new(Ed25519::from_seed(&[0; 32])));
        Self::new(SCHEME.clone(), cluster)
    }

    /// The same identity, for the votes and shares of this era.
    pub fn in_era(&self, era: u64) -> Self {
        Self { era, ..self.clone() }
    }

    pub fn public_key(&self) -> PublicKey {
        self.key
    }

    pub fn sign(&self, domain: Domain, body: &[u8]) -> Bytes {
        Bytes::copy_from_slice(&self.scheme.sign(&self.statement(domain, body)))
    }

    pub fn verify(&self, domain: Domain, signer: &PublicKey, body: &[u8], signature: &[u8]) -> bool {
        self.scheme.verify(signer, &self.statement(domain, body), signature)
    }

    pub fn seal(&self, domain: Domain, message: &impl Message) -> Signed {
        let body = encode(message);
        Signed { signature: self.sign(domain, &body), body }
    }

    /// The signers, if they are distinct members of `group` and every signature holds.
    pub fn verify_all(
        &self,
        domain: Domain,
        group: &[PublicKey],
        body: &[u8],
        signatures: &[Signature],
    ) -> Option<Vec<ReplicaIndex>> {
        let statement = self.statement(domain, body);
        let mut signers = Vec::new();
        for signature in signatures {
            let signer = signature.signer as ReplicaIndex;
            if signers.contains(&signer) || !self.scheme.verify(group.get(signer)?, &statement, &signature.value) {
                return None;
            }
            signers.push(signer);
        }
        Some(signers)
    }

    /// The body is hashed first, because SHA-256 runs in hardware and Ed25519's own SHA-512 does not.
    fn statement(&self, domain: Domain, body: &[u8]) -> Vec<u8> {
        let era = self.era.to_be_bytes();
        let era: &[u8] = if self.era > 0 && domain.is_bound_to_era() { &era } else { &[] };
        [b"spider/v1".as_slice(), &[domain as u8], &self.cluster.0, &Digest::of(body).0, era].concat()
    }
}

/// A value whose signatures this process has checked.
#[derive(Clone, Debug)]
pub struct Verified<T>(pub(crate) T);

impl<T> Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

pub fn encode(message: &impl Message) -> Bytes {
    message.encode_to_vec().into()
}
