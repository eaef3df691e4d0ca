//! From bytes, in pieces of any size, to lines of text. Bytes that are not text in their encoding are an error, never a guess.
//!
//! It takes UTF-8 and UTF-16, which show themselves. A declared charset counts for nothing: servers often
//! declare Latin-1 for UTF-8, and any bytes at all would pass for that.

use encoding_rs::{Decoder, DecoderResult, UTF_8, UTF_16BE, UTF_16LE};

const LONGEST: usize = 64 << 10;

#[derive(Default)]
pub struct Lines {
    /// The first bytes, until there are enough to tell the encoding.
    start: Vec<u8>,
    decoder: Option<Decoder>,
    /// What has been decoded of the line under way.
    text: String,
    after_return: bool,
    number: u64,
}

impl Lines {
    /// Of the last line given out, or of the one that is wrong.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// `None` is the end.
    pub fn feed(
        &mut self,
        bytes: Option<&[u8]>,
        mut each: impl FnMut(&str) -> Result<(), String>,
    ) -> Result<(), String> {
        let (last, mut bytes, start) = (bytes.is_none(), bytes.unwrap_or_default(), &mut self.start);
        let decoder = match &mut self.decoder {
            Some(decoder) => decoder,
            undecided => {
                start.extend_from_slice(bytes);
                bytes = start;
                // A byte-order mark overrules all of these.
                undecided.insert(match bytes {
                    _ if bytes.len() < 4 && !last => return Ok(()),
                    [0x1f, 0x8b, ..] => return Err("it is compressed: serve it as plain text".into()),
                    [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, ..] => {
                        return Err("it is UTF-32, or not text: serve UTF-8".into());
                    }
                    [0, _, ..] => UTF_16BE.new_decoder(),
                    [_, 0, ..] => UTF_16LE.new_decoder(),
                    _ => UTF_8.new_decoder(),
                })
            }
        };
        self.text.reserve(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or(0));
        let (result, _) = decoder.decode_to_string_without_replacement(bytes, &mut self.text, last);
        let (encoding, mut done) = (decoder.encoding(), 0);
        for end in memchr::memchr2_iter(b'\n', b'\r', self.text.as_bytes()) {
            let is_return = self.text.as_bytes()[end] == b'\r';
            let second_half = std::mem::replace(&mut self.after_return, is_return) && end == done && !is_return;
            if !second_half {
                self.number += 1;
                each(checked(&self.text[done..end])?)?;
            }
            done = end + 1;
        }
        self.text.drain(..done);
        self.after_return &= self.text.is_empty();
        match result {
            DecoderResult::InputEmpty if self.text.len() <= LONGEST && (!last || self.text.is_empty()) => Ok(()),
            DecoderResult::InputEmpty => {
                self.number += 1;
                each(checked(&self.text)?)
            }
            _ => {
                self.number += 1;
                Err(format!("it is not {}: serve UTF-8", encoding.name()))
            }
        }
    }
}

fn checked(line: &str) -> Result<&str, String> {
    if line.len() > LONGEST { Err(format!("it is longer than the limit of {LONGEST} bytes")) } else { Ok(line) }
}
