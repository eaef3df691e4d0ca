//! TLS, for clients and between peers.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{ClientConfig, ConnectionCommon, DigitallySignedStruct, ServerConfig, SignatureScheme};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// A connection, and a value that only its two ends know. Without TLS that is all zeros.
pub type Channel = (Box<dyn Io>, [u8; 32]);

/// The server's certificate and key.
#[derive(Clone)]
pub struct TlsIdentity {
    acceptor: TlsAcceptor,
    connector: TlsConnector,
}

impl TlsIdentity {
    pub fn from_pem(certificates: &str, key: &str) -> Result<Self, String> {
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(certificates.as_bytes()).collect();
        let chain = chain.ok().filter(|chain| !chain.is_empty()).ok_or("the certificate is not in PEM form")?;
        let key =
            PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| "the key is not a private key in PEM form")?;
        Self::new(chain, key).map_err(|error| format!("the certificate and the key cannot be used together: {error}"))
    }

    #[allow(deprecated, reason = "the rest of the program is built on ring, and has no second provider")]
    fn new(chain: Vec<CertificateDer<'static>>, key: PrivateKeyDer<'static>) -> Result<Self, rustls::Error> {
        let provider = Arc::new(ring::default_provider());
        let server = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
        let mut server = server.with_no_client_auth().with_single_cert(chain, key)?;
        server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        let client = ClientConfig::builder_with_provider(provider.clone());
        let client = client.with_protocol_versions(&[&rustls::version::TLS13])?.dangerous();
        let client = client.with_custom_certificate_verifier(Arc::new(AnyPeer(provider))).with_no_client_auth();
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }
}

fn binding<Side>(connection: &ConnectionCommon<Side>) -> std::io::Result<[u8; 32]> {
    connection.export_keying_material([0; 32], b"EXPERIMENTAL gleaner peer", None).map_err(std::io::Error::other)
}

pub async fn accept(identity: Option<&TlsIdentity>, socket: TcpStream) -> std::io::Result<Channel> {
    socket.set_nodelay(true)?;
    let Some(identity) = identity else { return Ok((Box::new(socket), [0; 32])) };
    let stream = identity.acceptor.accept(socket).await?;
    let binding = binding(stream.get_ref().1)?;
    Ok((Box::new(stream), binding))
}

pub async fn connect(identity: Option<&TlsIdentity>, address: std::net::SocketAddr) -> std::io::Result<Channel> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    let Some(identity) = identity else { return Ok((Box::new(socket), [0; 32])) };
    let stream = identity.connector.connect(address.ip().into(), socket).await?;
    let binding = binding(stream.get_ref().1)?;
    Ok((Box::new(stream), binding))
}

/// No certificate names a pod's address. A peer proves itself with the token instead, and
/// since that proof covers the channel's binding, nobody in the middle can pass it on.
#[derive(Debug)]
struct AnyPeer(Arc<CryptoProvider>);

impl ServerCertVerifier for AnyPeer {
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
        verify_tls12_signature(message, certificate, signature, &self.0.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.0.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.signature_verification_algorithms.supported_schemes()
    }
}
