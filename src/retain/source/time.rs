//! Reads the times by which a source says how old it is.

use std::time::Duration;

use jiff::civil::DateTime;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};

use super::quote;

/// How far ahead of every other clock a snapshot may be. More than this is a wrong time zone, or a wrong unit.
const MAX_CLOCK_ERROR: SignedDuration = SignedDuration::from_mins(5);

/// Of the zones' names only these are accepted. Others, such as CST, mean several offsets.
const NAMES_OF_UTC: [&str; 4] = [" GMT", " UTC", " UT", " Z"];
/// The forms of HTTP, of RFC 850, of RFC 2822 without a weekday, and of ISO 8601 with a space before the zone.
const FORMATS_WITH_OFFSET: [&str; 6] = [
    "%a, %d %b %Y %H:%M:%S %z",
    "%A, %d-%b-%y %H:%M:%S %z",
    "%d %b %Y %H:%M:%S %z",
    "%Y-%m-%d %H:%M:%S%.f %z",
    "%Y-%m-%d %H:%M:%S%.f %:z",
    "%Y-%m-%dT%H:%M:%S%.f %z",
];
/// The form of C's `asctime`, which HTTP defines to be in UTC.
const ASCTIME_FORMAT: &str = "%a %b %e %H:%M:%S %Y";

/// A text that should be a time, and is not.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a time with a zone: write it like 2026-01-01T00:00:00Z")]
pub struct InvalidTime(String);

/// A snapshot that is said to be from the future, and so may be of any age.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{origin} is {time}, which is in the future: correct its time zone, or the clock that it comes from")]
pub struct FutureTime {
    origin: &'static str,
    time: Timestamp,
}

/// Parses a time in any form of HTTP, or in ISO 8601 with a zone.
pub fn parse(text: &str) -> Result<Timestamp, InvalidTime> {
    let text = text.trim();
    if let Ok(time) = text.parse() {
        return Ok(time);
    }
    let with_offset = match NAMES_OF_UTC.iter().find_map(|name| text.strip_suffix(name)) {
        Some(without_zone) => format!("{without_zone} +0000"),
        None => text.into(),
    };
    FORMATS_WITH_OFFSET
        .iter()
        .find_map(|format| Timestamp::strptime(format, &with_offset).ok())
        .or_else(|| parse_asctime(text))
        .ok_or_else(|| InvalidTime(quote(text)))
}

fn parse_asctime(text: &str) -> Option<Timestamp> {
    Offset::UTC.to_timestamp(DateTime::strptime(ASCTIME_FORMAT, text).ok()?).ok()
}

/// Refuses a `time` that is well after `now`. `origin` names where the time was found, for the message.
pub fn check_not_in_future(origin: &'static str, time: Timestamp, now: Timestamp) -> Result<(), FutureTime> {
    if time.duration_since(now) > MAX_CLOCK_ERROR { Err(FutureTime { origin, time }) } else { Ok(()) }
}

/// How long before `now` the `time` was, or zero if it is later.
pub fn age(time: Timestamp, now: Timestamp) -> Duration {
    Duration::try_from(now.duration_since(time)).unwrap_or_default()
}

/// Whether the text has a part such as `6-01` or `0:00`, and so seems meant as a time.
pub fn has_date_or_time(text: &str) -> bool {
    text.as_bytes().windows(4).any(|bytes| matches!(bytes, [b'0'..=b'9', b':' | b'-' | b'/', b'0'..=b'9', b'0'..=b'9']))
}

/// Whether a column or a header with this name says when the listing was made, as `snapshot` and `X-Exported-At` do.
pub fn names_snapshot(name: &str) -> bool {
    const NAMES: [&str; 6] =
        ["exportedat", "exporttime", "snapshot", "snapshotat", "snapshottime", "snapshottimestamp"];
    let name = name.to_ascii_lowercase();
    let name = name.strip_prefix("x-").unwrap_or(&name).replace(['-', '_', ' '], "");
    NAMES.contains(&name.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_http_and_iso_gives_the_same_time() {
        for text in [
            "Thu, 01 Jan 2026 11:00:00 GMT",
            "Thu, 1 Jan 2026 12:00:00 +0100",
            "01 Jan 2026 11:00:00 UTC",
            "Thursday, 01-Jan-26 11:00:00 GMT",
            "Thu Jan  1 11:00:00 2026",
            "2026-01-01T11:00:00Z",
            "20260101T110000Z",
            "2026-01-01T06:00:00.000-05:00",
            "2026-01-01 11:00:00+00",
            "2026-01-01 12:00:00 +0100",
            "2026-01-01 12:00:00 +01:00",
            " 2026-01-01 11:00:00.0 UTC ",
        ] {
            assert_eq!(parse(text), Ok("2026-01-01T11:00:00Z".parse().unwrap()), "{text}");
        }
    }

    #[test]
    fn a_time_that_could_mean_several_moments_is_refused() {
        for text in ["2026-01-01T11:00:00", "2026-01-01", "Thu, 01 Jan 2026 11:00:00 CEST", "1767265200", "today", ""] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
