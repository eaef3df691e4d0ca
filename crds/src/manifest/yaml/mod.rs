//! Files of YAML or JSON, read as kubectl reads them. The only module that uses serde_yaml.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

/// The largest manifest or configuration file.
pub const MAX_BYTES: u64 = 4 << 20;
const MAX_DEPTH: usize = 64;
/// Aliases can make a small file expand without end, so the result has a limit too.
const MAX_EXPANSION: usize = 16;

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is larger than the limit of {}: split it", crate::Bytes(*.0))]
    TooLarge(u64),
    #[error("is not UTF-8 or UTF-16 text, from line {0}: save it as UTF-8")]
    Encoding(usize),
    #[error("nests more than {MAX_DEPTH} levels deep")]
    TooDeep,
    #[error("is not valid YAML: {0}")]
    Syntax(String),
}

/// The text of `path`, or of standard input for `-`.
pub fn read_text(path: &Path, limit: u64) -> Result<String, ReadError> {
    let source: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    if source.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        return Err(ReadError::TooLarge(limit));
    }
    decode(&bytes)
}

/// Text from bytes in any encoding that YAML allows but UTF-32.
pub fn decode(bytes: &[u8]) -> Result<String, ReadError> {
    // With no byte-order mark, the zero half of the first character shows UTF-16.
    let guess = match bytes {
        [0, _, ..] => encoding_rs::UTF_16BE,
        [_, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    match guess.decode(bytes) {
        // Files joined with `cat` have a mark at the start of each part.
        (text, _, false) if !text.contains('\0') => Ok(text.replace("\n\u{feff}", "\n")),
        (text, ..) => {
            Err(ReadError::Encoding(text.split(['\u{fffd}', '\0']).next().map_or(1, |good| good.split('\n').count())))
        }
    }
}

/// Every document in `text` that is not empty.
pub fn documents(text: &str) -> Result<Vec<Value>, ReadError> {
    check_depth(text)?;
    let mut budget = MAX_EXPANSION * text.len() + 4096;
    let mut found = Vec::new();
    for document in serde_yaml::Deserializer::from_str(text) {
        let value = Reader { text, budget: &mut budget }.deserialize(document);
        match value.map_err(|error| ReadError::Syntax(error.to_string()))? {
            Value::Null => {}
            value => found.push(value),
        }
    }
    Ok(found)
}

pub fn write(value: &Value) -> String {
    serde_yaml::to_string(value).expect("JSON is YAML")
}

/// The parser takes quadratic time over open brackets, so they are counted first.
fn check_depth(text: &str) -> Result<(), ReadError> {
    let mut depth = 0usize;
    for byte in text.bytes() {
        match byte {
            b'[' | b'{' if depth == MAX_DEPTH => return Err(ReadError::TooDeep),
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(())
}

/// Builds JSON by the rules of YAML 1.1, which kubectl follows and serde_yaml does not.
struct Reader<'a> {
    text: &'a str,
    budget: &'a mut usize,
}

impl Reader<'_> {
    fn child(&mut self) -> Reader<'_> {
        Reader { text: self.text, budget: self.budget }
    }

    fn spend<E: de::Error>(&mut self, cost: usize) -> Result<(), E> {
        *self.budget = self.budget.checked_sub(cost).ok_or_else(|| E::custom("its aliases expand too far"))?;
        Ok(())
    }

    /// serde_yaml lends a scalar as a slice of the source, so the byte before it shows a quote.
    fn is_bare(&self, scalar: &str) -> bool {
        let offset = scalar.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr());
        self.text
            .get(..offset)
            .is_some_and(|before| !before.ends_with(['"', '\'']) && !before.trim_end().ends_with("!!str"))
    }
}

fn bare_scalar(word: &str) -> Option<Value> {
    match word {
        "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" => Some(true.into()),
        "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" => Some(false.into()),
        _ if word.starts_with(|c: char| c.is_ascii_digit()) => {
            let digits = word.replace('_', "");
            let octal = digits.strip_prefix('0').and_then(|rest| i64::from_str_radix(rest, 8).ok());
            octal.or_else(|| digits.parse().ok()).map(Value::from)
        }
        _ => None,
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(mut self, deserializer: D) -> Result<Value, D::Error> {
        self.spend(1)?;
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("plain YAML with no tags; quote a value that starts with '!'")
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
        match value {
            _ if !value.is_finite() => Err(E::custom("a number must be finite")),
            _ if value.fract() == 0.0 && value.abs() < 9e18 => Ok((value as i64).into()),
            _ => Ok(value.into()),
        }
    }

    fn visit_str<E: de::Error>(mut self, value: &str) -> Result<Value, E> {
        self.spend(value.len())?;
        Ok(bare_scalar(value).filter(|_| self.is_bare(value)).unwrap_or_else(|| value.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut access: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element_seed(self.child())? {
            items.push(item);
        }
        Ok(items.into())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut access: A) -> Result<Value, A::Error> {
        let mut fields = Map::new();
        while let Some(key) = access.next_key::<String>()? {
            self.spend(key.len())?;
            let value = access.next_value_seed(self.child())?;
            if fields.insert(key.clone(), value).is_some() {
                return Err(de::Error::custom(format_args!("{key:?} is given twice: remove one")));
            }
        }
        let merged = match fields.remove("<<") {
            Some(Value::Array(sources)) => sources,
            source => Vec::from_iter(source),
        };
        for source in merged {
            let Value::Object(source) = source else {
                return Err(de::Error::custom("<< must be given a mapping"));
            };
            for (key, value) in source {
                fields.entry(key).or_insert(value);
            }
        }
        Ok(fields.into())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn scalars_mean_what_they_mean_to_kubectl() {
        let read =
            documents("{a: yes, b: 'yes', c: \"off\", d: off, e: 010, f: 1_000, g: 1e9, h: 22:00, i: 14d}").unwrap();
        let expected = json!({"a": true, "b": "yes", "c": "off", "d": false, "e": 8, "f": 1000, "g": 1_000_000_000, "h": "22:00", "i": "14d"});
        assert_eq!(read, [expected]);
    }

    #[test]
    fn merge_keys_fill_in_what_is_not_set() {
        let read = documents("a: &base {p: 1, q: 2}\nb: {<<: *base, q: 3}").unwrap();
        assert_eq!(read[0]["b"], json!({"p": 1, "q": 3}));
    }

    #[test]
    fn every_way_of_saving_a_file_reads_the_same() {
        let clean = "# é\n---\na: 1\n---\n---\nb: |\n  text\n";
        let crlf = clean.replace('\n', "\r\n");
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        let marked = format!("\u{feff}{crlf}");
        for bytes in [
            crlf.clone().into_bytes(),
            marked.clone().into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&crlf, u16::to_le_bytes),
        ] {
            assert_eq!(documents(&decode(&bytes).unwrap()).unwrap(), [json!({"a": 1}), json!({"b": "text\n"})]);
        }
        assert!(matches!(decode(b"a: 1\n# caf\xe9"), Err(ReadError::Encoding(2))));
    }

    #[test]
    fn files_that_would_never_finish_are_refused() {
        assert!(matches!(documents(&"[".repeat(1 << 20)), Err(ReadError::TooDeep)));
        let mut bomb = "a0: &a0 [lol, lol]\n".to_string();
        for level in 1..40 {
            bomb += &format!("a{level}: &a{level} [*a{0}, *a{0}]\n", level - 1);
        }
        assert!(documents(&bomb).is_err());
        assert!(matches!(read_text(Path::new("/dev/zero"), MAX_BYTES), Err(ReadError::TooLarge(_))));
    }

    #[test]
    fn a_repeated_key_is_named() {
        assert!(documents("a: 1\na: 2").unwrap_err().to_string().contains("\"a\" is given twice"));
    }
}
