//! Sizes in bytes, written as Kubernetes quantities such as `200Gi`.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use regex::Regex;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::{Value, json};

use super::UnitError;

/// The grammar of a size. Its groups are the whole digits, the digits after the point, and the suffix.
const SIZE_PATTERN: &str = "^([0-9]{1,19})(?:[.]([0-9]{1,9}))?([KMGTPE]i|[kMGTPE]|[eE][0-9]{1,2})?$";
/// The letters for the first to the sixth power of 1000 or 1024.
const PREFIX_LETTERS: &str = "KMGTPE";
/// The units in which a size is displayed, by their power of 1024.
const DISPLAY_UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
/// Each binary prefix is 2 to this power times the one before.
const BITS_PER_PREFIX: u32 = 10;

/// A size in bytes. It is parsed and serialized exactly, as a Kubernetes quantity, and displayed rounded, for people.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub u64);

impl Bytes {
    /// Reads a status field, where the API has only signed integers. A negative value counts as zero.
    pub fn from_api(value: i64) -> Self {
        Self(value.max(0).unsigned_abs())
    }

    /// The value for a status field, capped at the largest that the API can hold.
    pub fn to_api(self) -> i64 {
        i64::try_from(self.0).unwrap_or(i64::MAX)
    }

    /// The schema of a size field in which zero has a meaning of its own. The usual schema refuses zero.
    pub(crate) fn schema_allowing_zero(_: &mut SchemaGenerator) -> Schema {
        size_schema(json!({"rule": "string(self) == self || self >= 0", "message": "must not be negative"}))
    }
}

impl FromStr for Bytes {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        static GRAMMAR: LazyLock<Regex> = LazyLock::new(|| Regex::new(SIZE_PATTERN).expect("a valid constant"));
        let invalid = || UnitError::Size(text.into());

        let groups = GRAMMAR.captures(text).ok_or_else(invalid)?;
        let group = |index: usize| groups.get(index).map_or("", |group| group.as_str());
        let whole_digits = group(1);
        let fraction_digits = group(2);
        let multiplier = suffix_multiplier(group(3)).ok_or_else(invalid)?;

        // The number is read without its point and divided afterwards, which keeps the arithmetic exact.
        let digits: u128 = [whole_digits, fraction_digits].concat().parse().map_err(|_| invalid())?;
        let divisor = 10u128.pow(fraction_digits.len() as u32);

        // Kubernetes too rounds a quantity up, and caps it.
        let bytes = digits.saturating_mul(multiplier).div_ceil(divisor);
        Ok(Self(bytes.min(i64::MAX as u128) as u64))
    }
}

/// What a suffix that the grammar allows multiplies by: none, `G`, `Gi` or an exponent such as `e9`.
fn suffix_multiplier(suffix: &str) -> Option<u128> {
    let power = |letter: &str| PREFIX_LETTERS.find(&letter.to_uppercase()).map_or(0, |index| index as u32 + 1);
    let multiplier = match suffix.split_at_checked(1) {
        None => 1,
        Some((letter, "")) => 1000u128.pow(power(letter)),
        Some((letter, "i")) => 1024u128.pow(power(letter)),
        Some((_, exponent)) => 10u128.saturating_pow(exponent.parse().ok()?),
    };
    Some(multiplier)
}

impl fmt::Display for Bytes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog2() / BITS_PER_PREFIX;
        let value = self.0 as f64 / (1u64 << (BITS_PER_PREFIX * power)) as f64;
        let unit = DISPLAY_UNITS[power as usize];
        let decimals = if power == 0 { 0 } else { 1 };
        out.pad(&format!("{value:.decimals$} {unit}"))
    }
}

impl Serialize for Bytes {
    /// Writes the size with the largest binary prefix that divides it, or else as an integer.
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let power = self.0.max(1).trailing_zeros() / BITS_PER_PREFIX;
        if power == 0 {
            return serializer.serialize_i64(self.to_api());
        }
        let count = self.0 >> (BITS_PER_PREFIX * power);
        let letter = char::from(PREFIX_LETTERS.as_bytes()[power as usize - 1]);
        serializer.collect_str(&format_args!("{count}{letter}i"))
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match Value::deserialize(deserializer)? {
            Value::String(text) => text,
            other => other.to_string(),
        };
        text.parse().map_err(de::Error::custom)
    }
}

/// A CEL test for an integer rather than a string. The CEL library behind `gleaner validate` has no `type()`.
const CEL_IS_INTEGER: &str = "string(self) != self";

impl JsonSchema for Bytes {
    fn schema_name() -> Cow<'static, str> {
        "Bytes".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        size_schema(json!({
            "rule": format!("{CEL_IS_INTEGER} ? self > 0 : !self.matches('^[0.]+([^0-9.].*)?$')"),
            "message": "must be above zero: leave the field out for no limit",
        }))
    }
}

/// The schema of a size field: a rule for the grammar, and then `lower_bound_rule`.
fn size_schema(lower_bound_rule: Value) -> Schema {
    let general_message = "not a size: write a Kubernetes quantity such as 200Gi or 1.5T";
    // For a near miss such as "200GB", the message suggests the quantity that was probably meant.
    let near_miss = "^ *[0-9]+([.][0-9]+)? *[KMGTPkmgtp]";
    let grammar_rule = json!({
        "rule": format!("{CEL_IS_INTEGER} || self.matches('{SIZE_PATTERN}')"),
        "message": general_message,
        "messageExpression": format!(
            "self.matches('{near_miss}') ? 'not a size: write %s%si'.format(\
             [self.find('[0-9.]+'), self.find('[A-Za-z]').upperAscii()]) : '{general_message}'"
        ),
    });
    json_schema!({
        "x-kubernetes-int-or-string": true,
        "maxLength": 32,
        "x-kubernetes-validations": [grammar_rule, lower_bound_rule],
    })
}
