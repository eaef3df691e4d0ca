//! Reads a text file of bounded size, in whichever encoding an editor or a shell saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::ReadError;

/// Reads the text of the file at `path`, or of standard input if `path` is `-`. More than `max_bytes` is an error.
pub fn read_text(path: &Path, max_bytes: u64) -> Result<String, ReadError> {
    let source: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };

    // One byte past the limit shows that the file is too large, without reading a file that may never end.
    let mut bytes = Vec::new();
    let length = source.take(max_bytes + 1).read_to_end(&mut bytes)?;
    if length as u64 > max_bytes {
        return Err(ReadError::TooLarge(max_bytes));
    }
    decode(&bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Those are the encodings that YAML allows, but UTF-32.
pub fn decode(bytes: &[u8]) -> Result<String, ReadError> {
    // A byte-order mark overrides this guess. Without one, the zero half of the first character shows UTF-16.
    let guessed_encoding = match bytes {
        [0, _, ..] => encoding_rs::UTF_16BE,
        [_, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    let (text, _encoding, is_malformed) = guessed_encoding.decode(bytes);
    if is_malformed || text.contains('\0') {
        return Err(ReadError::Encoding { line: first_bad_line(&text) });
    }

    // Files joined with `cat` have a byte-order mark at the start of each part.
    Ok(text.replace("\n\u{feff}", "\n"))
}

/// The number, counted from 1, of the first line that has a NUL or a character that could not be decoded.
fn first_bad_line(text: &str) -> usize {
    let good_prefix = text.split([char::REPLACEMENT_CHARACTER, '\0']).next().unwrap_or_default();
    good_prefix.split('\n').count()
}
