//! Turns bytes, which arrive in chunks of any size, into lines of text.
//!
//! It accepts UTF-8 and UTF-16, which can be told apart by their first bytes. Bytes that are not valid in that encoding
//! are an error, never a guess. A declared charset is ignored: servers often declare Latin-1 for UTF-8, and any bytes
//! at all would pass for Latin-1.

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use memchr::memchr2_iter;

const MAX_LINE_BYTES: usize = 64 << 10;
/// How many bytes are needed to recognize an encoding.
const DETECTION_BYTES: usize = 4;

/// Why some bytes are not lines of text.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    #[error("it is compressed: serve it as plain text")]
    Compressed,
    #[error("it is UTF-32, or not text: serve UTF-8")]
    UnsupportedEncoding,
    #[error("it is not {encoding}: serve UTF-8")]
    Malformed { encoding: &'static str },
    #[error("it is longer than the limit of {MAX_LINE_BYTES} bytes")]
    LineTooLong,
}

/// Decodes a stream of bytes, and splits it at each LF, CR or CRLF.
#[derive(Default)]
pub struct LineSplitter {
    /// The first bytes of the stream, which wait here until there are enough to recognize the encoding.
    first_bytes: Vec<u8>,
    decoder: Option<Decoder>,
    /// The decoded text that has not been given out as a line yet.
    pending: String,
    /// Whether the last line ended with a CR, so that an LF right after it is part of the same line end.
    follows_carriage_return: bool,
    line_number: u64,
}

impl LineSplitter {
    /// The number of the last line that was given out or, after an error, of the line that is wrong.
    pub fn line_number(&self) -> u64 {
        self.line_number
    }

    /// The text after the last line end.
    pub fn unterminated_line(&self) -> &str {
        &self.pending
    }

    /// Calls `on_line` for each line that `chunk` completes. A `chunk` of `None` is the end of the stream.
    pub fn feed<E: From<TextError>>(
        &mut self,
        chunk: Option<&[u8]>,
        mut on_line: impl FnMut(&str) -> Result<(), E>,
    ) -> Result<(), E> {
        let is_last = chunk.is_none();
        let mut bytes = chunk.unwrap_or_default();
        let decoder = match &mut self.decoder {
            Some(decoder) => decoder,
            None => {
                self.first_bytes.extend_from_slice(bytes);
                bytes = &self.first_bytes;
                if bytes.len() < DETECTION_BYTES && !is_last {
                    return Ok(());
                }
                self.decoder.insert(detect_encoding(bytes)?.new_decoder())
            }
        };
        self.pending.reserve(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or(0));
        let (result, _bytes_read) = decoder.decode_to_string_without_replacement(bytes, &mut self.pending, is_last);
        let encoding = decoder.encoding().name();

        // The lines before a malformed byte are given out first, so that the error has the right line number.
        self.emit_complete_lines(&mut on_line)?;
        if result != DecoderResult::InputEmpty {
            self.line_number += 1;
            return Err(TextError::Malformed { encoding }.into());
        }

        // A line that is already too long fails at once, or a stream with no line ends could fill the memory.
        let is_too_long = self.pending.len() > MAX_LINE_BYTES;
        let is_unterminated_last_line = is_last && !self.pending.is_empty();
        if is_too_long || is_unterminated_last_line {
            self.line_number += 1;
            on_line(check_length(&self.pending)?)?;
        }
        Ok(())
    }

    fn emit_complete_lines<E: From<TextError>>(
        &mut self,
        on_line: &mut impl FnMut(&str) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut line_start = 0;
        for line_end in memchr2_iter(b'\n', b'\r', self.pending.as_bytes()) {
            let is_carriage_return = self.pending.as_bytes()[line_end] == b'\r';
            let completes_crlf = self.follows_carriage_return && line_end == line_start && !is_carriage_return;
            self.follows_carriage_return = is_carriage_return;
            if !completes_crlf {
                self.line_number += 1;
                on_line(check_length(&self.pending[line_start..line_end])?)?;
            }
            line_start = line_end + 1;
        }
        self.pending.drain(..line_start);
        if !self.pending.is_empty() {
            self.follows_carriage_return = false;
        }
        Ok(())
    }
}

/// Recognizes the encoding from where the first bytes are zero. The decoder lets a byte-order mark overrule this.
fn detect_encoding(first_bytes: &[u8]) -> Result<&'static Encoding, TextError> {
    match first_bytes {
        // This is how gzip starts.
        [0x1f, 0x8b, ..] => Err(TextError::Compressed),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, ..] => Err(TextError::UnsupportedEncoding),
        [0, _, ..] => Ok(UTF_16BE),
        [_, 0, ..] => Ok(UTF_16LE),
        _ => Ok(UTF_8),
    }
}

fn check_length(line: &str) -> Result<&str, TextError> {
    if line.len() > MAX_LINE_BYTES { Err(TextError::LineTooLong) } else { Ok(line) }
}
