//! How the controller verifies a source's certificate.
//!
//! Besides what a browser accepts, it accepts what `psql` does with the user's own certificate authorities: a
//! self-signed certificate that calls itself an authority, and one that has the host only in its common name. A plain
//! `openssl req -x509` makes a certificate with both traits.

use std::sync::Arc;

use gleaner_daemon::http;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::{Certificate, TbsCertificate};

/// The settings of a client that trusts the system's certificate authorities, and `extra_roots` too.
pub fn client_config(extra_roots: &[CertificateDer<'static>]) -> Result<ClientConfig, Error> {
    http::install_crypto();
    let provider = CryptoProvider::get_default().ok_or_else(|| Error::General("there is no TLS provider".into()))?;
    let verifier = Verifier {
        system_roots: root_store(http::root_certificates()),
        extra_roots: root_store(extra_roots.to_vec()),
        extra_certificates: extra_roots.to_vec(),
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
    Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth())
}

fn root_store(certificates: Vec<CertificateDer<'static>>) -> RootCertStore {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    store
}

#[derive(Debug)]
struct Verifier {
    system_roots: RootCertStore,
    extra_roots: RootCertStore,
    /// The same as `extra_roots`, to compare with what a server presents.
    extra_certificates: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(presented)?;
        let verify_chain =
            |roots| verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, self.algorithms.all);

        if self.extra_certificates.iter().any(|trusted| trusted == presented) {
            check_validity(&decode(presented)?, now)?;
        } else {
            match verify_chain(&self.extra_roots) {
                Ok(()) => {}
                Err(Error::InvalidCertificate(CertificateError::UnknownIssuer)) => {
                    verify_chain(&self.system_roots)?;
                    verify_server_name(&parsed, host)?;
                }
                Err(error) => return Err(error),
            }
        }

        match verify_server_name(&parsed, host) {
            Err(error) if !is_named_by_common_name(&decode(presented)?, host) => Err(error),
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn decode(certificate: &CertificateDer<'_>) -> Result<TbsCertificate, CertificateError> {
    let decoded = Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?;
    Ok(decoded.tbs_certificate)
}

fn check_validity(certificate: &TbsCertificate, now: UnixTime) -> Result<(), CertificateError> {
    let not_before = UnixTime::since_unix_epoch(certificate.validity.not_before.to_unix_duration());
    let not_after = UnixTime::since_unix_epoch(certificate.validity.not_after.to_unix_duration());
    if now < not_before {
        return Err(CertificateError::NotValidYetContext { time: now, not_before });
    }
    if now > not_after {
        return Err(CertificateError::ExpiredContext { time: now, not_after });
    }
    Ok(())
}

/// As in `psql`, the common name counts only if there is no alternative name of the host's kind.
fn is_named_by_common_name(certificate: &TbsCertificate, host: &ServerName<'_>) -> bool {
    let alternative_names = match certificate.get::<SubjectAltName>() {
        Ok(Some((_is_critical, names))) => names.0,
        Ok(None) => Vec::new(),
        Err(_) => return false,
    };
    let is_dns_name = matches!(host, ServerName::DnsName(_));
    let is_of_same_kind = |name: &GeneralName| match name {
        GeneralName::DnsName(_) => is_dns_name,
        GeneralName::IpAddress(_) => !is_dns_name,
        _ => false,
    };
    if alternative_names.iter().any(is_of_same_kind) {
        return false;
    }

    let mut attributes = certificate.subject.0.iter().flat_map(|name| name.0.iter());
    let Some(common_name) = attributes.find(|attribute| attribute.oid == COMMON_NAME) else { return false };
    let common_name = common_name.value.value();
    let host = host.to_str();
    match (common_name.strip_prefix(b"*."), host.split_once('.')) {
        (Some(domain), Some((_, host_domain))) => is_dns_name && domain.eq_ignore_ascii_case(host_domain.as_bytes()),
        _ => common_name.eq_ignore_ascii_case(host.as_bytes()),
    }
}
