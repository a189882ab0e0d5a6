//! Private keys, and their PKCS#8 PEM form.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::Ed25519KeyPair;
use spider_core::crypto::{Ed25519, PublicKey, Scheme, Signer};
use spider_core::genesis::Genesis;

use crate::config::{ConfigError, read_text, write_private};

const BEGIN: &str = "-----BEGIN PRIVATE KEY-----";
const END: &str = "-----END PRIVATE KEY-----";
/// What precedes the seed in the PKCS#8 form of RFC 8410, which `openssl genpkey -algorithm ed25519` writes too.
const PKCS8_PREFIX: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum KeyError {
    #[error("this is not an unencrypted private key in PKCS#8 PEM form")]
    NotPem,
    #[error("this private key is damaged, or is not an Ed25519 key")]
    NotEd25519,
}

/// The Ed25519 key of a replica, client or admin. `Debug` shows only its public half.
#[derive(Clone)]
pub struct PrivateKey {
    seed: [u8; 32],
    scheme: Arc<Ed25519>,
}

impl PrivateKey {
    pub fn generate() -> Self {
        Self::from_seed(random())
    }

    fn from_seed(seed: [u8; 32]) -> Self {
        Self { scheme: Arc::new(Ed25519::from_seed(&seed)), seed }
    }

    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        let body = text.split_once(BEGIN).and_then(|(_, rest)| rest.split_once(END)).ok_or(KeyError::NotPem)?.0;
        let der = STANDARD.decode(body.split_whitespace().collect::<String>()).map_err(|_| KeyError::NotEd25519)?;
        Ed25519KeyPair::from_pkcs8_maybe_unchecked(&der).map_err(|_| KeyError::NotEd25519)?;
        // ring checks the whole document but keeps the seed to itself. Both PKCS#8 versions put it after this tag.
        let tag = &PKCS8_PREFIX[5..];
        let start = der.windows(tag.len()).position(|window| window == tag).ok_or(KeyError::NotEd25519)? + tag.len();
        der[start..].first_chunk().copied().map(Self::from_seed).ok_or(KeyError::NotEd25519)
    }

    pub fn to_pem(&self) -> String {
        format!("{BEGIN}\n{}\n{END}\n", STANDARD.encode(self.to_pkcs8()))
    }

    pub(crate) fn to_pkcs8(&self) -> Vec<u8> {
        [PKCS8_PREFIX.as_slice(), &self.seed].concat()
    }

    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::from_pem(&read_text(path.as_ref())?).map_err(|error| ConfigError::in_file(path.as_ref(), error))
    }

    /// Replaces the file atomically and durably, with mode 0600.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), ConfigError> {
        write_private(path.as_ref(), &self.to_pem())
    }

    pub fn public_key(&self) -> PublicKey {
        self.scheme.public_key()
    }

    pub fn signer(&self, genesis: &Genesis) -> Signer {
        Signer::new(self.scheme.clone(), genesis.cluster_id())
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "PrivateKey(of {:?})", self.public_key())
    }
}

/// Bytes from the operating system's generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the operating system provides random bytes");
    bytes
}

/// Takes whatever looks like a private key out of a message, which may quote a value that was put in the wrong place.
pub(crate) fn redact(message: &str) -> String {
    const REDACTED: &str = "<a private key>";
    /// The Ed25519 algorithm identifier, as it falls in the base64 of a private key.
    const MARK: &str = "BQYDK2Vw";
    let mut text = message.to_owned();
    while let Some(start) = text.find("-----BEGIN") {
        let end = text[start..].find(['"', '`']).map_or(text.len(), |length| start + length);
        text.replace_range(start..end, REDACTED);
    }
    while let Some(start) = text.find(MARK) {
        let is_base64 = |c: char| c.is_ascii_alphanumeric() || "+/=".contains(c);
        let (head, tail) = (text[..start].trim_end_matches(is_base64), text[start..].trim_start_matches(is_base64));
        text = [head, REDACTED, tail].concat();
    }
    text
}
