//! Durations in whole seconds, written with units such as `1d12h`.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;
use std::time::Duration;

use regex::Regex;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::UnitError;

/// One unit of time that a duration may be written in.
struct Unit {
    letter: char,
    seconds: u64,
}

const WEEK: Unit = Unit { letter: 'w', seconds: 604_800 };
const DAY: Unit = Unit { letter: 'd', seconds: 86_400 };
const HOUR: Unit = Unit { letter: 'h', seconds: 3_600 };
const MINUTE: Unit = Unit { letter: 'm', seconds: 60 };
const SECOND: Unit = Unit { letter: 's', seconds: 1 };

/// The grammar of a duration. It has one group for each of [`UNITS`], in the same order. It also matches the empty
/// text, which must be refused separately.
const DURATION_PATTERN: &str =
    "^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$";
const UNITS: [Unit; 5] = [WEEK, DAY, HOUR, MINUTE, SECOND];
/// Weeks are read and never written, because people think of 14d rather than 2w.
const DISPLAY_UNITS: [Unit; 4] = [DAY, HOUR, MINUTE, SECOND];
/// A longer duration is read as this, which is a century. The cap keeps later arithmetic on times from overflowing.
const MAX_SECONDS: u64 = 36_525 * DAY.seconds;

/// A duration in whole seconds, which is parsed, displayed and serialized in the form `1d12h`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct HumanDuration(pub Duration);

impl HumanDuration {
    pub const fn from_secs(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub(crate) const fn minutes(minutes: u64) -> Self {
        Self::from_secs(minutes * MINUTE.seconds)
    }

    pub(crate) const fn hours(hours: u64) -> Self {
        Self::from_secs(hours * HOUR.seconds)
    }

    pub(crate) const fn days(days: u64) -> Self {
        Self::from_secs(days * DAY.seconds)
    }

    /// A CEL expression for the number of seconds in the duration at `field`.
    pub(crate) fn cel_seconds(field: &str) -> String {
        // The leading '0' makes a unit that is not written count as zero.
        let seconds_in_unit = |Unit { letter, seconds }| {
            format!("int('0' + {field}.find('[0-9]{{1,9}}{letter}').replace('{letter}', '')) * {seconds}")
        };
        UNITS.map(seconds_in_unit).join(" + ")
    }

    /// A CEL expression that is true if `field` is a valid duration.
    ///
    /// A rule that compares durations checks this first, so that it stays silent about a misspelt one. That mistake
    /// has a message of its own.
    pub(crate) fn cel_is_valid(field: &str) -> String {
        format!("({field} != '' && {field}.matches('{DURATION_PATTERN}'))")
    }
}

impl FromStr for HumanDuration {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        static GRAMMAR: LazyLock<Regex> = LazyLock::new(|| Regex::new(DURATION_PATTERN).expect("a valid constant"));
        let invalid = || UnitError::Duration(text.into());
        if text.is_empty() {
            return Err(invalid());
        }
        let groups = GRAMMAR.captures(text).ok_or_else(invalid)?;

        let mut seconds = 0;
        // Group 0 is the whole match.
        for (digits, unit) in groups.iter().skip(1).zip(UNITS) {
            let count: u64 = digits.and_then(|digits| digits.as_str().parse().ok()).unwrap_or(0);
            seconds += count * unit.seconds;
        }
        Ok(Self::from_secs(seconds.min(MAX_SECONDS)))
    }
}

impl fmt::Display for HumanDuration {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut seconds_left = self.0.as_secs();
        if seconds_left <= MINUTE.seconds {
            return write!(out, "{seconds_left}s");
        }
        for unit in DISPLAY_UNITS {
            let count = seconds_left / unit.seconds;
            if count > 0 {
                write!(out, "{count}{}", unit.letter)?;
            }
            seconds_left %= unit.seconds;
        }
        Ok(())
    }
}

impl Serialize for HumanDuration {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for HumanDuration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl JsonSchema for HumanDuration {
    fn schema_name() -> Cow<'static, str> {
        "HumanDuration".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let general_message = "not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h";
        // For a near miss such as "3 days", the message suggests what was probably meant.
        // "3 months" and "3M" are not minutes, so they get no suggestion.
        let near_miss = "^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$";
        json_schema!({
            "type": "string",
            "maxLength": 40,
            "x-kubernetes-validations": [{
                "rule": Self::cel_is_valid("self"),
                "message": general_message,
                "messageExpression": format!(
                    "self.matches('{near_miss}') ? 'not a duration: write %s%s'.format(\
                     [self.find('[0-9]+'), self.find('[A-Za-z]').lowerAscii()]) : '{general_message}'"
                ),
            }],
        })
    }
}
