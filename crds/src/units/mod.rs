//! Sizes and durations as users write them.
//!
//! Each has one grammar, used twice: by the CEL rule that the API server
//! enforces and by the parser here.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;
use std::time::Duration;

use regex::Regex;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const SIZE: &str = "^([0-9]{1,19})(?:[.]([0-9]{1,9}))?([KMGTPE]i|[kMGTPE]|[eE][0-9]{1,2})?$";
const SPAN: &str = "^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$";
const SPAN_UNITS: [(char, u64); 5] = [('w', 604_800), ('d', 86_400), ('h', 3_600), ('m', 60), ('s', 1)];
/// A century. Capping here keeps all later arithmetic on times from overflowing.
const LONGEST_SPAN: u64 = 36_525 * 86_400;

/// Text that is not a size or not a duration.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum UnitError {
    #[error("{0:?} is not a size: write a Kubernetes quantity such as 200Gi or 1.5T")]
    Size(String),
    #[error("{0:?} is not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h")]
    Span(String),
}

/// A size. It reads and writes as a Kubernetes quantity, and displays rounded, for people.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub u64);

impl Bytes {
    /// From a status field, where the API has only signed integers.
    pub fn from_api(value: i64) -> Self {
        Self(value.max(0).unsigned_abs())
    }

    /// For a status field.
    pub fn to_api(self) -> i64 {
        i64::try_from(self.0).unwrap_or(i64::MAX)
    }
}

impl FromStr for Bytes {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        static GRAMMAR: LazyLock<Regex> = LazyLock::new(|| Regex::new(SIZE).expect("a valid constant"));
        let invalid = || UnitError::Size(text.into());
        let parts = GRAMMAR.captures(text).ok_or_else(invalid)?;
        let part = |index: usize| parts.get(index).map_or("", |found| found.as_str());
        let power = |letter: &str| "KMGTPE".find(&letter.to_uppercase()).map_or(0, |index| index as u32 + 1);
        let scale = match part(3).split_at_checked(1) {
            None => 1,
            Some((letter, "")) => 1000u128.pow(power(letter)),
            Some((letter, "i")) => 1024u128.pow(power(letter)),
            Some((_, exponent)) => 10u128.saturating_pow(exponent.parse().map_err(|_| invalid())?),
        };
        let digits: u128 = [part(1), part(2)].concat().parse().map_err(|_| invalid())?;
        let bytes = digits.saturating_mul(scale).div_ceil(10u128.pow(part(2).len() as u32));
        // Like Kubernetes, round up and cap.
        Ok(Self(bytes.min(i64::MAX as u128) as u64))
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog2() / 10;
        let value = self.0 as f64 / (1u64 << (10 * power)) as f64;
        let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
        f.pad(&format!("{value:.*} {unit}", usize::from(power > 0)))
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match (self.0.max(1).trailing_zeros() / 10) as usize {
            0 => serializer.serialize_i64(self.to_api()),
            power => {
                serializer.collect_str(&format_args!("{}{}i", self.0 >> (10 * power), &"KMGTPE"[power - 1..power]))
            }
        }
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
        .map_err(de::Error::custom)
    }
}

impl JsonSchema for Bytes {
    fn schema_name() -> Cow<'static, str> {
        "Bytes".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        // The CEL library behind `gleaner validate` has no `type()`.
        let is_integer = "string(self) != self";
        let near_miss = "^ *[0-9]+([.][0-9]+)? *[KMGTPkmgtp]";
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "maxLength": 32,
            "x-kubernetes-validations": [{
                "rule": format!("{is_integer} || self.matches('{SIZE}')"),
                "message": "not a size: write a Kubernetes quantity such as 200Gi or 1.5T",
                "messageExpression": format!(
                    "self.matches('{near_miss}') ? 'not a size: write %s%si'.format(\
                     [self.find('[0-9.]+'), self.find('[A-Za-z]').upperAscii()]) : \
                     'not a size: write a Kubernetes quantity such as 200Gi or 1.5T'"
                ),
            }, {
                "rule": format!("{is_integer} ? self > 0 : !self.matches('^[0.]+([^0-9.].*)?$')"),
                "message": "must be above zero: leave the field out for no limit",
            }],
        })
    }
}

impl Bytes {
    /// The schema of an optional size for which zero has a meaning of its own.
    pub fn or_zero(generator: &mut SchemaGenerator) -> Schema {
        let mut schema = Self::json_schema(generator);
        let rules = schema.get_mut("x-kubernetes-validations").and_then(|rules| rules.as_array_mut());
        if let Some(rule) = rules.and_then(|rules| rules.last_mut()) {
            *rule = serde_json::json!({"rule": "string(self) == self || self >= 0", "message": "must not be negative"});
        }
        schema
    }
}

/// A length of time in whole seconds, such as `1d12h`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl Span {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    /// A CEL expression for the seconds in the span at `field`.
    pub(crate) fn cel_seconds(field: &str) -> String {
        let term = |(unit, seconds)| {
            format!("int('0' + {field}.find('[0-9]{{1,9}}{unit}').replace('{unit}', '')) * {seconds}")
        };
        SPAN_UNITS.map(term).join(" + ")
    }

    /// A CEL expression that holds if `field` is a span. Rules that compare
    /// spans stay silent about a misspelt one, which has its own message.
    pub(crate) fn cel_valid(field: &str) -> String {
        format!("({field} != '' && {field}.matches('{SPAN}'))")
    }
}

impl FromStr for Span {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        static GRAMMAR: LazyLock<Regex> = LazyLock::new(|| Regex::new(SPAN).expect("a valid constant"));
        let parts = GRAMMAR.captures(text).filter(|_| !text.is_empty()).ok_or_else(|| UnitError::Span(text.into()))?;
        let counts = parts.iter().skip(1).map(|part| part.and_then(|count| count.as_str().parse::<u64>().ok()));
        let seconds: u64 = counts.zip(SPAN_UNITS).map(|(count, (_, unit))| count.unwrap_or(0) * unit).sum();
        Ok(Self::seconds(seconds.min(LONGEST_SPAN)))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut left = self.0.as_secs();
        if left <= 60 {
            return write!(f, "{left}s");
        }
        // People think of 14d, not 2w.
        for (unit, seconds) in &SPAN_UNITS[1..] {
            let count = left / seconds;
            if count > 0 {
                write!(f, "{count}{unit}")?;
            }
            left -= count * seconds;
        }
        Ok(())
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl JsonSchema for Span {
    fn schema_name() -> Cow<'static, str> {
        "Span".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let general = "not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h";
        // "3 months" and "3M" are not minutes, so they get no suggestion.
        let near_miss = "^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$";
        json_schema!({
            "type": "string",
            "maxLength": 40,
            "x-kubernetes-validations": [{
                "rule": Self::cel_valid("self"),
                "message": general,
                "messageExpression": format!(
                    "self.matches('{near_miss}') ? 'not a duration: write %s%s'.format(\
                     [self.find('[0-9]+'), self.find('[A-Za-z]').lowerAscii()]) : '{general}'"
                ),
            }],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_kubernetes_reads_them() {
        for (text, bytes) in [
            ("200Gi", 200 << 30),
            ("1.5T", 1_500_000_000_000),
            ("1k", 1000),
            ("4096", 4096),
            ("1e9", 1_000_000_000),
            ("2E", 2_000_000_000_000_000_000),
            ("0.1Ki", 103),
            ("9e99", i64::MAX as u64),
        ] {
            assert_eq!(text.parse(), Ok(Bytes(bytes)), "{text}");
        }
        for text in ["", "200GB", "200 Gi", "100m", "-1", "1K", "Gi", "1\n"] {
            assert!(text.parse::<Bytes>().is_err(), "{text}");
        }
    }

    #[test]
    fn durations_combine_units() {
        assert_eq!("1d12h".parse(), Ok(Span::seconds(129_600)));
        assert_eq!("2w".parse(), Ok(Span::seconds(1_209_600)));
        for text in ["", "3 days", "1.5h", "12h1d", "5", "10ms"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }

    #[test]
    fn what_is_written_reads_back_the_same() {
        for text in ["0s", "60s", "61s", "14d", "9999w99999d999999h"] {
            let span: Span = text.parse().unwrap();
            assert_eq!(span.to_string().parse(), Ok(span), "{text}");
        }
        for bytes in [1, 1000, 1024, 200 << 30, 1 << 62, i64::MAX as u64].map(Bytes) {
            assert_eq!(serde_json::from_value::<Bytes>(serde_json::json!(bytes)).unwrap(), bytes);
        }
    }

    #[test]
    fn sizes_display_for_people() {
        assert_eq!([0, 1023, 1536, 5 << 30].map(|n| Bytes(n).to_string()), ["0 B", "1023 B", "1.5 KiB", "5.0 GiB"]);
    }
}
