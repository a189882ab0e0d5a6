//! Mutual TLS 1.3 with raw Ed25519 keys (RFC 7250). It proves which key is at the other end, and judges no key.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, CommonState, DigitallySignedStruct, DistinguishedName, Error, PeerIncompatible,
    ServerConfig, SignatureScheme,
};
use spider_core::crypto::PublicKey;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::pulse::Watched;
use crate::PrivateKey;

/// What precedes an Ed25519 key in its SubjectPublicKeyInfo (RFC 8410).
const SPKI_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 0x21, 0];

pub struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tls {
    pub fn new(key: &PrivateKey) -> Self {
        Self::showing(key.public_key(), key)
    }

    fn showing(public: PublicKey, key: &PrivateKey) -> Self {
        const SUPPORTED: &str = "ring has TLS 1.3 and Ed25519";
        let signer = ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(key.to_pkcs8())).expect(SUPPORTED);
        let key = Arc::new(CertifiedKey::new(vec![[SPKI_PREFIX.as_slice(), &public.0].concat().into()], signer));
        #[allow(deprecated, reason = "it lacks post-quantum key exchange, but ring is the project's one provider")]
        let provider = Arc::new(ring::default_provider());
        let verifier = Arc::new(AnyProvenKey(provider.signature_verification_algorithms));

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect(SUPPORTED)
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key.clone())));
        client.resumption = Resumption::disabled();
        client.alpn_protocols = vec![b"h2".to_vec()];

        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .expect(SUPPORTED)
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        server.alpn_protocols = vec![b"h2".to_vec()];
        Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() }
    }

    pub async fn connect(&self, stream: Watched) -> io::Result<(PublicKey, TlsStream<Watched>)> {
        let stream = self.connector.connect(ServerName::from(stream.stream.peer_addr()?.ip()), stream).await?;
        Ok((proven_key(stream.get_ref().1)?, stream.into()))
    }

    pub async fn accept(&self, stream: Watched) -> io::Result<(PublicKey, TlsStream<Watched>)> {
        let stream = self.acceptor.accept(stream).await?;
        Ok((proven_key(stream.get_ref().1)?, stream.into()))
    }
}

fn proven_key(connection: &CommonState) -> io::Result<PublicKey> {
    let shown = connection.peer_certificates().and_then(<[_]>::first);
    parse(shown.ok_or(Error::NoCertificatesPresented).map_err(io::Error::other)?).map_err(io::Error::other)
}

fn parse(spki: &CertificateDer<'_>) -> Result<PublicKey, Error> {
    spki.strip_prefix(&SPKI_PREFIX).and_then(PublicKey::parse).ok_or(CertificateError::BadEncoding.into())
}

#[derive(Debug)]
struct AnyProvenKey(rustls::crypto::WebPkiSupportedAlgorithms);

/// The methods that rustls asks of both kinds of verifier.
macro_rules! proof_of_possession {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            spki: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature_with_raw_key(message, &spki.as_ref().into(), signature, &self.0)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for AnyProvenKey {
    fn verify_server_cert(
        &self,
        spki: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        parse(spki).map(|_| ServerCertVerified::assertion())
    }

    proof_of_possession!();
}

impl ClientCertVerifier for AnyProvenKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        spki: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        parse(spki).map(|_| ClientCertVerified::assertion())
    }

    proof_of_possession!();
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    /// The keys that the dialler and the listener each take the other to have.
    async fn shake(dialler: Tls, listener: Tls) -> (Option<PublicKey>, Option<PublicKey>) {
        let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let dial = async { dialler.connect(Watched::new(TcpStream::connect(socket.local_addr()?).await?)?).await };
        let accept = async { listener.accept(Watched::new(socket.accept().await?.0)?).await };
        let (dialled, accepted) = tokio::join!(dial, accept);
        (dialled.ok().map(|link| link.0), accepted.ok().map(|link| link.0))
    }

    #[tokio::test]
    async fn only_the_holder_of_a_key_passes_for_it() {
        let [a, b, other] = [(); 3].map(|()| PrivateKey::generate());
        assert_eq!(shake(Tls::new(&a), Tls::new(&b)).await, (Some(b.public_key()), Some(a.public_key())));
        assert_eq!(shake(Tls::showing(a.public_key(), &other), Tls::new(&b)).await.1, None);
        assert_eq!(shake(Tls::new(&a), Tls::showing(b.public_key(), &other)).await.0, None);
    }
}
