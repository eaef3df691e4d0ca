//! Reads files of YAML or JSON as kubectl reads them, with limits on their size, nesting and aliases.
//!
//! This is the only module that uses serde_yaml. Every other module sees a document as a JSON value.

mod json_builder;
mod text;

use std::io;

use serde::de::DeserializeSeed;
use serde_json::Value;

pub use text::{decode, read_text};

use crate::Bytes;
use json_builder::JsonBuilder;

/// The size of the largest manifest or configuration file.
pub const MAX_BYTES: u64 = 4 << 20;
/// How many brackets may be open at once.
const MAX_DEPTH: usize = 64;
/// Aliases can make a small file expand without end, so the parsed result may be only this many times the text's size.
const MAX_EXPANSION_FACTOR: usize = 16;
/// What the parsed result may grow by besides, so that a very short file can use aliases too.
const EXPANSION_ALLOWANCE: usize = 4096;

/// Why a file cannot be read or parsed. Each message is written to follow the file's name.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    /// The file is larger than the limit, which is given in bytes.
    #[error("is larger than the limit of {}: split it", Bytes(*.0))]
    TooLarge(u64),
    #[error("is not UTF-8 or UTF-16 text, from line {line}: save it as UTF-8")]
    Encoding { line: usize },
    #[error("nests more than {MAX_DEPTH} levels deep")]
    TooDeep,
    #[error("is not valid YAML: {0}")]
    Syntax(String),
}

/// Parses every document in `text`, and leaves out the empty ones.
pub fn parse_documents(text: &str) -> Result<Vec<Value>, ReadError> {
    check_depth(text)?;

    let mut size_left = MAX_EXPANSION_FACTOR * text.len() + EXPANSION_ALLOWANCE;
    let mut documents = Vec::new();
    for deserializer in serde_yaml::Deserializer::from_str(text) {
        let builder = JsonBuilder { source: text, size_left: &mut size_left };
        let document = builder.deserialize(deserializer).map_err(|error| ReadError::Syntax(error.to_string()))?;
        if !document.is_null() {
            documents.push(document);
        }
    }
    Ok(documents)
}

/// Renders `value` as one YAML document.
pub fn write(value: &Value) -> String {
    serde_yaml::to_string(value).expect("JSON is YAML")
}

/// Refuses deeply nested brackets before the parser sees them, because it takes quadratic time over open brackets.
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

#[cfg(test)]
mod tests {
    use std::path::Path;

    use serde_json::json;

    use super::*;

    #[test]
    fn scalars_mean_what_they_mean_to_kubectl() {
        let read =
            parse_documents("{a: yes, b: 'yes', c: \"off\", d: off, e: 010, f: 1_000, g: 1e9, h: 22:00, i: 14d}")
                .unwrap();
        let expected = json!({"a": true, "b": "yes", "c": "off", "d": false, "e": 8, "f": 1000, "g": 1_000_000_000, "h": "22:00", "i": "14d"});
        assert_eq!(read, [expected]);
    }

    #[test]
    fn merge_keys_fill_in_what_is_not_set() {
        let read = parse_documents("a: &base {p: 1, q: 2}\nb: {<<: *base, q: 3}").unwrap();
        assert_eq!(read[0]["b"], json!({"p": 1, "q": 3}));
    }

    #[test]
    fn every_way_of_saving_a_file_reads_the_same() {
        let plain = "# é\n---\na: 1\n---\n---\nb: |\n  text\n";
        let crlf = plain.replace('\n', "\r\n");
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        let marked = format!("\u{feff}{crlf}");
        for bytes in [
            crlf.clone().into_bytes(),
            marked.clone().into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&crlf, u16::to_le_bytes),
        ] {
            assert_eq!(parse_documents(&decode(&bytes).unwrap()).unwrap(), [json!({"a": 1}), json!({"b": "text\n"})]);
        }
        assert!(matches!(decode(b"a: 1\n# caf\xe9"), Err(ReadError::Encoding { line: 2 })));
    }

    #[test]
    fn files_that_would_never_finish_are_refused() {
        assert!(matches!(parse_documents(&"[".repeat(1 << 20)), Err(ReadError::TooDeep)));
        let mut bomb = "a0: &a0 [lol, lol]\n".to_string();
        for level in 1..40 {
            bomb += &format!("a{level}: &a{level} [*a{0}, *a{0}]\n", level - 1);
        }
        assert!(parse_documents(&bomb).is_err());
        assert!(matches!(read_text(Path::new("/dev/zero"), MAX_BYTES), Err(ReadError::TooLarge(_))));
    }

    #[test]
    fn a_repeated_key_is_named() {
        assert!(parse_documents("a: 1\na: 2").unwrap_err().to_string().contains("\"a\" is given twice"));
    }
}
