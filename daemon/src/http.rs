//! Builds HTTP clients for servers other than the API server. They work even in an image that has no CA bundle.

use reqwest::{Certificate, ClientBuilder};
use rustls::pki_types::CertificateDer;

/// Selects the cryptography that rustls uses in this process. It is safe to call more than once.
#[allow(deprecated, reason = "kube is built on ring, and a second provider would make rustls panic")]
pub fn install_crypto() {
    let _already_installed = rustls::crypto::ring::default_provider().install_default();
}

/// Loads the system's certificate authorities, or Mozilla's if the system has none.
pub fn root_certificates() -> Vec<CertificateDer<'static>> {
    let system = rustls_native_certs::load_native_certs().certs;
    if system.is_empty() { webpki_root_certs::TLS_SERVER_ROOT_CERTS.to_vec() } else { system }
}

/// Starts building a client that trusts the certificate authorities from [`root_certificates`], and `extra_roots` too.
///
/// The client follows no redirect, so that credentials go only where they were meant to.
pub fn client_builder(extra_roots: Vec<Certificate>) -> ClientBuilder {
    install_crypto();
    let default_roots = root_certificates().into_iter().filter_map(|der| Certificate::from_der(&der).ok());
    reqwest::Client::builder()
        .tls_certs_only(default_roots.chain(extra_roots))
        .redirect(reqwest::redirect::Policy::none())
        .user_agent(concat!("gleaner/", env!("CARGO_PKG_VERSION")))
}
