//! Mutual TLS toward etcd clients.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use spider_net::config::read_text;
use tokio_rustls::TlsAcceptor;

use crate::ConfigError;

/// PEM files. As in etcd they are read for each connection, so renewed certificates need no restart.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// Every client with a certificate from one of these gets the gateway's rights.
    pub trusted_ca: PathBuf,
}

impl TlsFiles {
    pub(super) fn load(&self) -> Result<TlsAcceptor, ConfigError> {
        #[allow(deprecated, reason = "ring is the only provider that the project builds")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut roots = RootCertStore::empty();
        for authority in certificates(&self.trusted_ca)? {
            roots.add(authority).map_err(|error| unusable(&self.trusted_ca, "a CA certificate", error))?;
        }
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build();
        let verifier = verifier.map_err(|error| unusable(&self.trusted_ca, "a CA certificate", error))?;
        let key = read_pem(&self.key).and_then(|pem| PrivateKeyDer::from_pem_slice(&pem));
        let key = key.map_err(|error| unreadable(&self.key, "a private key", error))?;
        let chain = certificates(&self.certificate)?;
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_client_cert_verifier(verifier).with_single_cert(chain, key))
            .map_err(|error| unusable(&self.key, &format!("the key of {}", self.certificate.display()), error))?;
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Arc::new(config).into())
    }
}

/// Files that were joined with `cat` can each bring a byte-order mark. Remarks between blocks may be in any encoding.
fn read_pem(path: &Path) -> Result<Vec<u8>, pem::Error> {
    let text = read_text(path).or_else(|_| fs::read(path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned()));
    Ok(text.map_err(pem::Error::Io)?.replace('\u{feff}', "").into_bytes())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let read = read_pem(path).and_then(|pem| CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>());
    let found = read.and_then(|found| if found.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(found) });
    found.map_err(|error| unreadable(path, "a certificate", error))
}

/// The parser's own errors may quote the file, which can hold a key.
fn unreadable(path: &Path, what: &str, error: pem::Error) -> ConfigError {
    match error {
        pem::Error::Io(error) => unusable(path, what, error),
        _ => unusable(path, what, "it holds none in PEM form"),
    }
}

fn unusable(path: &Path, what: &str, reason: impl Display) -> ConfigError {
    ConfigError::new(format!("cannot use {} as {what}: {reason}", path.display()))
}
