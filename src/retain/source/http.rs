//! A listing from a web server.

use std::time::Duration;

use anyhow::Context;
use gleaner_daemon::process::describe;
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use reqwest::header::{ACCEPT, AGE, CACHE_CONTROL, DATE, HeaderMap, LAST_MODIFIED};
use reqwest::{Certificate, Client, StatusCode, Url};
use rustls::pki_types::CertificateDer;

use super::lines::Lines;
use super::listing::Parser;
use crate::retain::dealer::Dealer;

pub struct Listing {
    client: Client,
    url: Url,
}

impl Listing {
    pub fn new(url: &str, roots: &[CertificateDer<'static>]) -> anyhow::Result<Self> {
        let roots = roots.iter().filter_map(|root| Certificate::from_der(root).ok()).collect();
        let client = gleaner_daemon::http::client(roots).connect_timeout(Duration::from_secs(10)).build()?;
        Ok(Self { client, url: url.parse().context("the URL cannot be read")? })
    }

    pub async fn read(&self, token: Option<String>, dealer: &mut Dealer) -> Result<Duration, String> {
        let failure = |error: reqwest::Error| describe(&error.without_url());
        let request = self
            .client
            .get(self.url.clone())
            .header(ACCEPT, "application/jsonl, text/csv, */*")
            .header(CACHE_CONTROL, "no-cache");
        let asked = Timestamp::now();
        let mut response = token
            .iter()
            .fold(request, |request, token| request.bearer_auth(token.trim()))
            .send()
            .await
            .map_err(failure)?;
        if response.status() != StatusCode::OK {
            return Err(format!("the listing's server answered {}", response.status()));
        }
        let (headers, mut parser) = (response.headers().clone(), Parser::default());
        let mut lines = Lines::default();
        loop {
            let chunk =
                response.chunk().await.map_err(|error| format!("after line {}: {}", lines.number(), failure(error)))?;
            let read = lines.feed(chunk.as_deref(), |line| parser.line(line, |node, key| dealer.deal(node, key)));
            read.map_err(|why| format!("line {}: {why}", lines.number()))?;
            dealer.flush().await;
            if chunk.is_none() {
                break;
            }
        }
        let snapshot = parser.finish().map_err(|why| format!("after line {}: {why}", lines.number()))?;
        Ok(lag(&headers, snapshot, asked))
    }
}

/// A listing may be a file that was exported long ago. The earliest sign of its time counts, by either clock.
fn lag(headers: &HeaderMap, snapshot: Option<Timestamp>, asked: Timestamp) -> Duration {
    let time = |name| DateTimeParser::new().parse_timestamp(headers.get(name)?.as_bytes()).ok();
    let made = snapshot.into_iter().chain(time(LAST_MODIFIED)).min();
    let now = time(DATE).map_or(asked, |date| date.max(asked));
    let cached = headers
        .get(AGE)
        .and_then(|age| age.to_str().ok()?.parse::<u32>().ok())
        .map(|age| Duration::from_secs(age.into()));
    made.and_then(|made| now.duration_since(made).try_into().ok()).max(cached).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_is_as_old_as_the_earliest_sign_says() {
        let at = |time: &str| format!("2026-01-01T{time}Z").parse::<Timestamp>().unwrap();
        let minutes = |headers: &[(&'static str, &str)], snapshot: Option<&str>| {
            let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            lag(&headers, snapshot.map(at), at("12:00:00")).as_secs() / 60
        };
        let modified = ("last-modified", "Thu, 01 Jan 2026 11:00:00 GMT");
        assert_eq!([minutes(&[], None), minutes(&[], Some("13:00:00")), minutes(&[("age", "120")], None)], [0, 0, 2]);
        assert_eq!([minutes(&[modified], None), minutes(&[modified], Some("10:00:00"))], [60, 120]);
        assert_eq!(minutes(&[modified, ("date", "Thu, 01 Jan 2026 12:30:00 GMT")], None), 90);
    }
}
