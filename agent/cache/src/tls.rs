//! Opens connections from clients and between peers, with TLS if the agent has a certificate.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{ClientConfig, ConnectionCommon, DigitallySignedStruct, ServerConfig, SignatureScheme};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// The label under which both ends derive the channel binding from their TLS session.
const BINDING_LABEL: &[u8] = b"EXPERIMENTAL gleaner peer";
/// The channel binding of a connection without TLS.
const NO_BINDING: ChannelBinding = [0; 32];

/// A byte stream, with or without TLS.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// A value that only the two ends of one TLS session know. The proofs that peers exchange cover it.
pub type ChannelBinding = [u8; 32];

/// An open connection.
pub struct Channel {
    pub io: Box<dyn Io>,
    /// Without TLS, this is all zeros.
    pub binding: ChannelBinding,
}

/// Why a certificate and its key cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("the certificate is not in PEM form")]
    BadCertificate,
    #[error("the key is not a private key in PEM form")]
    BadKey,
    #[error("the certificate and the key cannot be used together: {0}")]
    Unusable(rustls::Error),
}

/// The server's certificate and key, with the TLS settings for accepting connections and for calling peers.
#[derive(Clone)]
pub struct TlsIdentity {
    acceptor: TlsAcceptor,
    connector: TlsConnector,
}

impl TlsIdentity {
    /// Parses a certificate chain and its private key.
    pub fn from_pem(certificates: &str, key: &str) -> Result<Self, TlsError> {
        let chain: Vec<CertificateDer<'static>> = CertificateDer::pem_slice_iter(certificates.as_bytes())
            .collect::<Result<_, _>>()
            .map_err(|_| TlsError::BadCertificate)?;
        if chain.is_empty() {
            return Err(TlsError::BadCertificate);
        }
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| TlsError::BadKey)?;
        Self::new(chain, key).map_err(TlsError::Unusable)
    }

    #[allow(deprecated, reason = "the rest of the program is built on ring, and has no second provider")]
    fn new(chain: Vec<CertificateDer<'static>>, key: PrivateKeyDer<'static>) -> Result<Self, rustls::Error> {
        let provider = Arc::new(ring::default_provider());

        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)?;
        server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];

        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AcceptAnyCertificate { provider }))
            .with_no_client_auth();

        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }
}

/// Sets up a connection that a client or a peer has opened. With no identity, it does not use TLS.
pub async fn accept(identity: Option<&TlsIdentity>, socket: TcpStream) -> io::Result<Channel> {
    socket.set_nodelay(true)?;
    let Some(identity) = identity else { return Ok(Channel { io: Box::new(socket), binding: NO_BINDING }) };

    let stream = identity.acceptor.accept(socket).await?;
    let (_, session) = stream.get_ref();
    let binding = channel_binding(session)?;
    Ok(Channel { io: Box::new(stream), binding })
}

/// Opens a connection to a peer. With no identity, it does not use TLS.
pub async fn connect(identity: Option<&TlsIdentity>, address: SocketAddr) -> io::Result<Channel> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    let Some(identity) = identity else { return Ok(Channel { io: Box::new(socket), binding: NO_BINDING }) };

    let stream = identity.connector.connect(address.ip().into(), socket).await?;
    let (_, session) = stream.get_ref();
    let binding = channel_binding(session)?;
    Ok(Channel { io: Box::new(stream), binding })
}

fn channel_binding<Side>(session: &ConnectionCommon<Side>) -> io::Result<ChannelBinding> {
    session.export_keying_material(ChannelBinding::default(), BINDING_LABEL, None).map_err(io::Error::other)
}

/// Accepts whatever certificate a peer presents, because no certificate names a pod's address.
///
/// The peer proves that it knows the pool's shared secret instead. That proof covers the channel binding, so nobody in
/// the middle can pass it on.
#[derive(Debug)]
struct AcceptAnyCertificate {
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for AcceptAnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.provider.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.provider.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
