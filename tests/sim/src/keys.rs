//! A signature scheme that costs almost nothing.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use spider_core::crypto::{Digest, Domain, Ed25519, PublicKey, SIGNATURE_BYTES, Scheme, Signer};

/// A hash of the public key and the message. Anyone could forge it, so an adversary is only ever given its own signer.
struct KeyedHash(PublicKey);

impl Scheme for KeyedHash {
    fn public_key(&self) -> PublicKey {
        self.0
    }

    fn sign(&self, message: &[u8]) -> [u8; SIGNATURE_BYTES] {
        tag(&self.0, message)
    }

    fn verify(&self, signer: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
        tag(signer, message) == signature
    }
}

fn tag(key: &PublicKey, message: &[u8]) -> [u8; SIGNATURE_BYTES] {
    let mut hasher = DefaultHasher::new();
    hasher.write(&key.0);
    hasher.write(message);
    let mut tag = [0; SIGNATURE_BYTES];
    tag[..8].copy_from_slice(&hasher.finish().to_le_bytes());
    tag
}

fn pair_of(name: &str) -> Ed25519 {
    Ed25519::from_seed(&Digest::of(name.as_bytes()).0)
}

pub fn key_of(name: &str) -> PublicKey {
    pair_of(name).public_key()
}

pub fn signer_of(name: &str, cluster: Digest) -> Signer {
    Signer::new(Arc::new(KeyedHash(key_of(name))), cluster)
}

/// Real signatures on directories and states, and cheap ones on all else.
struct ForBackups(Ed25519, KeyedHash);

impl ForBackups {
    fn scheme_for(&self, statement: &[u8]) -> &dyn Scheme {
        let domain = statement.strip_prefix(b"spider/v1").expect("a statement starts so")[0];
        let is_real =
            [Domain::Directory, Domain::Checkpoint, Domain::Standing].iter().any(|real| *real as u8 == domain);
        if is_real { &self.0 } else { &self.1 }
    }
}

impl Scheme for ForBackups {
    fn public_key(&self) -> PublicKey {
        self.1.public_key()
    }

    fn sign(&self, message: &[u8]) -> [u8; SIGNATURE_BYTES] {
        self.scheme_for(message).sign(message)
    }

    fn verify(&self, signer: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
        self.scheme_for(message).verify(signer, message, signature)
    }
}

pub fn signer_for_backups(name: &str, cluster: Digest) -> Signer {
    Signer::new(Arc::new(ForBackups(pair_of(name), KeyedHash(key_of(name)))), cluster)
}
