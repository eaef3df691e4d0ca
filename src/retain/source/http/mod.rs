//! A source that downloads a listing from a web server, and checks that it is whole and how old it is.

mod age;
mod parts;

use std::str::FromStr;
use std::time::Duration;

use gleaner_daemon::process::error_chain;
use jiff::Timestamp;
use reqwest::header::{ACCEPT, CACHE_CONTROL, TRANSFER_ENCODING};
use reqwest::{Client, Response, StatusCode, Url, Version};
use rustls::pki_types::CertificateDer;

use super::listing::{ListingError, ListingReader};
use super::paging::PartialListing;
use super::{definition, tls};
use crate::retain::router::KeyRouter;
use age::{AgeError, Download};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Why a web server cannot be set up as a source.
#[derive(Debug, thiserror::Error)]
pub enum HttpConfigError {
    #[error(transparent)]
    Client(reqwest::Error),
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    #[error("the URL cannot be read")]
    InvalidUrl(#[source] <Url as FromStr>::Err),
}

/// Why a listing could not be downloaded and read. The URL is taken out of each cause, since it may hold a password.
#[derive(Debug, thiserror::Error)]
pub enum HttpError {
    #[error("{}", error_chain(.0))]
    Request(reqwest::Error),
    #[error("the listing's server answered {0}: it must answer 200, with the whole listing")]
    UnexpectedStatus(StatusCode),
    #[error("the listing's server answered {0}, and redirects are not followed: give the final URL as the source")]
    Redirect(StatusCode),
    #[error("after line {line}: {}", error_chain(.cause))]
    Interrupted { line: u64, cause: reqwest::Error },
    #[error(
        "the listing's last line has no end and its response has no length, so a time beside the count may have been \
         cut off: end that line with a line feed, or send Content-Length"
    )]
    UnmarkedEnd,
    #[error(transparent)]
    Listing(#[from] ListingError),
    #[error(transparent)]
    Partial(#[from] PartialListing),
    #[error(transparent)]
    Age(#[from] AgeError),
}

/// The URL of a listing, and a client for it.
pub struct HttpSource {
    client: Client,
    url: Url,
}

impl HttpSource {
    pub fn new(url: &str, extra_roots: &[CertificateDer<'static>]) -> Result<Self, HttpConfigError> {
        let builder = gleaner_daemon::http::client_builder(Vec::new())
            .tls_backend_preconfigured(tls::client_config(extra_roots)?)
            .connect_timeout(CONNECT_TIMEOUT);
        let client = builder.build().map_err(HttpConfigError::Client)?;
        Ok(Self { client, url: url.parse().map_err(HttpConfigError::InvalidUrl)? })
    }

    pub fn definition_hash(&self) -> String {
        definition::hash_listing(&self.url)
    }

    /// Gives every row to the router. Returns how old the listing was when it was requested.
    pub async fn read(&self, bearer_token: Option<String>, router: &mut KeyRouter) -> Result<Duration, HttpError> {
        let mut request = self
            .client
            .get(self.url.clone())
            .header(ACCEPT, "application/jsonl, text/csv, */*")
            .header(CACHE_CONTROL, "no-cache");
        if let Some(bearer_token) = bearer_token {
            request = request.bearer_auth(bearer_token.trim());
        }
        let requested_at = Timestamp::now();
        let mut response = request.send().await.map_err(|error| HttpError::Request(error.without_url()))?;
        check_status(response.status())?;

        let headers = response.headers().clone();
        let is_end_marked = marks_end_of_body(&response);
        let mut reader = ListingReader::default();
        loop {
            let chunk = response
                .chunk()
                .await
                .map_err(|error| HttpError::Interrupted { line: reader.line_number(), cause: error.without_url() })?;
            reader.feed(chunk.as_deref(), |node, key| router.route(node, key))?;
            router.flush().await;
            if chunk.is_none() {
                break;
            }
        }
        parts::check_whole(&headers, reader.row_count())?;
        let may_be_cut = !is_end_marked && reader.could_last_line_go_on();
        let declared_snapshot = reader.finish()?;
        if may_be_cut && declared_snapshot.is_none() {
            return Err(HttpError::UnmarkedEnd);
        }
        let download = Download { requested_at, finished_at: Timestamp::now() };
        Ok(age::listing_age(&headers, declared_snapshot, download)?)
    }
}

/// Whether the end of the body can be told from a broken connection. In HTTP/1 that takes a length, or chunks.
fn marks_end_of_body(response: &Response) -> bool {
    response.version() >= Version::HTTP_2
        || response.content_length().is_some()
        || response
            .headers()
            .get(TRANSFER_ENCODING)
            .is_some_and(|coding| coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
}

fn check_status(status: StatusCode) -> Result<(), HttpError> {
    match status {
        StatusCode::OK => Ok(()),
        StatusCode::PARTIAL_CONTENT => Err(PartialListing::shown_by("206 Partial Content").into()),
        StatusCode::NOT_MODIFIED => Err(HttpError::UnexpectedStatus(status)),
        _ if status.is_redirection() => Err(HttpError::Redirect(status)),
        _ => Err(HttpError::UnexpectedStatus(status)),
    }
}
