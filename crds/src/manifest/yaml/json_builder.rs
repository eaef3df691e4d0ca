//! Turns a parsed YAML document into JSON in the way that kubectl does.
//!
//! kubectl follows YAML 1.1, in which `yes` is a boolean, `010` is octal and `<<` merges mappings. serde_yaml follows
//! YAML 1.2, in which none of that is so, and this module makes up the difference.

use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

/// A whole float of less than this magnitude fits in an `i64`.
const MAX_FLOAT_AS_INTEGER: f64 = 9e18;

/// Builds the JSON value for one YAML node.
pub(super) struct JsonBuilder<'a> {
    /// The whole text that is being parsed.
    pub source: &'a str,
    /// How much more JSON may be built from the text. Each value costs 1, and each string or key its length.
    pub size_left: &'a mut usize,
}

impl JsonBuilder<'_> {
    /// A builder for a node inside this one, which draws on the same size limit.
    fn child(&mut self) -> JsonBuilder<'_> {
        JsonBuilder { source: self.source, size_left: self.size_left }
    }

    /// Counts `size` against the limit, and fails if aliases have made the result too large.
    fn count_size<E: de::Error>(&mut self, size: usize) -> Result<(), E> {
        *self.size_left = self.size_left.checked_sub(size).ok_or_else(|| E::custom("its aliases expand too far"))?;
        Ok(())
    }

    /// Whether `scalar` was written with no quotes and no `!!str` tag.
    ///
    /// serde_yaml does not say so. But it lends a scalar as a slice of the source, so the text before the slice shows
    /// it. A scalar that does not lie within the source does not count as unquoted.
    fn is_unquoted(&self, scalar: &str) -> bool {
        let offset = scalar.as_ptr().addr().wrapping_sub(self.source.as_ptr().addr());
        let Some(before) = self.source.get(..offset) else { return false };
        !before.ends_with(['"', '\'']) && !before.trim_end().ends_with("!!str")
    }
}

/// The boolean or integer that YAML 1.1 reads in an unquoted `word`, where serde_yaml has read a string.
fn yaml_1_1_value(word: &str) -> Option<Value> {
    match word {
        "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" => Some(true.into()),
        "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" => Some(false.into()),
        _ if word.starts_with(|first: char| first.is_ascii_digit()) => {
            let digits = word.replace('_', "");
            let octal = digits.strip_prefix('0').and_then(|rest| i64::from_str_radix(rest, 8).ok());
            octal.or_else(|| digits.parse().ok()).map(Value::from)
        }
        _ => None,
    }
}

/// Replaces the merge key `<<` with the fields of the mapping, or list of mappings, that it was given.
/// A field that is already set keeps its value.
fn apply_merge_key<E: de::Error>(fields: &mut Map<String, Value>) -> Result<(), E> {
    let mappings = match fields.remove("<<") {
        None => return Ok(()),
        Some(Value::Array(mappings)) => mappings,
        Some(mapping) => vec![mapping],
    };
    for mapping in mappings {
        let Value::Object(mapping) = mapping else {
            return Err(E::custom("<< must be given a mapping"));
        };
        for (key, value) in mapping {
            fields.entry(key).or_insert(value);
        }
    }
    Ok(())
}

impl<'de> DeserializeSeed<'de> for JsonBuilder<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(mut self, deserializer: D) -> Result<Value, D::Error> {
        self.count_size(1)?;
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for JsonBuilder<'_> {
    type Value = Value;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("plain YAML with no tags; quote a value that starts with '!'")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<Value, E> {
        if !value.is_finite() {
            return Err(E::custom("a number must be finite"));
        }
        // kubectl sends a whole float, such as 1e9, as an integer.
        let is_integer = value.fract() == 0.0 && value.abs() < MAX_FLOAT_AS_INTEGER;
        Ok(if is_integer { Value::from(value as i64) } else { Value::from(value) })
    }

    fn visit_str<E: de::Error>(mut self, text: &str) -> Result<Value, E> {
        self.count_size(text.len())?;
        match yaml_1_1_value(text) {
            Some(value) if self.is_unquoted(text) => Ok(value),
            _ => Ok(text.into()),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut sequence: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = sequence.next_element_seed(self.child())? {
            items.push(item);
        }
        Ok(items.into())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut mapping: A) -> Result<Value, A::Error> {
        let mut fields = Map::new();
        while let Some(key) = mapping.next_key::<String>()? {
            self.count_size(key.len())?;
            let value = mapping.next_value_seed(self.child())?;
            if fields.insert(key.clone(), value).is_some() {
                return Err(de::Error::custom(format_args!("{key:?} is given twice: remove one")));
            }
        }
        apply_merge_key(&mut fields)?;
        Ok(fields.into())
    }
}
