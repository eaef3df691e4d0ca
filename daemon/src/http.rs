//! HTTP clients that work in an image with no CA bundle.

use reqwest::{Certificate, ClientBuilder};
use rustls::pki_types::CertificateDer;

/// Selects the TLS implementation. Safe to call more than once.
#[allow(deprecated, reason = "kube is built on ring, and a second provider would make rustls panic")]
pub fn install_crypto() {
    let _already_installed = rustls::crypto::ring::default_provider().install_default();
}

/// The system's certificate authorities, or Mozilla's where the system has none.
pub fn roots() -> Vec<CertificateDer<'static>> {
    let system = rustls_native_certs::load_native_certs().certs;
    if system.is_empty() { webpki_root_certs::TLS_SERVER_ROOT_CERTS.to_vec() } else { system }
}

/// A client that trusts those and `extra`.
/// It follows no redirect, so that credentials go only where they were meant to.
pub fn client(extra: Vec<Certificate>) -> ClientBuilder {
    install_crypto();
    let system = roots().into_iter().filter_map(|der| Certificate::from_der(&der).ok());
    reqwest::Client::builder()
        .tls_certs_only(system.chain(extra))
        .redirect(reqwest::redirect::Policy::none())
        .user_agent(concat!("gleaner/", env!("CARGO_PKG_VERSION")))
}
