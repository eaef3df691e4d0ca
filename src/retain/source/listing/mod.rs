//! Reads a listing: a text with one node and key on each line, in JSON Lines or CSV. docs/retain-sources.md has the
//! format.
//!
//! `lines` decodes the bytes and splits them into lines, and `parser` interprets each line. A listing that was cut
//! short looks like a short one, so only a last line with the right count shows that it is whole.

mod csv;
mod lines;
mod parser;
mod trailer;

use jiff::Timestamp;

use crate::retain::router::RowError;
use lines::LineSplitter;
use parser::{LineError, LineParser};

/// Why a listing cannot be trusted.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ListingError {
    #[error("line {line}: {cause}")]
    BadLine { line: u64, cause: LineError },
    #[error(
        "after line {line}: the listing ends without its count, so it may be cut short: its last line must be {example}"
    )]
    MissingCount { line: u64, example: &'static str },
}

/// Reads one listing as its bytes arrive.
#[derive(Default)]
pub struct ListingReader {
    lines: LineSplitter,
    parser: LineParser,
}

impl ListingReader {
    /// The number of the last line that was read.
    pub fn line_number(&self) -> u64 {
        self.lines.line_number()
    }

    pub fn row_count(&self) -> u64 {
        self.parser.row_count()
    }

    /// Calls `on_row` with the node and key of each row that `chunk` completes. A `chunk` of `None` is the end.
    pub fn feed(
        &mut self,
        chunk: Option<&[u8]>,
        mut on_row: impl FnMut(&str, &str) -> Result<(), RowError>,
    ) -> Result<(), ListingError> {
        let result = self.lines.feed(chunk, |line| self.parser.parse_line(line, &mut on_row));
        result.map_err(|cause| ListingError::BadLine { line: self.line_number(), cause })
    }

    /// Whether the text has stopped in a line to which more could be added. Nothing can follow a JSON object.
    pub fn could_last_line_go_on(&self) -> bool {
        let line = self.lines.unterminated_line().trim();
        !line.is_empty() && !line.starts_with('{')
    }

    /// Checks that the listing was whole. Returns the time of its snapshot, if it gave one.
    pub fn finish(self) -> Result<Option<Timestamp>, ListingError> {
        if !self.parser.has_ended() {
            let example = self.parser.example_of_last_line();
            return Err(ListingError::MissingCount { line: self.line_number(), example });
        }
        Ok(self.parser.snapshot())
    }
}

#[cfg(test)]
mod tests {
    use super::csv::SEPARATORS;
    use super::*;

    const KEYS: [&str; 6] = ["plain", "a,b;c|d\te", "say \"é\"", " padded ", "#1", "日本/😀"];

    /// Reads a listing whose only node is `n`, in chunks of `chunk_bytes`, and returns its keys.
    fn read(bytes: &[u8], chunk_bytes: usize) -> Result<Vec<String>, ListingError> {
        let mut reader = ListingReader::default();
        let mut keys = Vec::new();
        for chunk in bytes.chunks(chunk_bytes).map(Some).chain([None]) {
            reader.feed(chunk, |node, key| {
                if node != "n" {
                    return Err(RowError::InvalidNode(node.into()));
                }
                keys.push(key.to_string());
                Ok(())
            })?;
        }
        reader.finish()?;
        Ok(keys)
    }

    /// The lines of a listing of [`KEYS`].
    fn listing(head: &str, row: impl Fn(&str) -> String, last_line: &str) -> Vec<String> {
        head.lines().map(String::from).chain(KEYS.map(row)).chain([last_line.into()]).collect()
    }

    fn quoted(key: &str) -> String {
        format!("\"{}\"", key.replace('"', "\"\""))
    }

    /// The same keys in JSON Lines, and in CSV with each separator, without and with a header.
    fn listings() -> Vec<Vec<String>> {
        let json_row = |key: &str| serde_json::json!({"node": "n", "key": key, "size": 1}).to_string();
        let mut listings = vec![listing("# live keys\n\n", json_row, r#"{"count": 6}"#)];
        for sep in SEPARATORS {
            listings.push(listing("", |key| format!("n{sep}{}", quoted(key)), &format!("count{sep}6")));

            let header = format!("sep={sep}\nKey{sep}size{sep}\"node\"");
            let key_first_row = |key: &str| {
                let field = if key == "#1" { key.into() } else { quoted(key) };
                format!("{field}{sep}1{sep}n")
            };
            listings.push(listing(&header, key_first_row, &format!("count{sep}6{sep}")));
        }
        listings
    }

    fn assert_reads_in_every_encoding(text: &str) {
        let utf16 = |to_bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to_bytes).collect();
        for bytes in [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            for chunk_bytes in [1, 7, 9999] {
                assert_eq!(read(&bytes, chunk_bytes).map(|keys| keys.join("/")), Ok(KEYS.join("/")), "{text:?}");
            }
        }
    }

    #[test]
    fn every_key_is_read_right_whatever_the_encoding_separator_and_line_ends() {
        for lines in listings() {
            for line_end in ["\n", "\r\n", "\r"] {
                let text = lines.join(line_end);
                assert_reads_in_every_encoding(&text);
                assert_reads_in_every_encoding(&format!("\u{feff}{text}{line_end}"));
            }
        }
    }

    #[test]
    fn the_count_may_be_in_the_columns_of_node_and_key_and_empty_rows_are_blank() {
        assert_eq!(read(b"key,size,node\na,1,n\n,,\n1,0,count\n,,\n", 9).unwrap(), ["a"]);
    }

    #[test]
    fn a_listing_that_is_cut_anywhere_or_lacks_a_line_is_refused() {
        for lines in listings() {
            let whole = lines.join("\n");
            let whole = whole.trim_end_matches(SEPARATORS).as_bytes();
            for length in 0..whole.len() {
                assert!(read(&whole[..length], 5).is_err(), "{length} of {lines:?}");
            }

            let lacking_a_row = [&lines[..lines.len() - 3], &lines[lines.len() - 2..]].concat().join("\n");
            let message = read(lacking_a_row.as_bytes(), 5).unwrap_err().to_string();
            assert!(message.contains("the count is 6, and 5 keys came"));
        }
    }

    #[test]
    fn what_is_doubtful_stops_the_listing_with_its_line_and_cause() {
        let long = [b"n,a\nn,".as_slice(), &[b'x'; 70_000]].concat();
        for (text, expected) in [
            (b"n,a\r\nn,caf\xe9\r\ncount,2".as_slice(), "line 2: it is not UTF-8"),
            (b"n,a\nn, b\ncount,2", "line 2: a field has a quote in it or a space around it"),
            (b"n,a\n\nn,b,c\ncount,2", "line 3: it has 3 fields and should have 2"),
            (b"n,\"a\nb\"\ncount,1", "line 1: a quote is not closed"),
            (b"n,\"a\"b\ncount,1", "line 1: there is text after a closing quote"),
            (b"n,a\ncount,1\nn,b\ncount,1", "line 3: there is more after the count"),
            (b"{\"node\":\"n\",\"key\":7}", "line 1: invalid type: integer `7`"),
            (b"{\"node\":\"n\",\"key\":null}", "line 1: it is neither"),
            (b"{\"node\":\"n\",\"key\":\"a\",\"key\":\"b\"}", "line 1: duplicate field `key`"),
            (b"{\"node\":\"n\",\"key\":\"a\"}{\"node\":\"n\",\"key\":\"b\"}", "line 1: trailing characters at column"),
            (b"n\ta\\\\b\ncount\t1", "line 1: a backslash may or may not be an escape"),
            (br#"{"count":0,"next":"/live?page=2"}"#, r#""next" says that this is only a part"#),
            (br#"{"count":0,"hasMore":true}"#, r#""hasMore" says that this is only a part"#),
            (br#"{"count":0,"total":9}"#, r#""total" says that this is only a part"#),
            (br#"{"count":0,"links":{"next":"/2"}}"#, r#"the field "links" beside the count is not known"#),
            (br#"{"count":0,"snapshott":"2026-01-01T00:00:00Z"}"#, r#"the field "snapshott" beside"#),
            (br#"{"count":0,"snapshot":null}"#, r#""null" is not a time"#),
            (br#"{"count":0,"snapshot":1767225600}"#, r#""1767225600" is not a time"#),
            (b"n,a\ncount,1,/live?page=2", "line 2: only the time of the snapshot may stand beside the count"),
            (b"n,a\ncount,1,2026-01-01 00:00:00", "is not a time with a zone"),
            (b"# exported 01/02/2026 10:00\nn,a\ncount,1", "is not a time with a zone"),
            (b"# generated 2026-01-01\nn,a\ncount,1", "is not a time with a zone"),
            (b"n,a\ncount,1\n# next: /live?page=2", r#""next" says that this is only a part"#),
            (b"<html>Sign in</html>", "line 1: it is neither JSON Lines nor CSV"),
            (b"\x1f\x8b\x08\x00", "it is compressed"),
            (b"\xff\xfe\0\0n\0\0\0", "UTF-32"),
            (&long, "line 2: it is longer than the limit"),
            (b"", "ends without its count"),
        ] {
            let message = read(text, 4096).unwrap_err().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }

    #[test]
    fn the_oldest_time_that_a_listing_states_is_its_snapshot() {
        for text in [
            r#"{"count":0,"snapshot":"TIME","next":null,"has_more":false,"total":0}"#,
            "{\"node\":\"n\",\"key\":\"a\",\"snapshot\":\"TIME\"}\n{\"count\":1}",
            "n,a\ncount,1,TIME",
            "node,key,Exported At\nn,a,TIME\ncount,1",
            "{\"node\":\"n\",\"key\":\"a\",\"snapshot_time\":\"TIME\"}\n{\"count\":1}",
            "key,size,node\na,1,n\ncount,1,TIME",
            "key,size,node\ncount,1,n\n1,TIME,count",
            "# Exported by cron at TIME\n# schema of 2020-01-01\nn,a\ncount,1,2026-06-01T00:00:00Z",
        ] {
            let mut reader = ListingReader::default();
            for chunk in [Some(text.replace("TIME", "2026-01-01 01:00:00+01").as_bytes()), None] {
                reader.feed(chunk, |_, _| Ok(())).unwrap();
            }
            assert_eq!(reader.finish(), Ok("2026-01-01T00:00:00Z".parse().ok()), "{text}");
        }
    }

    #[test]
    fn a_listing_may_have_no_rows() {
        for text in [b"{\"count\":0}".as_slice(), b"count,0", b"node,key\ncount,0\n"] {
            assert_eq!(read(text, 9), Ok(vec![]));
        }
    }
}
