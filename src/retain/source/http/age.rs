//! Works out how old a listing is. It may be a file that was exported long ago, or a copy in a cache.

use std::borrow::Cow;
use std::time::Duration;

use jiff::Timestamp;
use reqwest::header::HeaderMap;

use crate::retain::source::quote;
use crate::retain::source::time::{self, FutureTime, InvalidTime};

/// A `Date` is in whole seconds, and servers reuse one for a moment. One that is no older than this is fresh.
const DATE_PRECISION: Duration = Duration::from_secs(3);
/// How the names of the headers end in which a cache says what it did.
const CACHE_HEADER_ENDINGS: [&str; 2] = ["cache", "cache-status"];
const WORDS_FOR_CACHED: [&str; 3] = ["hit", "stale", "updating"];

/// Why the age of a listing is not known.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AgeError {
    #[error("the header {name}: {cause}")]
    InvalidTime { name: &'static str, cause: InvalidTime },
    #[error("the header Age: {0:?} is not a number of seconds: correct the cache that sends it")]
    InvalidAge(String),
    #[error(transparent)]
    Future(#[from] FutureTime),
    #[error(
        "the listing does not say how old it is, and {reason}: \
         put the time of its snapshot beside the count, or send Last-Modified"
    )]
    Unknown { reason: &'static str },
}

/// When a download started and ended, by the controller's clock.
#[derive(Clone, Copy)]
pub struct Download {
    pub requested_at: Timestamp,
    pub finished_at: Timestamp,
}

/// The greatest age at the time of the request that any sign suggests, by the server's clock or the controller's.
pub fn listing_age(
    headers: &HeaderMap,
    declared_snapshot: Option<Timestamp>,
    download: Download,
) -> Result<Duration, AgeError> {
    let dates = times_in_header(headers, "Date")?;
    let last_modified = times_in_header(headers, "Last-Modified")?.into_iter().min();
    let time_in_cache = time_in_cache(headers)?;
    let declared_snapshot = snapshots_in_headers(headers)?.into_iter().chain(declared_snapshot).min();
    if declared_snapshot.is_none() && last_modified.is_none() {
        check_made_on_request(headers)?;
    }

    let now = dates.iter().copied().fold(download.requested_at, Timestamp::max);
    // A server may take its snapshot after it has sent the headers.
    let download_time = time::age(download.requested_at, download.finished_at);
    let end_of_download = now.checked_add(download_time).unwrap_or(now);

    let mut age = time_in_cache;
    for (origin, exported_at) in [("the listing's snapshot", declared_snapshot), ("Last-Modified", last_modified)] {
        if let Some(exported_at) = exported_at {
            time::check_not_in_future(origin, exported_at, end_of_download)?;
            age = age.max(time::age(exported_at, now));
        }
    }
    let ages_of_dates = dates.iter().map(|date| time::age(*date, now));
    Ok(ages_of_dates.filter(|age| *age > DATE_PRECISION).fold(age, Duration::max))
}

/// `Date` says when a response was made. That is the time of the listing only if the listing was made with it.
fn check_made_on_request(headers: &HeaderMap) -> Result<(), AgeError> {
    let reason = if !headers.contains_key("Date") {
        "its response has no Date"
    } else if values(headers, "Accept-Ranges").any(|unit| unit.eq_ignore_ascii_case("bytes")) {
        "Accept-Ranges suggests that it is a stored file"
    } else if is_from_cache(headers) && !headers.contains_key("Age") {
        "it comes from a cache that sends no Age"
    } else {
        return Ok(());
    };
    Err(AgeError::Unknown { reason })
}

fn is_from_cache(headers: &HeaderMap) -> bool {
    headers.iter().any(|(name, value)| {
        let is_about_cache = CACHE_HEADER_ENDINGS.iter().any(|ending| name.as_str().ends_with(ending));
        let value = String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase();
        (is_about_cache || name == "warning") && WORDS_FOR_CACHED.iter().any(|word| value.contains(word))
    })
}

fn time_in_cache(headers: &HeaderMap) -> Result<Duration, AgeError> {
    let mut longest = 0;
    for value in values(headers, "Age") {
        for seconds in value.split(',') {
            let seconds: u32 = seconds.trim().parse().map_err(|_| AgeError::InvalidAge(quote(&value)))?;
            longest = longest.max(seconds);
        }
    }
    Ok(Duration::from_secs(longest.into()))
}

fn snapshots_in_headers(headers: &HeaderMap) -> Result<Vec<Timestamp>, AgeError> {
    let mut snapshots = Vec::new();
    for (_, value) in headers.iter().filter(|(name, _)| time::names_snapshot(name.as_str())) {
        let snapshot = time::parse(&String::from_utf8_lossy(value.as_bytes()));
        snapshots.push(snapshot.map_err(|cause| AgeError::InvalidTime { name: "that names the snapshot", cause })?);
    }
    Ok(snapshots)
}

fn times_in_header(headers: &HeaderMap, name: &'static str) -> Result<Vec<Timestamp>, AgeError> {
    values(headers, name)
        .map(|value| time::parse(&value).map_err(|cause| AgeError::InvalidTime { name, cause }))
        .collect()
}

fn values<'a>(headers: &'a HeaderMap, name: &'static str) -> impl Iterator<Item = Cow<'a, str>> {
    headers.get_all(name).into_iter().map(|value| String::from_utf8_lossy(value.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRESH_DATE: (&str, &str) = ("date", "Thu, 01 Jan 2026 11:59:59 GMT");
    const MODIFIED: (&str, &str) = ("last-modified", "Thu, 01 Jan 2026 11:00:00 GMT");

    fn at(time: &str) -> Timestamp {
        format!("2026-01-01T{time}Z").parse().unwrap()
    }

    /// The age in seconds of a listing that was requested at noon, and took ten minutes to download.
    fn seconds(headers: &[(&'static str, &str)], snapshot: Option<&str>) -> Result<u64, AgeError> {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        let download = Download { requested_at: at("12:00:00"), finished_at: at("12:10:00") };
        listing_age(&headers, snapshot.map(at), download).map(|age| age.as_secs())
    }

    #[test]
    fn a_listing_that_is_made_on_request_is_current() {
        assert_eq!(seconds(&[FRESH_DATE], None), Ok(0));
        assert_eq!(seconds(&[FRESH_DATE, ("x-cache", "MISS"), ("etag", "W/\"1\"")], None), Ok(0));
        assert_eq!(seconds(&[], Some("12:09:00")), Ok(0));
    }

    #[test]
    fn a_listing_is_as_old_as_the_earliest_sign_says() {
        assert_eq!(seconds(&[FRESH_DATE, ("age", "120"), ("x-cache", "HIT")], None), Ok(120));
        assert_eq!(seconds(&[FRESH_DATE, ("age", "1"), ("age", "5, 120")], None), Ok(120));
        assert_eq!(seconds(&[("date", "Thu, 01 Jan 2026 11:00:00 GMT")], Some("12:00:00")), Ok(3600));
        assert_eq!(seconds(&[MODIFIED], None), Ok(3600));
        assert_eq!(seconds(&[FRESH_DATE, ("x-snapshot", "2026-01-01T11:00:00Z")], None), Ok(3600));
        assert_eq!(seconds(&[MODIFIED], Some("10:00:00")), Ok(7200));
        assert_eq!(seconds(&[MODIFIED, ("last-modified", "2026-01-01T10:00:00Z")], None), Ok(7200));
        assert_eq!(seconds(&[MODIFIED, ("date", "Thu, 01 Jan 2026 12:30:00 GMT")], None), Ok(5400));
    }

    #[test]
    fn a_listing_that_cannot_show_its_age_is_refused() {
        for (headers, snapshot, expected) in [
            ([].as_slice(), None, "has no Date"),
            (&[FRESH_DATE, ("accept-ranges", "bytes")], None, "a stored file"),
            (&[FRESH_DATE, ("x-cache-status", "STALE")], None, "a cache that sends no Age"),
            (&[FRESH_DATE, ("age", "-1")], None, "not a number of seconds"),
            (&[("date", "today")], None, "the header Date: \"today\" is not a time"),
            (&[FRESH_DATE, ("last-modified", "2026-01-01")], None, "the header Last-Modified"),
            (&[FRESH_DATE, ("last-modified", "2026-01-01T13:00:00Z")], None, "in the future"),
            (&[FRESH_DATE, MODIFIED], Some("13:00:00"), "in the future"),
        ] {
            let message = seconds(headers, snapshot).unwrap_err().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }
}
