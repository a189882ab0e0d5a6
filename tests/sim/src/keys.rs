//! A signature scheme that costs almost nothing.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::{Arc, Mutex};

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

/// Makes the signers of one cluster: real signatures on directories and states, and cheap ones on all else.
/// It remembers the real ones, which is much quicker than verifying them.
#[derive(Clone, Default)]
pub struct Notary(Arc<Mutex<BTreeMap<Statement, [u8; SIGNATURE_BYTES]>>>);

/// Who signed what.
type Statement = (PublicKey, Vec<u8>);

impl Notary {
    pub fn signer_of(&self, name: &str, cluster: Digest) -> Signer {
        Signer::new(Arc::new(Notarised { pair: pair_of(name), notary: self.clone() }), cluster)
    }
}

struct Notarised {
    pair: Ed25519,
    notary: Notary,
}

fn is_in_backups(statement: &[u8]) -> bool {
    let domain = statement.strip_prefix(b"spider/v1").expect("a statement starts so")[0];
    [Domain::Directory, Domain::Checkpoint, Domain::Standing].iter().any(|real| *real as u8 == domain)
}

impl Scheme for Notarised {
    fn public_key(&self) -> PublicKey {
        self.pair.public_key()
    }

    fn sign(&self, message: &[u8]) -> [u8; SIGNATURE_BYTES] {
        if !is_in_backups(message) {
            return tag(&self.public_key(), message);
        }
        let mut signed = self.notary.0.lock().expect("nothing panics under the lock");
        *signed.entry((self.public_key(), message.to_vec())).or_insert_with(|| self.pair.sign(message))
    }

    fn verify(&self, signer: &PublicKey, message: &[u8], signature: &[u8]) -> bool {
        if !is_in_backups(message) {
            return tag(signer, message) == signature;
        }
        let signed = self.notary.0.lock().expect("nothing panics under the lock");
        signed.get(&(*signer, message.to_vec())).is_some_and(|made| made == signature)
    }
}
