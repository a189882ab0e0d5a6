//! A signature scheme that costs almost nothing.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use spider_core::crypto::{Digest, PublicKey, SIGNATURE_BYTES, Scheme, Signer};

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

pub fn key_of(name: &str) -> PublicKey {
    PublicKey(Digest::of(name.as_bytes()).0)
}

pub fn signer_of(name: &str, cluster: Digest) -> Signer {
    Signer::new(Arc::new(KeyedHash(key_of(name))), cluster)
}
