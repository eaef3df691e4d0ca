//! A source that downloads a listing from a web server, and works out how old that listing is.

use std::str::FromStr;
use std::time::Duration;

use gleaner_daemon::process::error_chain;
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::header::{ACCEPT, AGE, CACHE_CONTROL, DATE, HeaderMap, HeaderName, LAST_MODIFIED};
use reqwest::{Certificate, Client, StatusCode, Url};
use rustls::pki_types::CertificateDer;

use super::definition;
use super::listing::{ListingError, ListingReader};
use crate::retain::router::KeyRouter;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Why a web server cannot be set up as a source.
#[derive(Debug, thiserror::Error)]
pub enum HttpConfigError {
    #[error(transparent)]
    Client(reqwest::Error),
    #[error("the URL cannot be read")]
    InvalidUrl(#[source] <Url as FromStr>::Err),
}

/// Why a listing could not be downloaded and read. The URL is taken out of each cause, since it may hold a password.
#[derive(Debug, thiserror::Error)]
pub enum HttpError {
    #[error("{}", error_chain(.0))]
    Request(reqwest::Error),
    #[error("the listing's server answered {0}")]
    UnexpectedStatus(StatusCode),
    #[error("after line {line}: {}", error_chain(.cause))]
    Interrupted { line: u64, cause: reqwest::Error },
    #[error(transparent)]
    Listing(#[from] ListingError),
}

/// The URL of a listing, and a client for it.
pub struct HttpSource {
    client: Client,
    url: Url,
}

impl HttpSource {
    pub fn new(url: &str, extra_roots: &[CertificateDer<'static>]) -> Result<Self, HttpConfigError> {
        let extra_roots = extra_roots.iter().filter_map(|root| Certificate::from_der(root).ok()).collect();
        let builder = gleaner_daemon::http::client_builder(extra_roots).connect_timeout(CONNECT_TIMEOUT);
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
        if response.status() != StatusCode::OK {
            return Err(HttpError::UnexpectedStatus(response.status()));
        }

        let headers = response.headers().clone();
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
        let declared_snapshot = reader.finish()?;
        Ok(listing_age(&headers, declared_snapshot, requested_at))
    }
}

/// A listing may be a file that was exported long ago. This takes the greatest age that any sign suggests, by either
/// the server's clock or the controller's.
fn listing_age(headers: &HeaderMap, declared_snapshot: Option<Timestamp>, requested_at: Timestamp) -> Duration {
    let now = time_in_header(headers, DATE).map_or(requested_at, |server_time| server_time.max(requested_at));
    let exported_at = [declared_snapshot, time_in_header(headers, LAST_MODIFIED)].into_iter().flatten().min();
    let time_since_export = exported_at.and_then(|time| Duration::try_from(now.duration_since(time)).ok());
    time_since_export.max(time_in_proxy_cache(headers)).unwrap_or_default()
}

fn time_in_header(headers: &HeaderMap, name: HeaderName) -> Option<Timestamp> {
    DateTimeParser::new().parse_timestamp(headers.get(name)?.as_bytes()).ok()
}

fn time_in_proxy_cache(headers: &HeaderMap) -> Option<Duration> {
    let seconds: u32 = headers.get(AGE)?.to_str().ok()?.parse().ok()?;
    Some(Duration::from_secs(seconds.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(time: &str) -> Timestamp {
        format!("2026-01-01T{time}Z").parse().unwrap()
    }

    /// The age in minutes of a listing that was requested at noon.
    fn minutes(headers: &[(&'static str, &str)], snapshot: Option<&str>) -> u64 {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        listing_age(&headers, snapshot.map(at), at("12:00:00")).as_secs() / 60
    }

    #[test]
    fn a_listing_is_as_old_as_the_earliest_sign_says() {
        assert_eq!(minutes(&[], None), 0);
        assert_eq!(minutes(&[], Some("13:00:00")), 0);
        assert_eq!(minutes(&[("age", "120")], None), 2);

        let modified = ("last-modified", "Thu, 01 Jan 2026 11:00:00 GMT");
        assert_eq!(minutes(&[modified], None), 60);
        assert_eq!(minutes(&[modified], Some("10:00:00")), 120);
        assert_eq!(minutes(&[modified, ("date", "Thu, 01 Jan 2026 12:30:00 GMT")], None), 90);
    }
}
